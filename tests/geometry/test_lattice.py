import numpy as np
import pytest

from hera_gencal.geometry.groups import build_layout
from hera_gencal.geometry.hera import hera_positions
from hera_gencal.geometry.lattice import find_lattice
from hera_gencal.simulate.arrays import HERA_PITCH, hexagon, square

SHAPES = {
    "square": square(6).positions[:, :2],
    "rectangular": square(6).positions[:, :2] * [1.0, 1.4],
    "hexagonal": hexagon(4).positions[:, :2],
}


def turned(places, degrees):
    points = (places[:, 0] + 1j * places[:, 1]) * np.exp(1j * np.radians(degrees))
    return np.column_stack([points.real, points.imag])


def misses(lattice, indices, places):
    sites = lattice.origin + indices @ lattice.basis / lattice.subdivision
    return np.linalg.norm(sites - places[:, :2], axis=1)


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize("seed", range(12))
def test_a_turned_jittered_lattice_with_holes_is_found(kind, seed):
    rng = np.random.default_rng(seed)
    places = rng.permutation(turned(SHAPES[kind], rng.uniform(0, 360)))[: rng.integers(20, 36)]
    places = places + rng.normal(0, 0.05, places.shape) + rng.uniform(-500, 500, 2)
    fit = find_lattice(places)
    assert (fit.lattice.kind, fit.lattice.subdivision) == (kind, 1)
    assert fit.members.all()
    assert misses(fit.lattice, fit.indices, places).max() < 0.25
    pitches = [HERA_PITCH, HERA_PITCH * (1.4 if kind == "rectangular" else 1)]
    np.testing.assert_allclose(
        sorted(np.linalg.norm(fit.lattice.basis, axis=1)), pitches, atol=0.05
    )


@pytest.mark.parametrize(
    ("kind", "degrees", "first", "second"),
    [("square", 100, 10, 100), ("hexagonal", 50, -10, 50), ("rectangular", 80, -10, 80)],
)
def test_the_first_basis_vector_is_the_one_nearest_east(kind, degrees, first, second):
    east, north = find_lattice(turned(SHAPES[kind], degrees)).lattice.basis.T
    np.testing.assert_allclose(np.degrees(np.arctan2(north, east)), [first, second], atol=1e-6)


def test_hera_is_a_split_hexagon_with_its_outriggers_on_it():
    layout = build_layout(*hera_positions())
    lattice = layout.lattice
    assert (lattice.kind, lattice.subdivision, layout.n_antennas) == ("hexagonal", 3, 350)
    assert np.linalg.norm(lattice.basis[0]) == pytest.approx(14.608, abs=1e-3)
    assert np.degrees(np.arctan2(*lattice.basis[0, ::-1])) == pytest.approx(0.22, abs=0.01)
    assert misses(lattice, layout.indices, layout.positions).max() < 0.1
    assert set(map(tuple, layout.indices % 3)) == {(0, 0), (1, 1), (2, 2)}


def test_19_antennas_with_data_among_350_make_a_plain_hexagon():
    numbers, places = hera_positions()
    chosen = numbers[np.linalg.norm(places - places[numbers == 26], axis=1) < 30]
    layout = build_layout(numbers, places, [(i, j) for i in chosen for j in chosen])
    assert layout.antennas.tolist() == chosen.tolist()
    assert (layout.n_antennas, layout.n_baselines, layout.n_groups) == (19, 171, 30)
    assert (layout.lattice.kind, layout.lattice.subdivision) == ("hexagonal", 1)


@pytest.mark.parametrize("seed", range(10))
def test_any_60_of_heras_antennas_keep_its_pitch(seed):
    places = np.random.default_rng(seed).permutation(hera_positions()[1])[:60]
    fit = find_lattice(places)
    assert fit.members.all()
    assert (fit.lattice.kind, fit.lattice.subdivision) == ("hexagonal", 3)
    assert np.linalg.norm(fit.lattice.basis[0]) == pytest.approx(14.608, abs=0.01)


def test_antennas_off_the_lattice_are_left_out_even_if_they_share_a_group():
    places = hexagon(3).positions
    strays = places[:2] + np.array([3.0, -16.0, 0])
    layout = build_layout(np.arange(21), np.vstack([places, strays]))
    assert layout.antennas.tolist() == list(range(19))


@pytest.mark.parametrize(
    "places",
    [
        np.outer(np.arange(8), [10.0, 3.0]),
        np.random.default_rng(0).uniform(0, 300, (30, 2)),
        SHAPES["square"] @ [[1.0, 0.0], [0.29, 1.3]],
        np.zeros((2, 2)),
    ],
    ids=["line", "random", "oblique", "two"],
)
def test_no_lattice_is_invented(places):
    assert find_lattice(places) is None


def test_a_sparse_hexagon_is_not_taken_for_a_split_core_of_wider_dishes():
    rng = np.random.default_rng(0)
    for _ in range(40):
        places = rng.permutation(hexagon(5).positions)[:14]
        lattice = find_lattice(places).lattice
        assert (lattice.kind, lattice.subdivision) == ("hexagonal", 1)
        assert np.linalg.norm(lattice.basis[0]) == pytest.approx(HERA_PITCH)
