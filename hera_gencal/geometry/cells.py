"""Cell maps: which sky unknowns each redundant group sees."""

from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray, IntArray
from hera_gencal.errors import GencalError
from hera_gencal.geometry.layout import Lattice, Layout


@dataclass(frozen=True, eq=False)
class CellMap:
    """Slot r of group k reads `U[cells[k, r]]`, conjugated where `conjugate[k, r]`.

    `uv` is the place of each cell in metres, shape (n_cells, 2). The first `n_shared` slots read
    cells that neighbouring groups see too. The others read the group's own cells, which are
    numbered consecutively, after all the shared ones.
    """

    cells: IntArray
    conjugate: BoolArray
    uv: FloatArray
    n_shared: int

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
    return lattice_cells(layout, lattice, 2 * order + 1, pixel_offsets(lattice.kind, 2 * order))


def lattice_steps(layout: Layout, lattice: Lattice) -> tuple[IntArray, int]:
    """Each antenna's place on `lattice`, which may be a stored one, and the steps in one pitch."""
    subdivision = max(lattice.subdivision, layout.lattice.subdivision if layout.lattice else 1)
    places = layout.positions[:, :2]
    if layout.lattice is not None and layout.indices is not None:
        places = layout.indices @ layout.lattice.basis / layout.lattice.subdivision
    places = places - places[layout.ant1[0] if layout.n_baselines else 0]
    return np.rint(places @ np.linalg.inv(lattice.basis) * subdivision).astype(int), subdivision


def lattice_cells(
    layout: Layout, lattice: Lattice, oversampling: int, offsets: IntArray
) -> CellMap:
    """Hermitian cells at `offsets` around each group, in steps of L / `oversampling`.

    Groups that miss the fine lattice (a split core when 3 does not divide `oversampling`)
    share cells only with groups that miss it in the same way.
    """
    indices, subdivision = lattice_steps(layout, lattice)
    first = layout.group_start[:-1]
    centres = (indices[layout.ant1[first]] - indices[layout.ant2[first]]) * oversampling
    points = centres[:, None] + offsets[None] * subdivision
    conjugate = (points[..., 1] < 0) | ((points[..., 1] == 0) & (points[..., 0] < 0))
    points = np.where(conjugate[..., None], -points, points).reshape(-1, 2).astype(np.int64)
    keys = points[:, 1] * (2 * np.abs(points[:, 0]).max() + 1) + points[:, 0]
    _, where, cells = np.unique(keys, return_index=True, return_inverse=True)
    uv = points[where] @ lattice.basis / (oversampling * subdivision)
    return CellMap(cells.reshape(conjugate.shape), conjugate, uv, len(offsets))


def group_cells(layout: Layout, n_slots: int, shared: CellMap | None = None) -> CellMap:
    """A private block of `n_slots` cells for every group, after the slots of `shared`."""
    cells = np.arange(layout.n_groups * n_slots).reshape(-1, n_slots)
    plain, uv = np.zeros(cells.shape, bool), np.repeat(layout.group_vectors, n_slots, axis=0)
    if shared is None:
        return CellMap(cells, plain, uv, 0)
    return CellMap(
        np.hstack([shared.cells, cells + shared.n_cells]),
        np.hstack([shared.conjugate, plain]),
        np.vstack([shared.uv, uv]),
        shared.n_shared,
    )
