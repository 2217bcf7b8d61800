"""Beams as the fiducial plus K learned shapes. The shapes themselves stay hidden in the sky."""

from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray
from hera_gencal.geometry.cells import CellMap, group_cells
from hera_gencal.geometry.layout import Layout
from hera_gencal.terms.beams.models.base import BeamModel, PriorClass


@dataclass(frozen=True, eq=False)
class ModesModel(BeamModel):
    """c = (1, w_1, ..., w_K); the parameters are the weights' real and imaginary parts in turn.

    Each group has a cell for every pair of shapes, so only redundancy is assumed. Equal weights
    are a saddle point of the fit, which therefore starts from redcal's residuals.
    """

    name = "modes"
    order_symbol = "K"
    default_order = 2
    starts_from_residuals = True

    @property
    def needs_lattice(self) -> bool:
        return False

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        return self.order + 1, (self.order + 1) ** 2, 0, (self.order + 1) ** 2

    @property
    def priors(self) -> tuple[PriorClass, ...]:
        return tuple(PriorClass(f"mode {k + 1}", 2, 0.05) for k in range(self.order))

    @property
    def slot_classes(self) -> IntArray:
        # First-order cells share the fiducial's spectrum, which fixes the scale of the weights.
        learned = np.arange(self.order + 1) > 0
        return np.outer(learned, learned).astype(int).ravel()

    @property
    def slot_offsets(self) -> FloatArray:
        return np.zeros(((self.order + 1) ** 2, 2))

    def cells(self, layout: Layout) -> CellMap:
        return group_cells(layout, (self.order + 1) ** 2)

    def tensor(self, freq: float) -> ComplexArray:
        size = self.order + 1
        return np.eye(size**2, dtype=complex).reshape(size, size, -1)

    def coefficients(self, parameters: FloatArray, freq: float) -> ComplexArray:
        weights = parameters[:, 0::2] + 1j * parameters[:, 1::2]
        return np.column_stack([np.ones(len(parameters)), weights])

    def jacobian(self, parameters: FloatArray, freq: float) -> ComplexArray:
        steps = np.kron(np.eye(self.order + 1)[1:], [[1], [1j]])
        return np.repeat(steps[:, None], len(parameters), axis=1)
