"""The reference of the `time` gauge: the gains' mean between their jumps."""

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.calibration.gains import GainSolution
from hera_gencal.geometry.alignment import aligned_logs, continued
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.jumps import MOST_STATES, PROBE_CHANNELS, alike
from hera_gencal.instrument.sampling import evenly_spaced

LEAST_CHANGE = 0.02  # rms, in log gain; below it, noise and drift rule a snapshot's error


class TimeMean:
    """The running mean of log gain in each channel, apart from the standard degeneracies.

    Each state of the gains has its own. The beams' error grows with what they change in redcal's
    gains, so such snapshots count less.
    """

    def __init__(self, layout: Layout, freqs: FloatArray) -> None:
        self._layout = layout
        self._means = np.ones((layout.n_antennas, 1, len(freqs)), complex)
        self._weights = np.zeros(self._means.shape)

    def add(self, found: GainSolution) -> None:
        """Take in more times. A snapshot that interference has bent is left out."""
        gains, solved = found.gains, found.solved & found.modelled
        changes = np.abs(np.where(solved, gains / found.redcal - 1, 0)) ** 2
        weights = 1 / (changes.sum(axis=0) / solved.sum(axis=0).clip(1) + LEAST_CHANGE**2)
        for now, live, weight in zip(
            gains.swapaxes(0, 1), solved.swapaxes(0, 1), weights, strict=True
        ):
            state = _state_of(now, live, *self.reference(), self._layout)
            if state is None and self._means.shape[1] < MOST_STATES:
                state, more = -1, [(0, 0), (0, 1), (0, 0)]
                self._means = np.pad(self._means, more, constant_values=1)
                self._weights = np.pad(self._weights, more)
            if state is not None:
                self._update(self._means[:, state], self._weights[:, state], now, live, weight)

    def reference(self) -> tuple[ComplexArray, BoolArray]:
        """The mean gains and where they are known, both (n_antennas, n_states, n_freqs)."""
        return self._means, self._weights > 0

    def _update(
        self,
        mean: ComplexArray,
        total: FloatArray,
        now: ComplexArray,
        live: BoolArray,
        weight: FloatArray,
    ) -> None:
        known, ratios = total > 0, np.where(live, now / mean, 1)
        logs = aligned_logs(self._layout, ratios, live & known)
        total += weight * (live & known)
        mean *= np.exp(logs * weight / np.maximum(total, weight))
        # Antennas that are new in a channel start in the degeneracies of the others.
        for f in np.flatnonzero((live & ~known).any(axis=0)):
            frame = np.ones(len(live), complex)
            if known[:, f].any():
                frame = continued(self._layout, ratios[:, f], live[:, f] & known[:, f])
            new = live[:, f] & ~known[:, f] & np.isfinite(frame)
            mean[new, f], total[new, f] = ratios[new, f] / frame[new], weight[f]


def at_each_time(
    means: ComplexArray, known: BoolArray, found: GainSolution, layout: Layout
) -> tuple[ComplexArray, BoolArray]:
    """A `TimeMean.reference` with, at each time of `found`, the state that its gains are in."""
    times = zip(found.gains.swapaxes(0, 1), found.solved.swapaxes(0, 1), strict=True)
    states = [_state_of(*each, means, known, layout) for each in times]
    rows, placed = [state or 0 for state in states], np.array([x is not None for x in states])
    return means[:, rows], known[:, rows] & placed[:, None]


def _state_of(
    gains: ComplexArray, live: BoolArray, means: ComplexArray, known: BoolArray, layout: Layout
) -> int | None:
    """The first of `means` from which `gains` (antenna, channel) have not jumped."""
    for state in range(means.shape[1]):
        both = live & known[:, state]
        some = evenly_spaced(np.flatnonzero(both.any(axis=0)), PROBE_CHANNELS)
        if not len(some) or alike(gains[:, some], means[:, state, some], both[:, some], layout):
            return state
    return None
