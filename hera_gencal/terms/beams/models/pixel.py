"""The paper's model: each aperture is a few pixels on a fine lattice."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray
from hera_gencal.geometry.cells import CellMap, lattice_cells, pixel_offsets, pixel_slots
from hera_gencal.geometry.layout import Lattice, Layout
from hera_gencal.terms.beams.models.base import BeamModel, PriorClass

SUBSAMPLES = 4  # per step of the fiducial's grid, in averages over pixels


@dataclass(frozen=True, eq=False)
class PixelModel(BeamModel):
    """c = the fiducial's pixels + parameters @ `shapes`, and the pixels always sum to 1.

    The first shapes are those of pointing, position and width errors, so that the evidence can
    give each its own prior. The others complete the basis.
    """

    lattice: Lattice

    name = "pixel"

    @property
    def n_parameters(self) -> int:
        return 2 * len(self.centres) - 2

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        n_slots = len(self.slot_offsets)
        return len(self.centres), n_slots, n_slots, (2 * self.order + 1) ** 2

    @property
    def priors(self) -> tuple[PriorClass, ...]:
        rest = self.n_parameters - 5
        scale = float(np.linalg.norm(self.fiducial_pixels(self._reference)))
        return (
            PriorClass("pointing", 2, 0.1 * scale),
            PriorClass("offset", 2, 0.02 * scale, 0.05 * scale),
            PriorClass("width", 1, 0.02 * scale, 0.2 * scale),
            PriorClass("rest", rest, 0.01 * scale, 0.05 * scale),
        )

    @cached_property
    def centres(self) -> FloatArray:
        """Pixel centres in metres, shape (K, 2)."""
        return self._places(self.order)

    @cached_property
    def slot_offsets(self) -> FloatArray:
        return self._places(2 * self.order)

    @property
    def slot_classes(self) -> IntArray:
        return np.zeros(len(self.slot_offsets), int)

    def cells(self, layout: Layout) -> CellMap:
        offsets = pixel_offsets(self.lattice.kind, 2 * self.order)
        return lattice_cells(layout, self.lattice, 2 * self.order + 1, offsets)

    def tensor(self, freq: float) -> ComplexArray:
        slots = pixel_slots(self.lattice.kind, self.order)
        return np.eye(len(self.slot_offsets), dtype=complex)[slots]

    def fiducial_pixels(self, freq: float) -> FloatArray:
        """The fiducial aperture averaged over each pixel, summing to 1."""
        pixels = np.tensordot(self._averages, self.fiducial.at(freq), 2)
        return pixels / pixels.sum()

    @cached_property
    def shapes(self) -> ComplexArray:
        """Orthonormal changes of the pixels that keep their sum, shape (P, K)."""
        aperture, axis = self.fiducial.at(self._reference), self.fiducial.axis
        pixels = self.fiducial_pixels(self._reference)
        east, north = np.gradient(aperture)
        stretch = axis[:, None] * east + axis * north
        moved = [np.tensordot(self._averages, change, 2) for change in (east, north, stretch)]
        leading = np.array([*(1j * self.centres.T * pixels), *moved])
        leading -= leading.sum(axis=1, keepdims=True) * pixels
        size = len(pixels)
        candidates = [np.ones(size), np.full(size, 1j), *leading, *np.eye(size), *1j * np.eye(size)]
        basis = np.zeros((0, size), complex)
        for shape in candidates:
            rest = shape - (basis.conj() @ shape).real @ basis
            if np.linalg.norm(rest) > 1e-4 * np.linalg.norm(shape):
                basis = np.vstack([basis, rest / np.linalg.norm(rest)])
        return basis[2:]

    def coefficients(self, parameters: FloatArray, freq: float) -> ComplexArray:
        return self.fiducial_pixels(freq) + parameters @ self.shapes

    def jacobian(self, parameters: FloatArray, freq: float) -> ComplexArray:
        return np.repeat(self.shapes[:, None], len(parameters), axis=1)

    def parameters_of(self, pixels: ComplexArray, freq: float) -> FloatArray:
        """The parameters of `pixels`, shape (n, K), once each row is scaled to sum to 1."""
        change = pixels / pixels.sum(axis=1, keepdims=True) - self.fiducial_pixels(freq)
        return (change @ self.shapes.conj().T).real

    def imitate(self, other: BeamModel, parameters: FloatArray, freq: float) -> FloatArray | None:
        images = [other.aperture(row, freq) for row in parameters]
        if images[0] is None:
            return None
        return self.parameters_of(
            np.tensordot(np.array(images), self._averages, ((1, 2), (1, 2))), freq
        )

    def aperture(self, parameters: FloatArray, freq: float) -> ComplexArray:
        return np.tensordot(self.coefficients(parameters[None], freq)[0], self._averages, 1)

    @property
    def _reference(self) -> float:
        return float(np.median(self.fiducial.freqs))

    def _places(self, order: int) -> FloatArray:
        return pixel_offsets(self.lattice.kind, order) @ self.lattice.basis / (2 * self.order + 1)

    @cached_property
    def _averages(self) -> FloatArray:
        """Weights that average an image on the fiducial's grid over each pixel, (K, n, n)."""
        size = len(self.fiducial.axis)
        fine = (np.arange(size * SUBSAMPLES) + 0.5) / SUBSAMPLES - 0.5
        axis = map_coordinates(self.fiducial.axis, [fine], order=1, mode="nearest")
        points = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
        # One more ring of pixels bounds the outer ones.
        ring = self._places(self.order + 1)
        owners = KDTree(ring).query(self.centres)[1]
        inside = KDTree(ring).query(points)[1] == owners[:, None, None]
        shares = inside.reshape(-1, size, SUBSAMPLES, size, SUBSAMPLES).sum(axis=(2, 4))
        return shares / np.maximum(shares.sum(axis=(1, 2), keepdims=True), 1)
