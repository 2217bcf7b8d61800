import numpy as np
import pytest
from hera_cal.redcal import filter_reds, get_reds

from hera_gencal.geometry.degeneracy import degeneracies, solvable_antennas
from hera_gencal.geometry.groups import build_layout, redundant_baselines
from hera_gencal.simulate.arrays import hera, hexagon, square


def layout_of(places):
    return build_layout(np.arange(len(places)), places)


def everything(layout):
    return np.ones(layout.n_baselines, bool)


def counts(layout, usable):
    found = degeneracies(layout, usable)
    return found.amplitude.shape[1], found.phase.shape[1]


@pytest.mark.parametrize("layout", [square(3), hexagon(2), hexagon(5), hera(61)])
def test_a_plane_array_has_scale_phase_and_two_slopes(layout):
    found = degeneracies(layout, everything(layout))
    assert counts(layout, everything(layout)) == (1, 3)
    assert np.ptp(found.amplitude) < 1e-9
    expected = np.column_stack([np.ones(layout.n_antennas), layout.indices])
    np.testing.assert_allclose(found.phase @ found.phase.T @ expected, expected, atol=1e-7)


@pytest.mark.parametrize(("n", "expected"), [(3, (2, 2)), (6, (1, 2))])
def test_a_line_has_one_slope_and_three_antennas_have_no_closure(n, expected):
    layout = layout_of(np.outer(np.arange(n), [10.0, 0]))
    assert counts(layout, everything(layout)) == expected


def test_two_subarrays_without_baselines_between_them_have_a_phase_each():
    layout = square(6)
    west = layout.positions[:, 0] < 0
    assert counts(layout, west[layout.ant1] == west[layout.ant2]) == (1, 4)


@pytest.mark.parametrize("seed", range(10))
def test_counts_equal_the_nullity_of_the_full_design_matrix(seed):
    layout, rng = hexagon(3), np.random.default_rng(seed)
    usable = rng.random(layout.n_baselines) < rng.uniform(0.1, 0.4)
    rows, antennas = redundant_baselines(layout, usable), np.eye(layout.n_antennas)
    expected = []
    for sign in (1, -1):
        gains = antennas[layout.ant1] + sign * antennas[layout.ant2]
        design = np.hstack([gains, np.eye(layout.n_groups)[layout.group]])[rows]
        expected.append(design.any(axis=0).sum() - np.linalg.matrix_rank(design))
    assert counts(layout, usable) == tuple(expected)


def test_the_cut_on_slopes_is_hera_cals():
    core = hexagon(3).positions
    places = np.vstack([core, core[:2] + 14.608 * np.array([0.5, -0.866 * 7, 0])])
    layout = layout_of(places)
    reds = filter_reds(get_reds(dict(enumerate(places))), max_dims=2)
    theirs = {antenna for red in reds for baseline in red for antenna in baseline[:2]}
    assert layout.n_antennas == 21
    assert set(layout.antennas[solvable_antennas(layout, everything(layout))]) == theirs
    assert len(theirs) == 19
    assert solvable_antennas(layout, everything(layout), None).all()


def test_nothing_usable_leaves_nothing_solvable():
    layout = hexagon(2)
    assert not solvable_antennas(layout, ~everything(layout)).any()
    assert counts(layout, ~everything(layout)) == (0, 0)
