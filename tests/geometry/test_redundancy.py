import numpy as np
import pytest

from hera_gencal.geometry.cells import pixel_offsets
from hera_gencal.geometry.redundancy import count_unknowns
from hera_gencal.simulate.arrays import hera, hexagon, square


@pytest.mark.parametrize("side", [3, 8, 12])
@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_the_cell_map_gives_the_papers_formulas_on_a_square(side, order):
    count, n, across = count_unknowns(square(side), order), side**2, 2 * order + 1
    assert count.beam_pixels == n * across**2
    assert count.uv_cells == 2 * side * across * (2 * order * side + side - 1)
    r = side * (n - 1) / (2 * across * (6 * order * side + 3 * side - 2))
    assert count.redundancy == pytest.approx(r)


@pytest.mark.parametrize("layout", [hexagon(3), hera(19)])
@pytest.mark.parametrize("order", [1, 2])
def test_cells_are_the_distinct_separations_of_pixels_on_different_dishes(layout, order):
    pixels = pixel_offsets("hexagonal", order) * layout.lattice.subdivision
    places = (layout.indices[:, None] * (2 * order + 1) + pixels) @ [1, 1j]
    separations = places[layout.ant1, :, None] - places[layout.ant2, None, :]
    count = count_unknowns(layout, order)
    assert 2 * count.uv_cells == len(np.unique([separations, -separations]))
    assert count.beam_pixels == layout.n_antennas * (3 * order * (order + 1) + 1)
