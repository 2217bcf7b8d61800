"""Give gains the degeneracies of a seed whose other phases are wrong by a radian."""

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.geometry.alignment import frames
from hera_gencal.geometry.layout import Layout
from hera_gencal.redcal.seed.slopes import SlopeSearch

# Radians. A phase's pull grows up to here, as in least squares, and fades to 0 at half a turn, so
# that an antenna which wraps from one channel to the next makes no step.
FULL_PULL = 2.5
MAX_STEPS = 30  # least squares takes one; only phases past FULL_PULL need more
SETTLED = 1e-7  # radians: the resolution of gains in single precision
AS_GOOD = 0.9  # of the coherence that the last search found; a wrong slope keeps under half


def with_degeneracies_of(
    seed: ComplexArray, gains: ComplexArray, live: BoolArray, layout: Layout
) -> ComplexArray:
    """`gains` with the overall amplitude, phase and slopes of `seed` in each snapshot.

    All are (n_antennas, n_times, n_freqs). Where not `live`, the result is the seed. Closure phases
    would wrap at such errors, so the slopes are found by a search.
    """
    out = seed.astype(complex, order="C").reshape(len(seed), -1)
    gains, live = gains.reshape(out.shape), live.reshape(out.shape)
    for frame, columns in frames(layout, live):
        if not frame.live.any():
            continue
        where, scale = np.ix_(frame.live, columns), frame.null.amplitude[frame.live]
        ratios, free = out[where] / gains[where], frame.null.phase
        steps = layout.lattice.subdivision if layout.lattice else 1
        search = SlopeSearch(layout.positions[:, :2], free, frame.live, steps)
        phases = _planes(np.angle(ratios), free[frame.live], search)
        out[where] = gains[where] * np.exp(scale @ (scale.T @ np.log(np.abs(ratios))) + 1j * phases)
    return out.reshape(seed.shape)


def _planes(phases: FloatArray, free: FloatArray, search: SlopeSearch) -> FloatArray:
    """The pattern along `free` in each column of `phases`. The last column's is tried first."""
    planes, plane, wanted = np.zeros(phases.shape), np.zeros(len(phases)), np.inf
    for k, column in enumerate(phases.T):
        mean = np.mean(np.exp(1j * (column - plane)))
        plane = plane + np.angle(mean)
        if abs(mean) < wanted:
            found, coherence = search.best(column)
            plane, wanted = found[search.solved], AS_GOOD * coherence
        for _ in range(MAX_STEPS):
            left = np.angle(np.exp(1j * (column - plane)))
            most = FULL_PULL * (np.pi - np.abs(left)) / (np.pi - FULL_PULL)
            step = free @ (free.T @ np.clip(left, -most, most))
            plane = plane + step
            if np.abs(step).max() < SETTLED:
                break
        planes[:, k] = plane
    return planes
