"""An array as the solver sees it: antennas, their lattice, and baselines sorted by group."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from hera_gencal.arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Lattice:
    """The lattice of dish centres.

    `basis` holds the two primitive vectors as rows, (east, north) in metres: 90 degrees apart,
    or 60 on a hexagonal lattice. Their length is the dish pitch L. Every antenna lies at
    `origin + indices @ basis / subdivision`; `subdivision` is 1, or 3 for HERA's split core.
    """

    kind: Literal["square", "rectangular", "hexagonal"]
    basis: FloatArray
    origin: FloatArray
    subdivision: int = 1


@dataclass(frozen=True, eq=False)
class Layout:
    """Antennas and baselines in solver order.

    `antennas` holds the antenna numbers and `positions` their (east, north, up) in metres.
    `ant1` and `ant2` index both. Baselines `group_start[k]:group_start[k + 1]` form redundant
    group k, all oriented so that `positions[ant1] - positions[ant2]` is `group_vectors[k]`
    (east, north). `lattice` and `indices`, shape (n_antennas, 2), are None without a lattice.
    """

    antennas: IntArray
    positions: FloatArray
    ant1: IntArray
    ant2: IntArray
    group_start: IntArray
    group_vectors: FloatArray
    lattice: Lattice | None = None
    indices: IntArray | None = None

    @property
    def n_antennas(self) -> int:
        """Number of antennas."""
        return len(self.antennas)

    @property
    def n_baselines(self) -> int:
        """Number of cross-correlations."""
        return len(self.ant1)

    @property
    def n_groups(self) -> int:
        """Number of redundant groups, those of one baseline included."""
        return len(self.group_start) - 1

    @cached_property
    def group(self) -> IntArray:
        """The group of each baseline."""
        return np.repeat(np.arange(self.n_groups), np.diff(self.group_start))
