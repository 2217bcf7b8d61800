"""Mutual coupling: X_ik = r_k x(b_ik, f) is the voltage that antenna k re-radiates into i."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import repeat

import h5py
import numpy as np
from scipy.linalg import inv
from scipy.spatial import KDTree

from hera_gencal.arrays import (
    SPEED_OF_LIGHT,
    BoolArray,
    ComplexArray,
    FloatArray,
    IntArray,
    Snapshots,
)
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.night import Night
from hera_gencal.io.solution.schema import Dataset, Schema, Sizes, get, put
from hera_gencal.terms.coupling.combining import pooled_coupling
from hera_gencal.terms.coupling.decoupling import RUN, decouple, decouple_cross_hands
from hera_gencal.terms.coupling.night import find_night
from hera_gencal.terms.term import Term

SAME_CHANNEL = 1.0  # Hz
NEIGHBOURS = 1.2  # a ratio of lengths that are alike; the next ring of a lattice is 1.41 or more
FURTHEST_NEIGHBOUR = 4.0  # times the shortest separation
STORED: Schema = {
    "vectors": Dataset("vectors", float, "vector 2"),
    "delays": Dataset("delays", float, "delay"),
    "amplitudes": Dataset("amplitudes", complex, "vector delay"),
    "amplitude_errors": Dataset("amplitude_errors", float, "vector delay", optional=True),
    "reflection": Dataset("reflection", complex, "antenna"),
    "reflection_errors": Dataset("reflection_errors", float, "antenna"),
    "freqs": Dataset("freqs", float, "frequency"),
}


@dataclass(frozen=True, eq=False)
class Coupling(Term):
    """x(b, f) = exp(2 pi i f |b| / c) sum_m `amplitudes`[b, m] exp(2 pi i f `delays`[m]).

    `vectors` (n_vectors, 2) are the separations b in metres; each serves its opposite too. For
    each antenna, `reflection` is r. Both have rms errors, which a file of format 2 lacks for the
    amplitudes. X was learned at `freqs`, and acts between calibrated antennas.
    """

    name = "coupling"
    needs_night = True

    vectors: FloatArray
    delays: FloatArray
    amplitudes: ComplexArray
    reflection: ComplexArray
    reflection_errors: FloatArray
    freqs: FloatArray
    amplitude_errors: FloatArray | None = None

    @property
    def lengths(self) -> FloatArray:
        """The lengths of `vectors`."""
        return np.hypot(*self.vectors.T)

    @property
    def strength(self) -> float:
        """The rms of x over the band, between the kind of neighbours that couple most.

        Two antennas are neighbours if no other stands within the circle that they span.
        """
        near = np.flatnonzero(self.lengths < FURTHEST_NEIGHBOUR * self.lengths.min())
        vectors, lengths = self.vectors[near], self.lengths[near]
        between = np.abs(vectors @ vectors.T) > 0.95 * lengths**2
        near = near[(between & (lengths < 0.99 * lengths[:, None])).sum(axis=1) == 0]
        powers = np.mean(np.abs(self.at(self.freqs, near)) ** 2, axis=1)
        alike = np.abs(np.log(self.lengths[near, None] / self.lengths[near])) < np.log(NEIGHBOURS)
        return float(np.sqrt(np.max(alike @ powers / alike.sum(axis=1))))

    def at(self, freqs: FloatArray, which: IntArray | slice = slice(None)) -> ComplexArray:
        """x of some `vectors`, (n_vectors, n_freqs)."""
        turns = 2j * np.pi * freqs
        smooth = self.amplitudes[which] @ np.exp(np.outer(self.delays, turns))
        return smooth * np.exp(np.outer(self.lengths[which] / SPEED_OF_LIGHT, turns))

    def matrices(
        self, positions: FloatArray, freqs: FloatArray, dtype: type
    ) -> Iterator[ComplexArray]:
        """X at each frequency, between antennas at `positions`."""
        pairs = vector_of_pairs(self.vectors, positions)
        reflection: ComplexArray = self.reflection.astype(dtype)
        for values in np.pad(self.at(freqs).T, [(0, 0), (0, 1)]).astype(dtype, order="C"):
            yield values.take(pairs) * reflection

    def unmixing(self, layout: Layout, freqs: FloatArray, dtype: type) -> Iterator[ComplexArray]:
        """M, the inverse of I + X, at each frequency."""
        for mixing in self.matrices(layout.positions, freqs, dtype):
            np.fill_diagonal(mixing, 1)
            yield inv(mixing.T, overwrite_a=True, check_finite=False).T

    def remove(self, data: Snapshots, layout: Layout, night: Night) -> None:
        """Undo it in the cross-correlations."""
        decouple(data, layout, self.unmixing(layout, data.freqs, data.vis.dtype.type), night)

    @classmethod
    def remove_across(
        cls,
        feeds: Sequence["Coupling | None"],
        hands: Sequence[Snapshots],
        layout: Layout,
        nights: Sequence[Night],
    ) -> None:
        """Undo it feed by feed."""
        freqs, dtype = hands[0].freqs, hands[0].vis.dtype.type
        none: Iterator[ComplexArray] = repeat(np.eye(layout.n_antennas, dtype=dtype))
        left, right = (feed.unmixing(layout, freqs, dtype) if feed else none for feed in feeds)
        decouple_cross_hands(hands, layout, zip(left, right, strict=False), nights)

    def on_night(self, data: Snapshots, layout: Layout, night: Night) -> Night | None:
        """`night` with the true phase slope, and the receivers' power."""

        def matrices(some: BoolArray, freqs: FloatArray) -> ComplexArray:
            part = self.for_antennas(np.flatnonzero(some))
            return np.array(list(part.matrices(layout.positions[some], freqs, complex)))

        return find_night(matrices, data, layout, night)

    def for_antennas(self, rows: IntArray) -> "Coupling":
        """Row -1 is a typical antenna."""
        return replace(
            self,
            reflection=np.r_[self.reflection, 1][rows],
            reflection_errors=np.r_[self.reflection_errors, 1][rows],
        )

    def by_antenna(self) -> dict[str, tuple[FloatArray, FloatArray]]:
        """The two parts of r."""
        parts = np.column_stack([self.reflection.real, self.reflection.imag])
        errors = np.column_stack([self.reflection_errors / np.sqrt(2)] * 2)
        return {"reflection factor (real, imaginary)": (parts, errors)}

    @classmethod
    def combined(
        cls, terms: Mapping[str, "Coupling"], usable: Mapping[str, BoolArray]
    ) -> tuple["Coupling", dict[str, str]]:
        """The weighted mean of those that are alike."""
        mean, kept = pooled_coupling(list(terms.values()), np.array([usable[k] for k in terms]))
        unlike = (name for name, used in zip(terms, kept, strict=True) if not used)
        return mean, dict.fromkeys(unlike, "it is unlike the one that is kept")

    def covers(self, freqs: FloatArray) -> bool:
        """It changes too fast with frequency to serve beyond its band."""
        low, high = self.freqs[0] - SAME_CHANNEL, self.freqs[-1] + SAME_CHANNEL
        return bool(low <= freqs[0] and freqs[-1] <= high)

    def working_memory(self, layout: Layout) -> int:
        """That of the matrices of a run of channels."""
        return 32 * layout.n_antennas**2 * RUN

    def describe(self) -> list[str]:
        """Its strength."""
        return [f"coupling: {self.strength:.2%} between neighbours"]

    def write(self, group: h5py.Group) -> None:
        """`coupling/`."""
        put(group.create_group("coupling"), self, STORED)

    @classmethod
    def read(cls, group: h5py.Group, sizes: Sizes) -> "Coupling | None":
        """What `write` added."""
        if "coupling" not in group:
            return None
        return Coupling(**get(group["coupling"], STORED, dict(sizes)))


def vector_of_pairs(vectors: FloatArray, positions: FloatArray) -> IntArray:
    """Which of `vectors` separates each pair of antennas, (n, n); `len(vectors)` if none does."""
    gaps = positions[:, None, :2] - positions[:, :2]
    # Distinct lattice vectors of HERA's split core lie over half the shortest one apart.
    reach = 0.25 * np.hypot(*vectors.T).min()
    found = KDTree(np.vstack([vectors, -vectors])).query(gaps, distance_upper_bound=reach)[1]
    return np.where(found < 2 * len(vectors), found % len(vectors), len(vectors))
