"""Sparse Cholesky factorisation over the shared cells, with its selected inverse.

The unknowns are real, because a cell and its conjugate are one unknown. SciPy's sparse solvers
give neither the blocks of the inverse that the evidence needs, nor sixteen right-hand sides at
the speed of a matrix product.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray
from hera_gencal.numerics.dissection import Front
from hera_gencal.numerics.lanes import LANES, inline, kernel, load, look_ahead, store, zero
from hera_gencal.numerics.products import add_four_transposed, clear, four_products


class FrontalFactor:
    """Factor of diag(precision) + sum over groups of `blocks`, complex (n_groups, n, n)."""

    def __init__(
        self,
        fronts: list[Front],
        blocks: ComplexArray,
        signs: FloatArray,
        precision: FloatArray,
        dtype: Any,
    ) -> None:
        self._fronts, self._signs = fronts, signs
        self._n_own = np.array([front.n_own for front in fronts])
        self._rows = np.concatenate([front.rows for front in fronts])
        self._row_start = np.cumsum([0] + [len(front.rows) for front in fronts])
        self._panel_start = np.cumsum([0, *(self._n_own * np.diff(self._row_start))])
        self._panels = np.zeros(self._panel_start[-1] + 2 * self._n_own.max())  # see _substitute
        self.log_determinant = 0.0
        updates: dict[int, FloatArray] = {}
        for index, front in enumerate(fronts):
            matrix = np.zeros((len(front.rows), len(front.rows)))
            _add_blocks(matrix, blocks, signs, front.groups, front.slots)
            for child, places in front.children:
                _add_update(matrix, updates.pop(child), places)
            own = np.arange(front.n_own)
            matrix[own, own] += precision[front.rows[own] // 2]
            updates[index] = self._eliminate(matrix, self._panel(index))
        self._solve_panels = self._panels.astype(dtype, copy=False)

    def _panel(self, index: int) -> FloatArray:
        """[L^-1; -A_bo L^-T] of a front with own rows o and remaining rows b, (n_rows, n_own)."""
        front = self._fronts[index]
        start, stop = self._panel_start[index : index + 2]
        return self._panels[start:stop].reshape(len(front.rows), front.n_own)

    def _eliminate(self, matrix: FloatArray, panel: FloatArray) -> FloatArray:
        """Fill `panel` and return the Schur complement on the remaining rows."""
        n = panel.shape[1]
        if n == 0:
            return matrix
        lower = np.linalg.cholesky(matrix[:n, :n])
        self.log_determinant += float(np.log(np.diagonal(lower)).sum())
        panel[:n] = lapack.dtrtri(lower.T, overwrite_c=True)[0].T
        np.matmul(matrix[n:, :n], -panel[:n].T, out=panel[n:])
        update = panel[n:] @ panel[n:].T
        return np.subtract(matrix[n:, n:], update, out=update)

    def solve(self, values: FloatArray) -> None:
        """Apply the inverse in place to the leading cells of a complex lane array."""
        _substitute(
            self._solve_panels, self._panel_start, self._rows, self._row_start, self._n_own, values
        )

    def covariance(self) -> ComplexArray:
        """E[dU_r conj(dU_s)] between the shared slots of each group, (n_groups, n, n).

        Ask once: afterwards the factor keeps only the precision of `solve`, to save memory.
        """
        n_groups, n_slots = self._signs.shape
        out = np.empty((n_groups, n_slots, n_slots), complex)
        known = {len(self._fronts) - 1: np.zeros((0, 0))}
        for index in reversed(range(len(self._fronts))):
            front, panel, outer = self._fronts[index], self._panel(index), known.pop(index)
            n = front.n_own
            gain = panel[n:] @ panel[:n]
            inverse = np.empty((len(front.rows), len(front.rows)))
            inverse[n:, n:] = outer
            inverse[n:, :n] = outer @ gain
            inverse[:n, n:] = inverse[n:, :n].T
            inverse[:n, :n] = panel[:n].T @ panel[:n] + gain.T @ inverse[n:, :n]
            _take_blocks(inverse, out, self._signs, front.groups, front.slots)
            for child, places in front.children:
                known[child] = _take_square(inverse, places)
        self._panels = self._solve_panels
        return out


@kernel
def _add_blocks(
    matrix: FloatArray, blocks: ComplexArray, signs: FloatArray, groups: IntArray, slots: IntArray
) -> None:
    """Add the real form of each group's Hermitian block."""
    for k, group in enumerate(groups):
        for r in range(slots.shape[1]):
            for s in range(slots.shape[1]):
                row, column, value = 2 * slots[k, r], 2 * slots[k, s], blocks[group, r, s]
                matrix[row, column] += value.real
                matrix[row, column + 1] -= value.imag * signs[group, s]
                matrix[row + 1, column] += value.imag * signs[group, r]
                matrix[row + 1, column + 1] += value.real * signs[group, r] * signs[group, s]


@kernel
def _take_blocks(
    inverse: FloatArray, out: ComplexArray, signs: FloatArray, groups: IntArray, slots: IntArray
) -> None:
    """Complex covariances from the real inverse, which is twice the real covariance."""
    for k, group in enumerate(groups):
        for r in range(slots.shape[1]):
            for s in range(slots.shape[1]):
                row, column = 2 * slots[k, r], 2 * slots[k, s]
                first, second = signs[group, r], signs[group, s]
                real = inverse[row, column] + first * second * inverse[row + 1, column + 1]
                imag = first * inverse[row + 1, column] - second * inverse[row, column + 1]
                out[group, r, s] = 0.5 * complex(real, imag)


@kernel
def _add_update(matrix: FloatArray, update: FloatArray, places: IntArray) -> None:
    for r in range(len(places)):
        target, source = matrix[places[r]], update[r]
        for s in range(len(places)):
            target[np.uintp(places[s])] += source[s]


@kernel
def _take_square(matrix: FloatArray, places: IntArray) -> FloatArray:
    out = np.empty((len(places), len(places)))
    for r in range(len(places)):
        target, source = out[r], matrix[places[r]]
        for s in range(len(places)):
            target[s] = source[np.uintp(places[s])]
    return out


@kernel
def _substitute(
    panels: FloatArray,
    panel_start: IntArray,
    rows: IntArray,
    row_start: IntArray,
    n_own: IntArray,
    values: FloatArray,
) -> None:
    """Forward and backward substitution, front by front, in place.

    It takes four rows of a panel at a time. A front has an even number, so the last two may lie
    beyond it; they are dropped going forward, and meet zeros coming back.
    """
    buffer = np.empty((np.diff(row_start).max() + 2, LANES), values.dtype)
    other = np.empty_like(buffer)
    for index in range(len(n_own)):
        n, first = n_own[index], panel_start[index]
        here = rows[row_start[index] : row_start[index + 1]]
        for k in range(n):
            store(buffer, k, load(values, here[k]))
        for r in range(0, n, 4):
            look_ahead(panels, first + r * n, 4 * n)
            four = four_products(panels, first + r * n, n, min(r + 4, n), buffer)
            for k in range(4):
                store(other, r + k, four[k])
        for k in range(n):
            store(values, here[k], load(other, k))
        for r in range(n, len(here) if n else 0, 4):
            look_ahead(panels, first + r * n, 4 * n)
            four = four_products(panels, first + r * n, n, n, other)
            for k in range(min(4, len(here) - r)):
                store(values, here[r + k], load(values, here[r + k]) + four[k])

    for index in range(len(n_own) - 1, -1, -1):
        n, first = n_own[index], panel_start[index]
        here = rows[row_start[index] : row_start[index + 1]]
        for k in range(len(here) + 2 if n else 0):
            store(buffer, k, load(values, here[k]) if k < len(here) else zero(values))
        for r in range(n, len(here) if n else 0, 4):
            look_ahead(panels, first + r * n, 4 * n)
            add_four_transposed(panels, first + r * n, n, n, _four(buffer, r), buffer)
        clear(other, n)
        for k in range(n, n + 2):
            store(buffer, k, zero(values))
        for r in range(0, n, 4):
            look_ahead(panels, first + r * n, 4 * n)
            add_four_transposed(panels, first + r * n, n, min(r + 4, n), _four(buffer, r), other)
        for k in range(n):
            store(values, here[k], load(other, k))


@inline
def _four(array: FloatArray, row: int) -> Any:
    return load(array, row), load(array, row + 1), load(array, row + 2), load(array, row + 3)
