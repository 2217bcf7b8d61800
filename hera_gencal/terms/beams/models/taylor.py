"""Each beam is the fiducial, pointed, moved and stretched: five physical numbers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import map_coordinates

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray
from hera_gencal.geometry.cells import CellMap, group_cells, lattice_cells, pixel_offsets
from hera_gencal.geometry.layout import Layout
from hera_gencal.terms.beams.models.base import BeamModel, PriorClass
from hera_gencal.terms.beams.models.expansion import Expansion, displaced_beams, expand

N_PRIVATE = (16, 14, 14, 16)
N_SHAPES = (20, 20, 32, 40)


@dataclass(frozen=True, eq=False)
class TaylorModel(BeamModel):
    """Parameters: pointing east and north (degrees), offset east and north (metres), and width.

    At order 0 each group has cells of its own for the visibility and its leading derivatives. At
    order M the main lobe goes to cells of pitch L / (M + 1), which neighbouring groups share, and
    the private cells take the sidelobes. Sharing ties the derivatives to directions on the sky.
    """

    name = "taylor"
    orders = range(len(N_PRIVATE))

    @property
    def needs_lattice(self) -> bool:
        return self.order > 0

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        n_shared, n_private = len(self._steps), N_PRIVATE[self.order]
        per_group = n_private + (self.order + 1) ** 2 * (n_shared > 0)
        return N_SHAPES[self.order], n_shared + n_private, n_shared, per_group

    @property
    def priors(self) -> tuple[PriorClass, ...]:
        diameter = self.fiducial.diameter
        return (
            PriorClass("pointing", 2, 7.0 / diameter),
            PriorClass("offset", 2, diameter / 300),
            PriorClass("width", 1, 0.02, 0.1),
        )

    @cached_property
    def slot_offsets(self) -> FloatArray:
        private = np.zeros((N_PRIVATE[self.order], 2))
        if self._basis is None:
            return private
        return np.vstack([self._steps @ self._basis, private])

    @property
    def slot_classes(self) -> IntArray:
        private = np.minimum(np.arange(N_PRIVATE[self.order]), 1)
        return np.r_[np.zeros(len(self._steps), int), private + 1] if self.order else private

    @property
    def is_physical(self) -> bool:
        return self.order > 0

    def cells(self, layout: Layout) -> CellMap:
        shared = None
        if self.order and self.lattice is not None:
            shared = lattice_cells(layout, self.lattice, self.order + 1, self._steps)
        return group_cells(layout, N_PRIVATE[self.order], shared)

    def tensor(self, freq: float) -> ComplexArray:
        return self._expansion(freq).tensor

    def coefficients(self, parameters: FloatArray, freq: float) -> ComplexArray:
        beams = displaced_beams(self.fiducial, freq, parameters * _units(freq))
        return beams @ self._expansion(freq).projector

    def jacobian(self, parameters: FloatArray, freq: float) -> ComplexArray:
        steps = np.diag([1e-6 * prior.typical for prior in self.priors for _ in range(prior.size)])
        here = self.coefficients(parameters, freq)
        return np.array([(self.coefficients(parameters + d, freq) - here) / d.sum() for d in steps])

    def aperture(self, parameters: FloatArray, freq: float) -> ComplexArray:
        waves, offset, width = np.split(parameters * _units(freq), [2, 4])
        axis = self.fiducial.axis
        places = np.array(np.meshgrid(axis - offset[0], axis - offset[1], indexing="ij"))
        indices = (places * np.exp(width[0].clip(-1, 1)) - axis[0]) / (axis[1] - axis[0])
        moved = map_coordinates(self.fiducial.at(freq), indices, order=3)
        return moved / moved.sum() * np.exp(2j * np.pi * np.tensordot(waves, places, 1))

    @property
    def _basis(self) -> FloatArray | None:
        """The primitive vectors of the shared cells."""
        return self.lattice.basis / (self.order + 1) if self.order and self.lattice else None

    @cached_property
    def _steps(self) -> IntArray:
        """The shared slots: all within the span of two apertures' overlap."""
        if self._basis is None:
            return np.zeros((0, 2), int)
        steps = pixel_offsets("square", 3 * (self.order + 1))
        reach = max(0.92 * self.fiducial.diameter, 1.01 * np.linalg.norm(self._basis, axis=1).max())
        return steps[np.linalg.norm(steps @ self._basis, axis=1) <= reach]

    @cached_property
    def _expansions(self) -> dict[float, Expansion]:
        return {}

    def _expansion(self, freq: float) -> Expansion:
        freq = self.fiducial.nearest(freq)
        if freq not in self._expansions:
            shared = self.slot_offsets[: len(self._steps)]
            sizes = N_SHAPES[self.order], N_PRIVATE[self.order]
            self._expansions[freq] = expand(self.fiducial, freq, self._basis, shared, *sizes)
        return self._expansions[freq]


def _units(freq: float) -> FloatArray:
    """Turns the pointing from degrees into cycles per metre."""
    waves = np.radians(1) * freq / SPEED_OF_LIGHT
    return np.array([waves, waves, 1, 1, 1])
