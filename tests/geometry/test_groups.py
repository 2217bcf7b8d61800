import numpy as np
import pytest
from hera_cal.redcal import get_pos_reds

from hera_gencal.errors import GencalError
from hera_gencal.geometry.groups import build_layout, select_baselines
from hera_gencal.geometry.hera import hera_positions
from hera_gencal.simulate.arrays import hexagon, square


def numbered(places):
    return np.arange(len(places)), places


def jittered():
    rng = np.random.default_rng(0)
    places = rng.permutation(hexagon(5).positions)[:45]
    return rng.permutation(900)[:45], places + rng.normal(0, 0.05, places.shape)


ARRAYS = {
    "square": lambda: numbered(square(5).positions),
    "rectangular": lambda: numbered(square(5).positions * [1, 1.7, 1]),
    "jittered hexagon with holes": jittered,
    "line": lambda: numbered(np.outer(np.arange(8), [0, 10.0, 0])),
    "oblique": lambda: numbered(square(5).positions @ [[1, 0, 0], [0.29, 1.3, 0], [0, 0, 1]]),
    "hera": hera_positions,
}


def unoriented(reds):
    """Each group with its reverse, so that only the orientation within a group matters."""
    return {frozenset([frozenset(red), frozenset((j, i) for i, j in red)]) for red in reds}


def reds_of(layout):
    pairs = layout.antennas[np.column_stack([layout.ant1, layout.ant2])]
    return unoriented(
        list(map(tuple, red.tolist())) for red in np.split(pairs, layout.group_start[1:-1])
    )


@pytest.mark.parametrize("name", ARRAYS)
def test_groups_are_hera_cals(name):
    numbers, places = ARRAYS[name]()
    theirs = get_pos_reds(dict(sorted(zip(numbers.tolist(), places, strict=True))))
    assert reds_of(build_layout(numbers, places)) == unoriented(theirs)


@pytest.mark.parametrize("name", ARRAYS)
def test_baselines_point_along_their_groups_vector_shortest_first(name):
    layout = build_layout(*ARRAYS[name]())
    vectors = (layout.positions[layout.ant1] - layout.positions[layout.ant2])[:, :2]
    assert np.abs(vectors - layout.group_vectors[layout.group]).max() < 0.3
    assert (np.diff(np.linalg.norm(layout.group_vectors, axis=1)) > -1e-5).all()


def test_order_orientation_repeats_and_autos_among_the_pairs_do_not_matter():
    whole = hexagon(3)
    pairs = np.random.default_rng(0).permutation(np.indices((20, 20)).reshape(2, -1).T)
    layout = build_layout(whole.antennas[::-1], whole.positions[::-1], pairs)
    np.testing.assert_array_equal([layout.ant1, layout.ant2], [whole.ant1, whole.ant2])


def test_length_cuts_keep_the_groups_between_them():
    layout = build_layout(*numbered(hexagon(3).positions), min_bl_cut=15, max_bl_cut=30)
    lengths = np.linalg.norm(layout.group_vectors, axis=1)
    np.testing.assert_allclose(lengths, 14.608 * np.repeat([3**0.5, 2], 3))


def test_selecting_baselines_drops_the_groups_it_empties():
    whole = square(3)
    keep = whole.group != 1
    fewer = select_baselines(whole, keep)
    np.testing.assert_array_equal(
        fewer.group_vectors[fewer.group], whole.group_vectors[whole.group[keep]]
    )
    assert fewer.n_groups == whole.n_groups - 1


@pytest.mark.parametrize(
    ("numbers", "places", "keywords", "cause"),
    [
        ([0, 1, 2], [[0, 0], [10, 0], [3, 17]], {}, "no redundancy"),
        ([0], [[0, 0]], {}, "no redundancy"),
        ([0, 1, 2, 3], np.zeros((4, 3)), {}, "no redundancy"),
        ([0, 0, 1], np.eye(3), {}, "twice"),
        ([0, 1], np.eye(3), {}, "shape"),
        ([0, 7], [[0, 0], [np.nan, 1]], {}, r"\[7\] are not finite"),
        (range(9), square(3).positions, {"bl_error_tol": 0}, "positive"),
        (range(9), square(3).positions, {"bl_error_tol": 1e-12}, "too fine"),
        (range(9), square(3).positions, {"max_bl_cut": 5}, "leave no redundant"),
    ],
)
def test_impossible_arrays_are_refused_with_the_cause(numbers, places, keywords, cause):
    with pytest.raises(GencalError, match=cause):
        build_layout(numbers, places, **keywords)
