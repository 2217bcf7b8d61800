"""Mutual coupling: X_ik = r_k x(b_ik, f) is the voltage that antenna k re-radiates into i."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray
from hera_gencal.gains.reference import ReferenceGains


@dataclass(frozen=True, eq=False)
class Coupling:
    """x(b, f) = exp(2 pi i f |b| / c) sum_m `amplitudes`[b, m] exp(2 pi i f `delays`[m]).

    `vectors` (n_vectors, 2) are the separations b in metres; each serves its opposite too. For
    each antenna, `reflection` is r, with its `reflection_errors`, and `receiver` is the receiver's
    part of the raw autocorrelation at `freqs`. X acts on the data over the gains `frame`.
    """

    vectors: FloatArray
    delays: FloatArray
    amplitudes: ComplexArray
    reflection: ComplexArray
    reflection_errors: FloatArray
    freqs: FloatArray
    receiver: FloatArray
    frame: ReferenceGains

    @property
    def lengths(self) -> FloatArray:
        """The lengths of `vectors`."""
        return np.hypot(*self.vectors.T)

    @property
    def strength(self) -> float:
        """The rms of x between nearest neighbours, over the band."""
        nearest = self.lengths < NEIGHBOURS * self.lengths.min()
        return float(np.sqrt(np.mean(np.abs(self.at(self.freqs, nearest)) ** 2)))

    def at(self, freqs: FloatArray, which: IntArray | slice = slice(None)) -> ComplexArray:
        """x of some `vectors`, (n_vectors, n_freqs)."""
        turns = 2j * np.pi * freqs
        smooth = self.amplitudes[which] @ np.exp(np.outer(self.delays, turns))
        return smooth * np.exp(np.outer(self.lengths[which] / SPEED_OF_LIGHT, turns))

    def receiver_at(self, freqs: FloatArray) -> FloatArray:
        """`receiver`, (n_antennas, n_freqs)."""
        return np.array([np.interp(freqs, self.freqs, row) for row in self.receiver])

    def for_antennas(self, rows: IntArray) -> "Coupling":
        """The coupling with its antennas in the order `rows`. Row -1 is a typical antenna."""
        return replace(
            self,
            reflection=np.r_[self.reflection, 1][rows],
            reflection_errors=np.r_[self.reflection_errors, 1][rows],
            receiver=self.receiver[rows],
            frame=self.frame.for_antennas(rows),
        )


NEIGHBOURS = 1.2  # times the shortest separation; the next ring of a lattice is 1.41 or more


def vector_of_pairs(vectors: FloatArray, positions: FloatArray) -> IntArray:
    """Which of `vectors` separates each pair of antennas, (n, n); `len(vectors)` if none does."""
    gaps = positions[:, None, :2] - positions[:, :2]
    # Distinct lattice vectors of HERA's split core lie over half the shortest one apart.
    reach = 0.25 * np.hypot(*vectors.T).min()
    found = KDTree(np.vstack([vectors, -vectors])).query(gaps, distance_upper_bound=reach)[1]
    return np.where(found < 2 * len(vectors), found % len(vectors), len(vectors))
