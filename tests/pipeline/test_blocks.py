"""Arrays that redundancy does not tie together, such as the MWA's two hexagons."""

import numpy as np
import pytest

from hera_gencal import calibrate
from hera_gencal.geometry.degeneracy import solvable_antennas
from hera_gencal.geometry.groups import build_layout
from hera_gencal.io.write.simulated import to_uvdata
from hera_gencal.simulate.arrays import hexagon
from hera_gencal.simulate.dishes import PERFECT_DISHES, simulate_dishes
from hera_gencal.simulate.observation import channels, night_times
from tests.pipeline import examples as ex
from tests.solver.redundant_arrays import redundancy_error

TOLERANCE = 0.01  # metres; more would join some baselines of a turned hexagon by chance


def two_hexagons(first, second, turn=0.0):
    near, far = (hexagon(side).positions[:, :2] @ [1, 1j] for side in (first, second))
    places = np.r_[near, far * np.exp(1j * turn) + 134 * np.exp(0.9j)]
    return build_layout(
        range(len(places)), np.column_stack([places.real, places.imag]), bl_error_tol=TOLERANCE
    )


@pytest.mark.parametrize(
    ("sides", "kept"), [((3, 3), 38), ((5, 3), 80), ((4, 2), 44), ((6, 2), 91)]
)
def test_a_large_block_is_kept_and_a_small_one_is_not(sides, kept):
    layout = two_hexagons(*sides)
    assert solvable_antennas(layout, np.ones(layout.n_baselines, bool), "auto").sum() == kept


def test_two_slopes_keep_one_whole_hexagon_of_two_that_are_turned():
    layout = two_hexagons(3, 3, 0.3)
    kept = solvable_antennas(layout, np.ones(layout.n_baselines, bool), 2)
    assert sorted([kept[:19].sum(), kept[19:].sum()]) == [0, 19]


@pytest.mark.parametrize(("turn", "counts"), [(0, "1 in amplitude, 4"), (0.3, "2 in amplitude, 6")])
def test_both_hexagons_are_solved_and_their_freedom_is_named(caplog, turn, counts):
    layout, axes = two_hexagons(3, 3, turn), (night_times(2), channels(8, spacing=400e3))
    simulation = simulate_dishes(
        layout, *axes, errors=PERFECT_DISHES, gains=ex.CABLES, n_sources=100
    )
    cal = calibrate(to_uvdata(simulation), model="redcal", threads=1, bl_error_tol=TOLERANCE).cal
    assert not cal.flag_array.any()
    everyone = np.ones(38, bool)
    assert redundancy_error(layout, ex.gains_of(cal), simulation.truth.gains, everyone) < 0.02
    assert "does not tie the block of 19 with antenna" in caplog.text
    assert counts in caplog.text
