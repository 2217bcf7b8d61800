"""Fix the gain patterns that a beam model leaves free.

Those few patterns are taken from a reference; everything else stays as it was solved.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from hera_gencal.calibration.gains import GainSolution
from hera_gencal.calibration.sweep import channel_blocks
from hera_gencal.gains.gauge.free_patterns import free_patterns
from hera_gencal.geometry.alignment import Frame, frames
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import Instrument


@dataclass(frozen=True, eq=False)
class FreeSpace:
    """The free patterns of the snapshots at the pairs (`times`, `channels`), as orthonormal
    columns in log amplitude and in phase, apart from the standard degeneracies of `frame`."""

    times: IntArray
    channels: IntArray
    frame: Frame
    amplitude: FloatArray
    phase: FloatArray

    def along(self, logs: ComplexArray) -> ComplexArray:
        """The part of `logs`, (n_antennas, n), along the patterns."""
        amplitude, phase = self.amplitude, self.phase
        return amplitude @ (amplitude.T @ logs.real) + 1j * (phase @ (phase.T @ logs.imag))

    def excess(self, logs: ComplexArray) -> ComplexArray:
        """As much of `along` as stands out from the scatter in other directions.

        That scatter is noise, true change or a wrong reference, of which the patterns have a share.
        """
        null, n_live = self.frame.null, self.frame.live.sum()
        amplitude = _excess(logs.real, self.amplitude, n_live - null.amplitude.shape[1])
        return amplitude + 1j * _excess(logs.imag, self.phase, n_live - null.phase.shape[1])


def free_spaces(
    layout: Layout, beams: Instrument, freqs: FloatArray, live: BoolArray
) -> Iterator[FreeSpace]:
    """One for each run of channels and set of `live` antennas, (n_antennas, n_times, n_freqs).

    Outriggers have no part in them.
    """
    live = live & core_of(layout).antennas[:, None, None]
    for span, fit in channel_blocks(freqs, layout, beams):
        if fit is None or not live[..., span].any():
            continue
        freq = float(freqs[span].mean())
        amplitude, phase = free_patterns(
            fit.model, fit.model.coefficients(fit.at(freq), freq), freq
        )
        for frame, columns in frames(layout, live[..., span].reshape(len(live), -1)):
            times, channels = np.divmod(columns, span.stop - span.start)
            yield FreeSpace(
                times,
                channels + span.start,
                frame,
                _basis(amplitude, frame.null.amplitude, frame.live),
                _basis(phase, frame.null.phase, frame.live),
            )


def fix_gauge(
    gains: ComplexArray,
    solved: BoolArray,
    reference: ComplexArray,
    known: BoolArray,
    layout: Layout,
    beams: Instrument,
    freqs: FloatArray,
) -> ComplexArray:
    """`gains` with the free patterns of `reference`, which broadcasts over time."""
    fixed = gains.copy()
    live = solved & known
    ratios = np.divide(gains, reference, out=np.ones(gains.shape, complex), where=live)
    for space in free_spaces(layout, beams, freqs, live):
        where = slice(None), space.times, space.channels
        fixed[where] *= np.exp(-space.excess(space.frame.logs(ratios[where])))
    return fixed


def lean_on_redcal(
    found: GainSolution, layout: Layout, beams: Instrument, freqs: FloatArray
) -> ComplexArray:
    """The gains, with redcal's free patterns wherever the beams are not oriented.

    Such beams fit the data as well as the true ones, but can move the gains the wrong way.
    """
    unsure = np.array([fit is not None and not fit.oriented for fit in map(beams.fit_at, freqs)])
    if not unsure.any():
        return found.gains
    live = found.solved & found.modelled
    return fix_gauge(found.gains, live, found.redcal, unsure, layout, beams, freqs)


def _basis(patterns: FloatArray, null: FloatArray, live: BoolArray) -> FloatArray:
    patterns = patterns / np.linalg.norm(patterns, axis=0) * live[:, None]
    basis, sizes, _ = np.linalg.svd(patterns - null @ (null.T @ patterns), full_matrices=False)
    return basis[:, sizes > 0.1]


def _excess(logs: FloatArray, basis: FloatArray, n_directions: int) -> FloatArray:
    along = basis.T @ logs
    n_other = n_directions - len(along)
    if not len(along) or n_other < 1:
        return np.zeros_like(logs)
    inside = (along**2).sum(axis=0)
    scatter = ((logs**2).sum(axis=0) - inside) / n_other
    return basis @ along * np.clip(1 - len(along) * scatter / np.maximum(inside, 1e-300), 0, 1)
