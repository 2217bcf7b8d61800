"""Each beam is the fiducial on the whole sky, pointed, moved and stretched: seven numbers.

Each cell is the sky under a known function of direction. So a rough sky model predicts the cells,
and that prediction, not the cells' overlap, tells east from west.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray
from hera_gencal.geometry.cells import CellMap, group_cells
from hera_gencal.geometry.hemisphere import angles_of, cosines_of, quadrature
from hera_gencal.geometry.layout import Layout
from hera_gencal.terms.beams.models.base import BeamModel, PriorClass
from hera_gencal.terms.beams.models.field import field_of

N_SLOTS = 20
N_PARAMETERS = 7
SQUARES = ((0, 0), (0, 1), (1, 1))  # only the pointing is large enough to need its second order
N_SHAPES = 1 + N_PARAMETERS + len(SQUARES)
# About the share of the beam that a typical error changes: the fit bounds its steps by this.
SHAPE_SIZES = np.array([1, 0.08, 0.08, 0.02, 0.02, 0.02, 0.01, 0.01, 0.005, 0.005, 0.005])
SLOT_CLASSES = (1, 6, 13)  # where the visibility and the strong, middling and weak changes begin
NODE_RATIO = 1.02  # between the frequencies at which the beam is expanded


@dataclass(frozen=True, eq=False)
class Expansion:
    """`tensor` is the model's T. The slots' functions are the products of shapes times `mixing`."""

    tensor: ComplexArray
    mixing: ComplexArray


@dataclass(frozen=True, eq=False)
class TemplateModel(BeamModel):
    """Parameters: pointing east and north (degrees), offset east and north (metres), the width,
    and its two elliptical parts: east less north, and along the diagonal."""

    name = "template"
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
        diameter = self.fiducial.diameter
        return (
            PriorClass("pointing", 2, 7.0 / diameter),
            PriorClass("offset", 2, diameter / 300),
            PriorClass("width", 1, 0.02),
            PriorClass("ellipticity", 2, 0.01),
        )

    @property
    def slot_classes(self) -> IntArray:
        return np.searchsorted(SLOT_CLASSES, np.arange(N_SLOTS), side="right")

    @property
    def slot_offsets(self) -> FloatArray:
        return np.zeros((N_SLOTS, 2))

    def cells(self, layout: Layout) -> CellMap:
        return group_cells(layout, N_SLOTS)

    def tensor(self, freq: float) -> ComplexArray:
        return self._expansion(node_of(freq)).tensor

    def coefficients(self, parameters: FloatArray, freq: float) -> ComplexArray:
        steps = parameters / self._steps
        squares = [steps[:, p] * steps[:, q] for p, q in SQUARES]
        return np.column_stack([np.ones(len(steps)), steps, *squares]) * SHAPE_SIZES + 0j

    def jacobian(self, parameters: FloatArray, freq: float) -> ComplexArray:
        # Central differences are exact for a quadratic.
        moves = [(parameters + d, parameters - d) for d in np.diag(self._steps)]
        changes = [
            self.coefficients(up, freq) - self.coefficients(down, freq) for up, down in moves
        ]
        return np.array(changes) / (2 * self._steps[:, None, None])

    def power(self, directions: FloatArray, freq: float) -> FloatArray:
        """The fiducial power beam toward the unit vectors `directions`."""
        return (np.abs(field_of(self.fiducial, node_of(freq))(angles_of(directions))) ** 2).sum(-1)

    def slots(self, directions: FloatArray, freq: float) -> FloatArray:
        """What a source of unit flux in each of `directions` adds to each slot, less its fringe."""
        products = _products(self._shapes(directions, node_of(freq)))
        return (products @ self._expansion(node_of(freq)).mixing).real

    @cached_property
    def _steps(self) -> FloatArray:
        """A typical error of each parameter."""
        return np.repeat([p.typical for p in self.priors], [p.size for p in self.priors])

    def _shapes(self, directions: FloatArray, freq: float) -> ComplexArray:
        """The beam and its differences over `_steps`, (n_directions, N_SHAPES, n_components)."""
        field, angles, steps = field_of(self.fiducial, freq), angles_of(directions), self._steps
        east, north = np.diag(np.radians(steps[:2]))
        moves = [0 * east, east, -east, north, -north, east + north, -east - north]
        here, e, w, n, s, ne, sw = field(angles - np.array(moves)[:, None])
        along = np.array([e - w, n - s]) / 2
        # Every other change is a small move of each direction, so it follows from these two.
        x, y = -angles.T[..., None] / np.radians(steps[0])
        stretches = [x * along[0] + y * along[1], x * along[0] - y * along[1]]
        stretches.append(y * along[0] + x * along[1])
        ramps = -2j * np.pi * freq / SPEED_OF_LIGHT * cosines_of(angles).T[..., None] * here
        linear = [*along, *(steps[2:, None, None] * np.array([*ramps, *-np.array(stretches)]))]
        curves = (e + w) / 2 - here, (n + s) / 2 - here
        twist = (ne + sw) / 2 - here - curves[0] - curves[1]
        return np.stack([here, *linear, curves[0], twist, curves[1]], axis=1)

    @cached_property
    def _expansions(self) -> dict[float, Expansion]:
        return {}

    def _expansion(self, node: float) -> Expansion:
        if node not in self._expansions:
            self._expansions[node] = self._expand(node)
        return self._expansions[node]

    def _expand(self, freq: float) -> Expansion:
        """The power beam, then the principal components of its changes: real functions that are
        orthonormal, so that a white sky gives every cell the same power."""
        reach = self.fiducial.diameter * freq / SPEED_OF_LIGHT
        directions, areas = quadrature(round(2 * reach))
        products = _products(self._shapes(directions, freq)) * np.sqrt(areas)[:, None]
        # Each product is the conjugate of its transpose, so these real parts span them all.
        parts = products.real + products.imag
        gram = parts.T @ parts
        rest = np.eye(len(gram))
        rest[0] -= gram[0] / gram[0, 0]
        values, vectors = np.linalg.eigh(rest.T @ gram @ rest)
        values = np.maximum(values[:-N_SLOTS:-1], 1e-12 * values[-1])
        mixing = np.column_stack(
            [
                np.eye(len(gram))[0] / np.sqrt(gram[0, 0]),
                rest @ vectors[:, :-N_SLOTS:-1] / values**0.5,
            ]
        )
        tensor = products.T @ (parts @ mixing) / np.outer(SHAPE_SIZES, SHAPE_SIZES).reshape(-1, 1)
        return Expansion(tensor.reshape(N_SHAPES, N_SHAPES, -1), mixing * (1 - 1j))


def node_of(freq: float) -> float:
    """The nearest frequency at which the beam is expanded."""
    return float(NODE_RATIO ** np.round(np.log(freq) / np.log(NODE_RATIO)))


def _products(shapes: ComplexArray) -> ComplexArray:
    """Each shape times the conjugate of each, summed over components, (n_directions, K K)."""
    return (shapes @ shapes.conj().mT).reshape(len(shapes), -1)
