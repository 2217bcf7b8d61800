"""A night: what holds only until the gains jump, as they do when the correlator restarts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hera_gencal.arrays import FloatArray, IntArray
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.terms.term import Term


@dataclass(frozen=True, eq=False)
class Night:
    """The integrations from `span[0]` to `span[1]` (JD), between two jumps of the gains.

    The terms act on the data over `gains`, which have the true phase slope if the instrument has a
    term that shows it. `receivers` (n_antennas, n_freqs) is the receivers' part of the raw
    autocorrelations at `freqs`. `terms` are those that last no longer than this night.
    """

    span: FloatArray
    gains: ReferenceGains
    freqs: FloatArray
    receivers: FloatArray
    terms: tuple[Term, ...] = ()

    def receivers_at(self, freqs: FloatArray) -> FloatArray:
        """`receivers`, (n_antennas, n_freqs)."""
        return np.array([np.interp(freqs, self.freqs, row) for row in self.receivers])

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
