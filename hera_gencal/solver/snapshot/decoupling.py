"""Undo the coupling: S = M (C - R) M^H, where M is the inverse of I + X and all times share it.

C is the matrix of the visibilities over the coupling's own gain curves, so no seed is needed. A
sample without weight still re-radiates, and the mean of its redundant group stands in for it.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import inv

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, Snapshots
from hera_gencal.geometry.layout import Layout
from hera_gencal.models.coupling import Coupling, vector_of_pairs
from hera_gencal.numerics.lanes import kernel
from hera_gencal.solver.snapshot.block import plain_wiring
from hera_gencal.solver.snapshot.kernels import Wiring

RUN = 8  # channels moved at a time: one cache line of each baseline


def unmixing(
    coupling: Coupling, layout: Layout, freqs: FloatArray, dtype: type
) -> Iterator[ComplexArray]:
    """M for each frequency."""
    pairs = vector_of_pairs(coupling.vectors, layout.positions)
    reflection: ComplexArray = coupling.reflection.astype(dtype)
    for values in np.pad(coupling.at(freqs).T, [(0, 0), (0, 1)]).astype(dtype, order="C"):
        mixing = values.take(pairs) * reflection
        np.fill_diagonal(mixing, 1)
        yield inv(mixing.T, overwrite_a=True, check_finite=False).T


def sky_powers(data: Snapshots, coupling: Coupling) -> FloatArray:
    """The diagonal of C - R, (n_antennas, n_times, n_freqs).

    An antenna without an autocorrelation takes the mean of the others.
    """
    assert data.autos is not None and data.clock is not None
    frame, autos, times, freqs = coupling.frame, data.autos, data.clock.times, data.freqs
    known: BoolArray = (autos > 0) & (frame.known > 0)[:, None, None]
    powers = autos / np.abs(frame.drift_at(times))[..., None] ** 2
    powers = (powers - coupling.receiver_at(freqs)[:, None]) / np.abs(frame.at(freqs))[:, None] ** 2
    mean = (powers * known).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    return np.where(known, powers, mean)


def decouple(data: Snapshots, layout: Layout, coupling: Coupling) -> None:
    """Take the coupling out of the raw `data`, in place. `coupling` follows `layout`."""
    assert data.clock is not None
    vis, wiring, n = data.vis, plain_wiring(layout), layout.n_antennas
    gains, drift = coupling.frame.at(data.freqs), coupling.frame.drift_at(data.clock.times)
    powers, trusted = sky_powers(data, coupling), coupling.frame.known > 0
    inverses = unmixing(coupling, layout, data.freqs, vis.dtype.type)
    before, after = np.empty((2, RUN, n, n), vis.dtype)
    for start in range(0, len(data.freqs), RUN):
        run = slice(start, min(start + RUN, len(data.freqs)))
        lefts = [next(inverses) for _ in range(run.stop - start)]
        rights = [left.conj().T for left in lefts]
        for t in np.flatnonzero(data.weights[..., run].any(axis=(0, 2))):
            own = np.ascontiguousarray(gains[:, run] * drift[:, t, None], vis.dtype)
            to_matrices(wiring, vis[:, t, run], data.weights[:, t, run], own, trusted, before)
            for k, (left, right) in enumerate(zip(lefts, rights, strict=True)):
                np.fill_diagonal(before[k], powers[:, t, start + k])
                np.matmul(left @ before[k], right, out=after[k])
                after[k] -= before[k]
            _add_matrices(wiring, after, own * trusted[:, None], vis[:, t, run])


@kernel
def to_matrices(
    wiring: Wiring,
    vis: ComplexArray,
    weights: FloatArray,
    gains: ComplexArray,
    trusted: BoolArray,
    out: ComplexArray,
) -> None:
    """Hermitian matrices `out` (channel, n, n) of `vis` (baseline, channel) over `gains`."""
    out[:] = 0
    inverse, total, count = 1 / gains, np.empty_like(gains[0]), np.empty(gains.shape[1])
    for group in range(len(wiring.cells)):
        total[:], count[:] = 0, 0
        members = range(wiring.group_start[group], wiring.group_start[group + 1])
        for b in members:
            i, j = wiring.ant1[b], wiring.ant2[b]
            for k in range(len(total) if trusted[i] and trusted[j] else 0):
                if weights[b, k] > 0:
                    total[k] += vis[b, k] * inverse[i, k] * np.conj(inverse[j, k])
                    count[k] += 1
        for b in members:
            i, j = wiring.ant1[b], wiring.ant2[b]
            for k in range(len(total)):
                if weights[b, k] > 0 and trusted[i] and trusted[j]:
                    value = vis[b, k] * inverse[i, k] * np.conj(inverse[j, k])
                else:
                    value = total[k] * np.float32(1 / max(count[k], 1))
                out[k, i, j], out[k, j, i] = value, np.conj(value)


@kernel
def _add_matrices(
    wiring: Wiring, changes: ComplexArray, gains: ComplexArray, vis: ComplexArray
) -> None:
    for b in range(len(vis)):
        i, j = wiring.ant1[b], wiring.ant2[b]
        for k in range(vis.shape[1]):
            vis[b, k] += changes[k, i, j] * gains[i, k] * np.conj(gains[j, k])
