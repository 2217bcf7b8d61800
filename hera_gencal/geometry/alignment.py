"""Compare two sets of gains whose standard degeneracies differ, by any number of turns."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from hera_gencal.geometry.degeneracy import Degeneracies, degeneracies
from hera_gencal.geometry.layout import Layout

CLOSURES_PER_ANTENNA = 4  # to start with; more are taken until they fix every phase


@dataclass(frozen=True, eq=False)
class Frame:
    """Closures among the antennas `live`: two baselines of one group, which a degeneracy leaves
    equal. `inverse` takes their phases back to the antennas' phases."""

    live: BoolArray
    null: Degeneracies
    closures: IntArray
    inverse: FloatArray

    def logs(self, ratios: ComplexArray) -> ComplexArray:
        """log(ratios), shape (n_antennas, n), without its part along the degeneracies."""
        ratios = np.where(self.live[:, None], ratios, 1)
        sizes = np.log(np.abs(ratios))
        a, b, c, d = (ratios / np.abs(ratios))[self.closures]
        phases = self.inverse @ np.angle(a * d * (b * c).conj())
        return sizes - self.null.amplitude @ (self.null.amplitude.T @ sizes) + 1j * phases


def frames(layout: Layout, live: BoolArray) -> Iterator[tuple[Frame, IntArray]]:
    """The distinct columns of `live` (n_antennas, n) as frames, each with the columns it serves."""
    columns: dict[bytes, list[int]] = {}
    for index, column in enumerate(np.ascontiguousarray(live.T)):
        columns.setdefault(column.tobytes(), []).append(index)
    for key, indices in columns.items():
        if any(key):
            yield _frame(layout, key), np.array(indices)


def aligned_logs(layout: Layout, ratios: ComplexArray, live: BoolArray) -> ComplexArray:
    """`Frame.logs` for arrays of shape (n_antennas, ...), and 0 where not `live`."""
    flat = ratios.reshape(len(ratios), -1)
    logs = np.zeros(flat.shape, complex)
    for frame, columns in frames(layout, np.broadcast_to(live, ratios.shape).reshape(flat.shape)):
        logs[:, columns] = frame.logs(flat[:, columns])
    return logs.reshape(ratios.shape)


def continued(layout: Layout, ratios: ComplexArray, known: BoolArray) -> ComplexArray:
    """The degenerate pattern that `ratios` (n_antennas,) follow where `known`, at all antennas.

    It is NaN for an antenna that no redundant baseline ties to the known ones.
    """
    i, j, group = layout.ant1, layout.ant2, layout.group
    ratios = np.where(known, ratios, 0)
    sums = np.add.reduceat(ratios[i] * ratios[j].conj(), layout.group_start[:-1])[group]
    counts = np.add.reduceat((known[i] & known[j]).astype(float), layout.group_start[:-1])[group]
    top, bottom = np.zeros(len(ratios), complex), np.zeros(len(ratios))
    for own, other, links in ((i, j, sums), (j, i, sums.conj())):
        np.add.at(top, own, links * ratios[other])
        np.add.at(bottom, own, counts * np.abs(ratios[other]) ** 2)
    return np.divide(top, bottom, out=np.full_like(top, np.nan), where=(bottom > 0) & (top != 0))


@lru_cache(maxsize=32)
def _frame(layout: Layout, key: bytes) -> Frame:
    live = np.frombuffer(key, bool)
    usable = live[layout.ant1] & live[layout.ant2]
    null = degeneracies(layout, usable)
    live = np.asarray(null.phase.any(axis=1))
    baselines = np.flatnonzero(usable)
    chained = np.flatnonzero(np.diff(layout.group[baselines]) == 0)
    first, second = baselines[chained], baselines[chained + 1]
    every = np.array(
        [layout.ant1[first], layout.ant2[first], layout.ant1[second], layout.ant2[second]]
    )
    rank, count = live.sum() - null.phase.shape[1], CLOSURES_PER_ANTENNA * len(live)
    while True:
        closures = every[:, np.random.default_rng(0).permutation(every.shape[1])[:count]]
        matrix = np.zeros((closures.shape[1], len(live)))
        np.add.at(matrix, (np.arange(len(matrix)), closures), np.array([[1], [-1], [-1], [1]]))
        values, vectors = np.linalg.eigh(matrix.T @ matrix)
        kept = values > 1e-9 * max(values[-1], 1)
        if kept.sum() >= rank or count >= every.shape[1]:
            inverse = vectors[:, kept] / values[kept] @ vectors[:, kept].T @ matrix.T
            return Frame(live, null, closures, inverse)
        count *= 3
