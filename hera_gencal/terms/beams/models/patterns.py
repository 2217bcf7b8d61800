"""Each beam is the mean beam plus free complex weights of 14 patterns across the aperture.

Each cell is the sky under a known function of direction, so a map of the sky predicts the cells.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray
from hera_gencal.geometry.cells import CellMap, group_cells
from hera_gencal.geometry.layout import Layout
from hera_gencal.numerics.tables import Table
from hera_gencal.terms.beams.models.apertures import (
    DEGREE,
    IS_EVEN,
    POWERS,
    aperture_shapes,
    beam_shapes,
    table_waves,
)
from hera_gencal.terms.beams.models.base import BeamModel, PriorClass

N_SHAPES = len(POWERS)
N_SLOTS = N_SHAPES + 9  # the mean beam times each shape, and the strongest products of two others
DEGREES = POWERS.sum(axis=1)
# The size of a weight to start from, by its degree. A tilt moves the beam by about a tenth of its
# width, and each finer pattern is taken to be weaker.
TYPICAL = 0.1 / np.arange(1, DEGREE + 1) ** 2
MAIN_LOBE = 0.4  # of the mean voltage's peak. Inside it, a beam's logarithm is nearly a parabola
PEAK, WHOLE_LOBE = 8, 2  # powers of that voltage: weights that see only its top, or as the sky does


@dataclass(frozen=True, eq=False)
class Expansion:
    """`shapes` and `slots` are functions of direction, in cycles per metre. `tensor` is T."""

    shapes: Table
    slots: Table
    tensor: FloatArray


@dataclass(frozen=True, eq=False)
class PatternModel(BeamModel):
    """The parameters are the weights' real and imaginary parts in turn.

    Each beam has unit amplitude at its own peak, and no phase toward the boresight.
    """

    name = "patterns"
    orders = range(1, 2)

    @classmethod
    def label_of(cls, order: int) -> str:
        return cls.name

    @property
    def needs_lattice(self) -> bool:
        return False

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        return N_SHAPES, N_SLOTS, 0, N_SLOTS

    @property
    def priors(self) -> tuple[PriorClass, ...]:
        return tuple(
            PriorClass(f"degree {n}", 2 * (n + 1), size) for n, size in enumerate(TYPICAL, 1)
        )

    @property
    def slot_classes(self) -> IntArray:
        return np.r_[DEGREES, np.full(N_SLOTS - N_SHAPES, DEGREE + 1)]

    @property
    def slot_offsets(self) -> FloatArray:
        return np.zeros((N_SLOTS, 2))

    def cells(self, layout: Layout) -> CellMap:
        return group_cells(layout, N_SLOTS)

    def tensor(self, freq: float) -> ComplexArray:
        return self.expansion(freq).tensor + 0j

    def coefficients(self, parameters: FloatArray, freq: float) -> ComplexArray:
        weights = np.column_stack([np.ones(len(parameters)), _weights(parameters)])
        return weights / self._peaks(weights.real, freq)[:, None]

    def jacobian(self, parameters: FloatArray, freq: float) -> ComplexArray:
        here, step = self.coefficients(parameters, freq), 1e-6
        moves = step * np.eye(self.n_parameters)
        return np.array([self.coefficients(parameters + d, freq) - here for d in moves]) / step

    def aperture(self, parameters: FloatArray, freq: float) -> ComplexArray:
        weights = self.coefficients(parameters[None], freq)[0] * np.where(IS_EVEN, 1, 1j)
        return np.tensordot(weights, aperture_shapes(self.fiducial, freq), 1)

    def physical(self, parameters: FloatArray, freq: float, focus: float = PEAK) -> FloatArray:
        """(n, 7): pointing (2, degrees), offset (2, metres), width, and its two elliptical parts.

        They are the changes of the mean beam that, beside a gain, best give each beam's logarithm
        in the main lobe, weighted by the mean voltage to the power `focus`.
        """
        shapes = self.expansion(freq).shapes.values[::3, ::3]
        axis, mean = table_waves(self.fiducial)[::3], shapes[..., 0]
        inside = mean > MAIN_LOBE
        x, y = (each[inside] for each in np.meshgrid(axis, axis, indexing="ij"))
        fine = np.gradient(self.expansion(freq).shapes.values[..., 0], (axis[1] - axis[0]) / 3)
        east, north = (each[::3, ::3][inside] / mean[inside] for each in fine)
        degree = np.radians(1) * freq / SPEED_OF_LIGHT
        stretches = x * east + y * north, x * east - y * north, y * east + x * north
        amplitude = -np.array([degree * east, degree * north, *stretches, x**0]).T
        phase = -2 * np.pi * np.array([x, y, x**0]).T
        logs = np.log(1 + shapes[inside][:, 1:] @ _weights(parameters).T / mean[inside, None])
        weights = mean[inside, None] ** focus
        moves, offsets = (
            np.linalg.pinv(design * weights) @ (values * weights)
            for design, values in ((amplitude, logs.real), (phase, logs.imag))
        )
        return np.vstack([moves[:2], offsets[:2], moves[2:5]]).T

    def expansion(self, freq: float) -> Expansion:
        """The expansion at the fiducial's nearest frequency."""
        node = self.fiducial.nearest(freq)
        if node not in self._expansions:
            self._expansions[node] = self._expand(node)
        return self._expansions[node]

    @cached_property
    def _expansions(self) -> dict[float, Expansion]:
        return {}

    def _peaks(self, weights: FloatArray, freq: float) -> FloatArray:
        """Each beam's amplitude at its peak, as a Gaussian of the mean beam's curvature has it."""
        values = self.expansion(freq).shapes.values
        near = values[len(values) // 2 - 1 :, len(values) // 2 - 1 :][:3, :3].astype(float)
        cuts = np.array([near[:, 1], near[1]])
        slopes = weights @ (cuts[:, 2] - cuts[:, 0]).T / 2
        return np.exp(slopes**2 @ (0.5 / np.abs(np.diff(cuts[..., 0], 2)[:, 0])))

    def _expand(self, freq: float) -> Expansion:
        """The slots are orthonormal, so that a white sky gives every cell the same power."""
        waves = table_waves(self.fiducial)
        table = beam_shapes(self.fiducial, aperture_shapes(self.fiducial, freq), waves)
        first, second = np.triu_indices(N_SHAPES)
        coarse = table[::3, ::3].reshape(-1, N_SHAPES).astype(float)
        products = coarse[:, first] * coarse[:, second]
        sizes = np.linalg.qr(products[:, :N_SHAPES]).R
        mixing = np.eye(len(first), N_SHAPES) @ np.linalg.inv(sizes) * np.sign(np.diag(sizes))
        typical = np.r_[1, TYPICAL][DEGREES]
        rest = np.diag(typical[first] * typical[second])[:, N_SHAPES:]
        rest = rest - mixing @ ((products @ mixing).T @ products @ rest)
        _, values, axes = np.linalg.svd(products @ rest, full_matrices=False)
        mixing = np.hstack([mixing, (rest @ axes.T / values)[:, : N_SLOTS - N_SHAPES]])
        # In these units the first cell is the mean beam's visibility itself.
        unit = abs(sizes[0, 0])
        tensor = np.einsum("pa,pb,pr->abr", coarse, coarse, products @ mixing / unit, optimize=True)
        slots = table[..., first] * table[..., second] @ (mixing * unit)
        return Expansion(Table(table, waves[-1]), Table(slots.astype("f4"), waves[-1]), tensor)


def _weights(parameters: FloatArray) -> ComplexArray:
    return parameters[:, 0::2] + 1j * parameters[:, 1::2]
