"""A night: what holds only until the gains jump, as they do when the correlator restarts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from hera_gencal.arrays import FloatArray, IntArray, Snapshots
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.medians import row_medians
from hera_gencal.terms.term import Term


@dataclass(frozen=True, eq=False)
class Night:
    """The integrations from `span[0]` to `span[1]` (JD), between two jumps of the gains.

    The terms act on the data over `gains`, which have the true phase slope if the instrument has a
    term that shows it. `receivers` (n_antennas, n_freqs) is the receivers' part of the raw
    autocorrelations at `freqs`, and `shares` the least and the most that this was of the whole.
    `terms` are those that last no longer than this night. `sky_slope` is the `phase_slope` that
    takes `gains` to those of the sky's map, and is empty if it is not known.
    """

    span: FloatArray
    gains: ReferenceGains
    freqs: FloatArray
    receivers: FloatArray
    shares: FloatArray = field(default_factory=lambda: np.array([0.0, 1.0]))
    terms: tuple[Term, ...] = ()
    sky_slope: FloatArray = field(default_factory=lambda: np.zeros(0))

    def receivers_at(self, freqs: FloatArray) -> FloatArray:
        """`receivers`, (n_antennas, n_freqs)."""
        return np.array([np.interp(freqs, self.freqs, row) for row in self.receivers])

    def shares_in(self, data: Snapshots) -> FloatArray:
        """`shares` over the times of `data`. They move if the level of the data does."""
        if data.autos is None or not (known := (data.autos > 0)[self.gains.known > 0]).any():
            return self.shares
        receivers = np.broadcast_to(self.receivers_at(data.freqs)[:, None], data.autos.shape)
        shares = ratio(receivers, data.autos)[self.gains.known > 0]
        rows = (values.swapaxes(0, 1).reshape(known.shape[1], -1) for values in (shares, known))
        medians = row_medians(*rows)[known.any(axis=(0, 2))]
        return np.array([medians.min(), medians.max()])

    def for_antennas(self, rows: IntArray) -> "Night":
        """The night with its antennas in the order `rows`. Row -1 is one that it never saw."""
        return replace(
            self,
            gains=self.gains.for_antennas(rows),
            receivers=self.receivers[rows],
            terms=tuple(term.for_antennas(rows) for term in self.terms),
        )


def times_of(nights: Sequence[Night], dates: FloatArray) -> Iterator[tuple[Night, slice]]:
    """The ascending `dates`, dealt out to the nearest of `nights`, which are in order of time."""
    between = [(early.span[1] + late.span[0]) / 2 for early, late in pairwise(nights)]
    edges = [0, *np.searchsorted(dates, between), len(dates)]
    for night, (start, stop) in zip(nights, pairwise(edges), strict=False):
        if stop > start:
            yield night, slice(start, stop)
