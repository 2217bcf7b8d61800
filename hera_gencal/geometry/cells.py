"""Cell maps: which sky unknowns each redundant group sees."""

from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray, IntArray
from hera_gencal.errors import GencalError
from hera_gencal.geometry.layout import Lattice, Layout


@dataclass(frozen=True, eq=False)
class CellMap:
    """Slot r of group k reads `U[cells[k, r]]`, conjugated where `conjugate[k, r]`.

    `uv` is the place of each cell in metres, shape (n_cells, 2). With `shared` false every
    group has its own cells, numbered in order.
    """

    cells: IntArray
    conjugate: BoolArray
    uv: FloatArray
    shared: bool

    @property
    def n_cells(self) -> int:
        """Number of complex sky unknowns in one snapshot."""
        return len(self.uv)

    @property
    def n_slots(self) -> int:
        """Number of cells that one group sees."""
        return int(self.cells.shape[1])


def require_lattice(layout: Layout) -> tuple[Lattice, IntArray]:
    """The lattice and the antennas' indices on it."""
    if layout.lattice is None or layout.indices is None:
        raise GencalError(
            "the antennas lie on no square, rectangular or hexagonal lattice, which this beam "
            "model needs; the modes model does without one"
        )
    return layout.lattice, layout.indices


def pixel_offsets(kind: str, order: int) -> IntArray:
    """Pixel centres of `order` in steps of the fine lattice, shape (n_pixels, 2).

    The differences between the pixels of order M are the pixels of order 2M.
    """
    steps = np.arange(-order, order + 1)
    offsets = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1).reshape(-1, 2)
    return offsets[np.abs(offsets.sum(axis=1)) <= order] if kind == "hexagonal" else offsets


def pixel_slots(kind: str, order: int) -> IntArray:
    """The slot that pixel a of the first antenna and pixel b of the second read, (K, K)."""
    pixels = pixel_offsets(kind, order)
    differences = pixels[:, None] - pixels[None, :]
    return (differences[:, :, None] == pixel_offsets(kind, 2 * order)).all(axis=-1).argmax(axis=-1)


def pixel_cells(layout: Layout, order: int) -> CellMap:
    """Cells of the fine uv lattice, pitch L / (2 order + 1), shared between groups.

    Slot r lies at the group's vector plus `pixel_offsets(kind, 2 * order)[r]`.
    """
    lattice, _ = require_lattice(layout)
    return lattice_cells(layout, 2 * order + 1, pixel_offsets(lattice.kind, 2 * order))


def lattice_cells(layout: Layout, oversampling: int, offsets: IntArray) -> CellMap:
    """Hermitian cells at `offsets` around each group, in steps of L / `oversampling`.

    Groups that miss the fine lattice (a split core when 3 does not divide `oversampling`)
    share cells only with groups that miss it in the same way.
    """
    lattice, indices = require_lattice(layout)
    first = layout.group_start[:-1]
    centres = (indices[layout.ant1[first]] - indices[layout.ant2[first]]) * oversampling
    points = centres[:, None] + offsets[None] * lattice.subdivision
    conjugate = (points[..., 1] < 0) | ((points[..., 1] == 0) & (points[..., 0] < 0))
    points = np.where(conjugate[..., None], -points, points).reshape(-1, 2).astype(np.int64)
    keys = points[:, 1] * (2 * np.abs(points[:, 0]).max() + 1) + points[:, 0]
    _, where, cells = np.unique(keys, return_index=True, return_inverse=True)
    uv = points[where] @ lattice.basis / (oversampling * lattice.subdivision)
    return CellMap(cells.reshape(conjugate.shape), conjugate, uv, shared=True)


def group_cells(layout: Layout, n_slots: int) -> CellMap:
    """A private block of `n_slots` cells for every group."""
    cells = np.arange(layout.n_groups * n_slots).reshape(-1, n_slots)
    uv = np.repeat(layout.group_vectors, n_slots, axis=0)
    return CellMap(cells, np.zeros(cells.shape, bool), uv, shared=False)
