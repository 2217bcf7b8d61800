"""Phase up an array from nothing, by growing a patch of solved antennas.

Baselines inside the patch measure their groups' visibilities; these predict the baselines from the
patch to a new antenna, and a matched filter gives that antenna's phase and delay. No phase is ever
unwrapped, so flips and long cables need no special care.

Where nothing is predicted, an antenna becomes a *pivot*, with its ramp set to zero. Most pivots are
redcal's degeneracies. Some are not: the sectors of a split core constrain each other only around a
loop. So each antenna carries integer coefficients, which say how it moves with the pivots, and the
baselines whose coefficients disagree with their group's are kept aside to solve for the pivots.
"""

import numpy as np
from scipy.sparse import csc_array

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from hera_gencal.geometry.layout import Layout
from hera_gencal.redcal.seed.delays import DelaySearch

GROWTH_PER_ROUND = 1 / 8  # of the patch: the rounds are few, and each leans on a far larger patch


def grow_ramps(
    vis: ComplexArray, layout: Layout, usable: BoolArray, search: DelaySearch, first: int
) -> FloatArray:
    """Each antenna's (phase, delay), shape (n_antennas, 2), starting from antenna index `first`.

    `vis` is (n_baselines, n_times, n_freqs), scaled to equal noise; only `usable` rows count.
    """
    patch = _Patch(vis, layout, usable, search)
    patch.add_pivot(first)
    while patch.waiting.any():
        if not patch.extend():
            patch.add_pivot(patch.next_pivot())
    return patch.ramps + patch.coefficients @ patch.solve_pivots()


def sum_rows(values: ComplexArray, index: IntArray, size: int) -> ComplexArray:
    """Add up the rows of `values` that share an `index`; the result has `size` rows."""
    ones = np.ones(len(index), np.result_type(values.real, np.float32))
    adder = csc_array((ones, index, np.arange(len(index) + 1)), shape=(size, len(index)))
    flat = values.reshape(len(index), int(np.prod(values.shape[1:])))
    return (adder @ flat).reshape(size, *values.shape[1:])


def antenna_sums(layout: Layout, values: ComplexArray) -> ComplexArray:
    """Add up each antenna's baselines in `values`, conjugated where it is their second antenna."""
    n = layout.n_antennas
    return sum_rows(values, layout.ant1, n) + sum_rows(values, layout.ant2, n).conj()


class _Patch:
    """The antennas solved so far, and the sky that they have seen."""

    def __init__(
        self, vis: ComplexArray, layout: Layout, usable: BoolArray, search: DelaySearch
    ) -> None:
        self.vis, self.layout, self.search = vis, layout, search
        self.open = usable.copy()
        self.group_size = np.bincount(layout.group[usable], minlength=layout.n_groups)
        self.solved = np.zeros(layout.n_antennas, bool)
        self.waiting = np.zeros(layout.n_antennas, bool)
        self.waiting[layout.ant1[usable]] = self.waiting[layout.ant2[usable]] = True
        self.ramps = np.zeros((layout.n_antennas, 2))
        self.gains = np.ones((layout.n_antennas, 1, vis.shape[2]), np.complex64)
        self.coefficients = np.zeros((layout.n_antennas, 0), int)
        self.sky = np.zeros((layout.n_groups, *vis.shape[1:]), np.complex64)
        self.count = np.zeros(layout.n_groups, int)
        self.group_coefficients = np.zeros((layout.n_groups, 0), int)
        self.aside = np.zeros(layout.n_baselines, bool)

    def add_pivot(self, antenna: int) -> None:
        """Declare `antenna` solved, with a ramp of zero."""
        self.coefficients = np.pad(self.coefficients, ((0, 0), (0, 1)))
        self.group_coefficients = np.pad(self.group_coefficients, ((0, 0), (0, 1)))
        self.coefficients[antenna, -1] = 1
        self._admit(np.array([antenna]))

    def next_pivot(self) -> int:
        """The waiting antenna that would teach the patch its largest new groups."""
        rows, outer, _ = self._frontier()
        sizes = self.group_size[self.layout.group[rows]].astype(float)
        score = np.bincount(outer, sizes**2, self.layout.n_antennas)
        return int(np.where(self.waiting, score, -1).argmax())

    def extend(self) -> bool:
        """Solve the best-predicted waiting antennas. False if none is predicted."""
        layout = self.layout
        rows, outer, sign = self._frontier()
        count = self.count[layout.group[rows]]
        support = np.bincount(outer, count / (count + 1), layout.n_antennas)
        if not support.any():
            return False
        new = np.argsort(-support, kind="stable")[: 1 + int(GROWTH_PER_ROUND * self.solved.sum())]
        # One with under half the best support waits for a larger patch.
        new = np.sort(new[support[new] >= 0.5 * support.max()])
        chosen = np.flatnonzero(np.isin(outer, new) & (count > 0))
        chosen = chosen[np.argsort(-count[chosen], kind="stable")]
        rows, outer, sign = rows[chosen], outer[chosen], sign[chosen]

        # Each new antenna takes its coefficients from its best-measured group.
        best = np.unique(outer, return_index=True)[1]
        self.coefficients[new] = -sign[best, None] * self._closure(rows[best])
        agree = ~self._closure(rows).any(axis=1)
        rows, outer, sign = rows[agree], outer[agree], sign[agree]

        spectra = self._against_sky(rows)
        spectra = np.where(sign[:, None] > 0, spectra, spectra.conj())
        spectra = sum_rows(spectra, np.searchsorted(new, outer), len(new))
        self.ramps[new] = self.search.fit(spectra, self._expected_delays(new))
        self.gains[new, 0] = self.search.phasors(self.ramps[new])
        self._admit(new)
        return True

    def solve_pivots(self) -> FloatArray:
        """The pivots' ramps, shape (n_pivots, 2), from the baselines kept aside."""
        rows = np.flatnonzero(self.aside)
        if not len(rows):
            return np.zeros((self.coefficients.shape[1], 2))
        relations, index = np.unique(self._closure(rows), axis=0, return_inverse=True)
        spectra = sum_rows(self._against_sky(rows), index.ravel(), len(relations))
        measured = self.search.fit(spectra, -relations @ self._delay_plane())
        strength = np.abs((spectra * self.search.phasors(measured).conj()).sum(axis=1))
        order = np.argsort(-strength)
        return _solve_wrapped(relations[order], measured[order])

    def _frontier(self) -> tuple[IntArray, IntArray, IntArray]:
        """Baselines that leave the patch, their outer antenna, and +1 where that is `ant1`."""
        ant1, ant2 = self.layout.ant1, self.layout.ant2
        rows = np.flatnonzero(self.open & (self.solved[ant1] != self.solved[ant2]))
        first_is_outer = self.solved[ant2[rows]]
        return rows, np.where(first_is_outer, ant1[rows], ant2[rows]), 2 * first_is_outer - 1

    def _admit(self, new: IntArray) -> None:
        """Take solved antennas into the patch, and their baselines into the sky."""
        layout = self.layout
        self.solved[new], self.waiting[new] = True, False
        rows = np.flatnonzero(self.open & self.solved[layout.ant1] & self.solved[layout.ant2])
        self.open[rows] = False
        groups, first = np.unique(layout.group[rows], return_index=True)
        unseen = self.count[groups] == 0
        self.group_coefficients[groups[unseen]] = self._closure(rows[first[unseen]])
        disagree = self._closure(rows).any(axis=1)
        self.aside[rows[disagree]] = True
        rows = rows[~disagree]
        groups, index, count = np.unique(
            layout.group[rows], return_inverse=True, return_counts=True
        )
        self.sky[groups] += sum_rows(self._calibrated(rows), index, len(groups))
        self.count[groups] += count

    def _closure(self, rows: IntArray) -> IntArray:
        """How each baseline moves with the pivots, less how its group does."""
        layout = self.layout
        own = self.coefficients[layout.ant1[rows]] - self.coefficients[layout.ant2[rows]]
        return own - self.group_coefficients[layout.group[rows]]

    def _calibrated(self, rows: IntArray) -> ComplexArray:
        ant1, ant2 = self.layout.ant1[rows], self.layout.ant2[rows]
        return self.vis[rows] * (self.gains[ant1].conj() * self.gains[ant2])

    def _against_sky(self, rows: IntArray) -> ComplexArray:
        """Spectra of the gain products that `rows` still hold, shape (n_rows, n_freqs)."""
        groups = self.layout.group[rows]
        product = (self._calibrated(rows) * self.sky[groups].conj()).sum(axis=1)
        return product / (self.count[groups, None] + 1).astype(np.float32)

    def _delay_plane(self) -> FloatArray:
        """The pivots' delays that explain most of the solved antennas' delays."""
        known = self.coefficients[self.solved].astype(float)
        return np.linalg.lstsq(known, self.ramps[self.solved, 1], rcond=None)[0]

    def _expected_delays(self, new: IntArray) -> FloatArray:
        # Zeroing the pivots tilts the delays by microseconds across a large array.
        return self.coefficients[new] @ self._delay_plane()


def _solve_wrapped(relations: IntArray, measured: FloatArray) -> FloatArray:
    """Solve relations @ x = measured, where phases hold modulo 2 pi; earlier rows are trusted more.

    Euclid's algorithm reduces the rows with integer steps only, which keep phases meaningful.
    """
    echelon: dict[int, tuple[IntArray, FloatArray]] = {}
    for row, value in zip(relations, measured, strict=True):
        while row.any():
            column = int(np.flatnonzero(row)[0])
            if column not in echelon:
                echelon[column] = row, value
                break
            lead, lead_value = echelon[column]
            multiple = row[column] // lead[column]
            row, value = row - multiple * lead, value - multiple * lead_value
            if row[column]:
                echelon[column], (row, value) = (row, value), (lead, lead_value)
    rows, values = zip(*echelon.values(), strict=True)
    return np.linalg.lstsq(np.array(rows, float), np.array(values), rcond=None)[0]
