"""The inverse of the sky's normal matrix, S^-1 + D^H W D.

Each group's private cells are eliminated first, in small dense blocks. What is left couples the
shared cells and goes to the sparse factorisation.
"""

from functools import cached_property
from typing import Any

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray
from hera_gencal.numerics.dissection import Front
from hera_gencal.numerics.frontal import FrontalFactor
from hera_gencal.numerics.lanes import LANES, add, cload, cput, cstore, cstream, kernel, look_ahead
from hera_gencal.numerics.products import add_adjoint, clear, row_product
from hera_gencal.redcal.snapshot.kernels import Wiring, add_slots, group_sums, read_slots


class GroupMeans:
    """The inverse for plain redcal: one cell a group, no prior, exact in every lane."""

    def __init__(self, wiring: Wiring, weights: FloatArray) -> None:
        self.weights = weights
        total = group_sums(wiring, weights)
        self.cell_variance = np.divide(1, total, out=np.zeros_like(total), where=total > 0)
        self._sizes = np.diff(wiring.group_start)

    def solve(self, values: FloatArray) -> FloatArray:
        """The inverse times a complex lane array of cells."""
        return values * self.cell_variance[:, None]

    @cached_property
    def model_variance(self) -> FloatArray:
        """Variance of each baseline's model, as a lane array."""
        return np.repeat(self.cell_variance, self._sizes, axis=0)

    @cached_property
    def spare_weights(self) -> FloatArray:
        """The part of each weight that the sky does not use up."""
        return _spare(self.weights, self.model_variance)


def _spare(weights: FloatArray, model_variance: FloatArray) -> FloatArray:
    out = weights * model_variance
    np.subtract(1, out, out=out)
    return np.multiply(np.maximum(out, 1e-6, out=out), weights, out=out)


class SkyFactor:
    """The inverse for a beam model, with one set of `weights`, (n_baselines,), for all lanes."""

    def __init__(
        self,
        wiring: Wiring,
        fronts: list[Front],
        n_shared: int,
        design: ComplexArray,
        weights: FloatArray,
        precision: FloatArray,
    ) -> None:
        self._wiring, self._design, self._n = wiring, design, n_shared
        dtype = design.real.dtype
        self.weights = np.repeat(weights.astype(dtype)[:, None], LANES, axis=1)
        self._panels, blocks, self.log_determinant = _eliminate_private(
            design, weights, wiring, precision, n_shared
        )
        self._solve_panels = self._panels.astype(design.dtype, copy=False)
        self._shared = None
        if n_shared:
            signs = np.ascontiguousarray(wiring.signs[:, :n_shared])
            self._shared = FrontalFactor(fronts, blocks, signs, precision, dtype)
            self.log_determinant += self._shared.log_determinant

    def solve(self, values: FloatArray) -> FloatArray:
        """The inverse times a complex lane array of cells."""
        out = values.copy()
        _forward_private(self._wiring, self._solve_panels, out)
        if self._shared is not None:
            self._shared.solve(out)
        _backward_private(self._wiring, self._solve_panels, out)
        return out

    @cached_property
    def covariance(self) -> ComplexArray:
        """Posterior E[dU_r conj(dU_s)] between each group's slots, (n_groups, n, n)."""
        n = self._n
        out = np.zeros((len(self._panels), *2 * self._design.shape[1:]), complex)
        root = self._panels[:, :, n:].conj().mT
        out[:, n:, n:] = root @ root.conj().mT
        if self._shared is not None:
            gain = root @ self._panels[:, :, :n]
            out[:, :n, :n] = self._shared.covariance()
            out[:, n:, :n] = gain @ out[:, :n, :n]
            out[:, :n, n:] = out[:, n:, :n].conj().mT
            out[:, n:, n:] += gain @ out[:, :n, n:]
        self._panels = self._solve_panels  # nothing else needs double precision
        return out

    @cached_property
    def _spread(self) -> tuple[ComplexArray, FloatArray]:
        return _spread(self._design, self.covariance, self._wiring.group_start)

    @property
    def design_gradient(self) -> ComplexArray:
        """Covariance times conj(design): half the log-determinant's slope per unit weight."""
        return self._spread[0]

    @cached_property
    def model_variance(self) -> FloatArray:
        """Posterior variance of each baseline's model, as a lane array."""
        return np.repeat(self._spread[1].astype(self.weights.dtype)[:, None], LANES, axis=1)

    @cached_property
    def spare_weights(self) -> FloatArray:
        """The part of each weight that the sky does not use up."""
        return _spare(self.weights, self.model_variance)

    @cached_property
    def cell_variance(self) -> FloatArray:
        """Posterior variance of each cell."""
        out = np.empty(self._wiring.n_cells)
        out[self._wiring.cells] = np.einsum("grr->gr", self.covariance).real
        return out


@kernel
def _eliminate_private(
    design: ComplexArray, weights: FloatArray, wiring: Wiring, precision: FloatArray, n: int
) -> tuple[ComplexArray, ComplexArray, float]:
    """Per group: the panel [-L^-1 A_ps, L^-1] and the Schur complement on the `n` shared slots."""
    n_groups, size = wiring.cells.shape
    panels = np.zeros((n_groups, size - n, size), np.complex128)
    blocks = np.empty((n_groups, n, n), np.complex128)
    log_determinant = 0.0
    for group in range(n_groups):
        start, stop = wiring.group_start[group], wiring.group_start[group + 1]
        rows = np.empty((stop - start, size), np.complex128)
        for b in range(start, stop):
            root = np.sqrt(np.float64(weights[b]))
            for r in range(size):
                rows[b - start, r] = design[b, r] * root
        normal = np.dot(np.conj(rows).T, rows)
        panel = panels[group]
        for p in range(size - n):
            panel[p, n + p] = 1.0
        for p in range(size - n):
            pivot = normal[n + p, n + p].real + precision[wiring.cells[group, n + p]]
            log_determinant += np.log(pivot)
            for r in range(size):
                if n <= r <= n + p:
                    continue
                ratio = normal[r, n + p] * (1 / pivot)
                for s in range(size):
                    normal[r, s] -= ratio * normal[n + p, s]
                if r >= n:
                    for s in range(n, n + p + 1):
                        panel[r - n, s] -= ratio * panel[p, s]
            for s in range(size):
                panel[p, s] = (-normal[n + p, s] if s < n else panel[p, s]) * pivot**-0.5
        blocks[group] = normal[:n, :n]
    return panels, blocks, log_determinant


@kernel
def _spread(
    design: ComplexArray, covariance: ComplexArray, group_start: IntArray
) -> tuple[ComplexArray, FloatArray]:
    gradient = np.empty_like(design)
    variance = np.zeros(len(design))
    for group in range(len(covariance)):
        start, stop = group_start[group], group_start[group + 1]
        rows = design[start:stop].astype(np.complex128)
        product = np.dot(rows, covariance[group])
        for b in range(stop - start):
            for r in range(design.shape[1]):
                gradient[start + b, r] = np.conj(product[b, r])
                variance[start + b] += (product[b, r] * np.conj(rows[b, r])).real
    return gradient, variance


@kernel
def _forward_private(wiring: Wiring, panels: Any, values: FloatArray) -> None:
    entries, (n_groups, n_private, size) = panels.ravel(), panels.shape
    n = size - n_private
    whitened = np.empty((n_private, 2, LANES), values.dtype)
    slots = np.empty((n, 2, LANES), values.dtype)
    for group in range(n_groups if n_private else 0):
        cell, first = wiring.cells[group, n], group * n_private * size
        for p in range(n_private):
            look_ahead(entries, first + p * size, size)
            cstore(whitened, p, row_product(entries, first + p * size + n, p + 1, values, cell))
        for p in range(n_private):
            cput(values, cell + p, cload(whitened, p))
        clear(slots, 2 * n)
        add_adjoint(entries, first, size, (n_private, n), whitened, slots)
        add_slots(wiring.cells, wiring.signs, group, slots, values)


@kernel
def _backward_private(wiring: Wiring, panels: Any, values: FloatArray) -> None:
    entries, (n_groups, n_private, size) = panels.ravel(), panels.shape
    n = size - n_private
    whitened = np.empty((n_private, 2, LANES), values.dtype)
    own = np.empty_like(whitened)
    slots = np.empty((n, 2, LANES), values.dtype)
    for group in range(n_groups if n_private else 0):
        cell, first = wiring.cells[group, n], group * n_private * size
        read_slots(wiring.cells, wiring.signs, group, values, slots)
        for p in range(n_private):
            look_ahead(entries, first + p * size, size)
            shared = row_product(entries, first + p * size, n, slots, 0)
            cstore(whitened, p, add(cstream(values, cell + p), shared))
        clear(own, 2 * n_private)
        add_adjoint(entries, first + n, size, (n_private, n_private), whitened, own)
        for p in range(n_private):
            cstore(values, cell + p, cload(own, p))
