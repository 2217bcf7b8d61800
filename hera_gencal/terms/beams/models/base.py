"""What the solver needs to know of a beam model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray
from hera_gencal.geometry.cells import CellMap
from hera_gencal.geometry.layout import Lattice, Layout
from hera_gencal.terms.beams.models.fiducial import Fiducial


@dataclass(frozen=True)
class PriorClass:
    """`size` consecutive parameters of an antenna, which share one learned prior width.

    `typical` is the width that the fit starts from. `common` is the prior width of the mean over
    antennas, where the fiducial beam may be wrong for all of them alike; at 0 the mean is held.
    """

    name: str
    size: int
    typical: float
    common: float = 0.0


@dataclass(frozen=True, eq=False)
class BeamModel(ABC):
    """Baseline ij sees slot r of its group with the weight sum_ab c_ia conj(c_jb) T[a, b, r].

    The coefficients c_i follow from a few real parameters, all 0 for the fiducial beam.
    """

    order: int
    fiducial: Fiducial
    lattice: Lattice | None

    name: ClassVar[str]
    order_symbol: ClassVar[str] = "M"
    default_order: ClassVar[int] = 1
    orders: ClassVar[range] = range(1, 65)
    starts_from_residuals: ClassVar[bool] = False

    @classmethod
    def label_of(cls, order: int) -> str:
        """The model's name in messages and files."""
        return f"{cls.name} {cls.order_symbol}={order}"

    @property
    def label(self) -> str:
        """The model's name in messages and files."""
        return self.label_of(self.order)

    @property
    def needs_lattice(self) -> bool:
        """Whether neighbouring groups share cells."""
        return True

    @property
    def n_parameters(self) -> int:
        """Real parameters of one antenna at one frequency."""
        return sum(prior.size for prior in self.priors)

    @property
    @abstractmethod
    def sizes(self) -> tuple[int, int, int, int]:
        """Numbers of coefficients, slots, shared slots, and cells a group in a large array."""

    @property
    @abstractmethod
    def priors(self) -> tuple[PriorClass, ...]:
        """The parameters, class by class."""

    @property
    @abstractmethod
    def slot_classes(self) -> IntArray:
        """For each slot, which of the learned sky spectra its cell follows."""

    @property
    @abstractmethod
    def slot_offsets(self) -> FloatArray:
        """Each slot's place about its group's vector, (n_slots, 2) in metres."""

    @abstractmethod
    def cells(self, layout: Layout) -> CellMap:
        """The sky unknowns of an array."""

    @abstractmethod
    def tensor(self, freq: float) -> ComplexArray:
        """T, shape (K, K, n_slots)."""

    @abstractmethod
    def coefficients(self, parameters: FloatArray, freq: float) -> ComplexArray:
        """c, shape (n, K), from `parameters` of shape (n, P)."""

    @abstractmethod
    def jacobian(self, parameters: FloatArray, freq: float) -> ComplexArray:
        """The derivatives of `coefficients`, shape (P, n, K)."""

    @property
    def is_physical(self) -> bool:
        """Whether the parameters are pointing (2), offset (2) and width, tied to the sky's axes."""
        return False

    def imitate(self, other: "BeamModel", parameters: FloatArray, freq: float) -> FloatArray | None:
        """Our parameters for the beams that `parameters` give in `other`, if we can tell."""
        return parameters if self.is_physical and other.is_physical else None

    def aperture(self, parameters: FloatArray, freq: float) -> ComplexArray | None:
        """One antenna's aperture on the fiducial's grid, or None if the model has no shape."""
        return None
