"""The paper's count of unknowns, and its redundancy factor, for any array on a lattice."""

from dataclasses import dataclass

from hera_gencal.geometry.cells import pixel_cells, pixel_offsets, require_lattice
from hera_gencal.geometry.layout import Layout


@dataclass(frozen=True)
class Unknowns:
    """Complex numbers in the pixel model of one snapshot, beside those measured."""

    order: int
    beam_pixels: int
    uv_cells: int
    baselines: int

    @property
    def redundancy(self) -> float:
        """The paper's r: measurements for each unknown, when one snapshot must give the beams."""
        return self.baselines / (self.beam_pixels + self.uv_cells)


def count_unknowns(layout: Layout, order: int) -> Unknowns:
    """Count every antenna's pixels, its gain among them, and the cells that the groups see."""
    n_pixels = len(pixel_offsets(require_lattice(layout)[0].kind, order))
    n_cells = pixel_cells(layout, order).n_cells
    return Unknowns(order, layout.n_antennas * n_pixels, n_cells, layout.n_baselines)
