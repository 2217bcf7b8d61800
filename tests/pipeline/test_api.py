"""`calibrate`: seeds, screening, awkward inputs and invariances."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyuvdata.utils import ECEF_from_ENU

from hera_gencal import GencalError, calibrate
from hera_gencal.pipeline.reader import blank
from tests.pipeline import examples as ex

pytestmark = pytest.mark.usefixtures("brief_fits")

seeded = settings(max_examples=4, deadline=None, derandomize=True, database=None)


def redcal(data, cal=None, **more):
    return calibrate(data, cal, model="redcal", **more)


@pytest.fixture(scope="module")
def clean():
    return redcal(ex.uvdata(), ex.true_cal()).cal


def test_a_seed_keeps_its_scale_flags_and_conventions():
    data, seed = ex.uvdata(), ex.true_cal()
    seed.gain_scale, seed.pol_convention = "Jy", "avg"
    seed.flag_array[2, :, :, 0] = seed.flag_array[:, 5] = seed.flag_array[8, 7:9, 1, 1] = True
    copies = data.copy(), seed.copy()
    result = redcal(data, seed)
    assert (data, seed) == copies
    assert (result.cal.gain_scale, result.cal.pol_convention) == ("Jy", "avg")
    np.testing.assert_array_equal(result.cal.flag_array, seed.flag_array)
    good = ~seed.flag_array
    assert np.abs(result.cal.gain_array / seed.gain_array - 1)[good].mean() < 0.01
    assert result.flagged == {"ee": {2: "no unflagged data"}, "nn": {}}
    assert result.converged["ee"].sum() == 2 * 23


def test_an_antenna_seeded_at_one_time_is_solved_there():
    kind = {"n_times": 20, "n_pols": 1}
    seed = ex.true_cal(**kind)
    seed.flag_array[6, :, 1:] = True
    np.testing.assert_array_equal(redcal(ex.uvdata(**kind), seed).cal.flag_array, seed.flag_array)


def test_dead_and_faulty_antennas_are_named():
    data = ex.uvdata()
    ex.kill_antenna(data, 3)
    rows = ex.rows_of(data, 12)
    data.data_array[rows, :, 0] *= np.random.default_rng(0).normal(1, 0.3, (rows.sum(), 1))
    result = redcal(data)
    assert result.flagged == {"ee": {3: "dead", 12: "high chi-squared"}, "nn": {3: "dead"}}
    assert ex.gain_error(result.cal, ex.true_cal()) < 0.01
    for lenient in ({"max_rerun": 1}, {"ant_z_thresh": 1e6}):
        assert redcal(data, **lenient).flagged["ee"] == {3: "dead"}


def move(data, change):
    telescope = data.telescope
    centre = np.array([axis.to_value("m") for axis in telescope.location.geocentric])
    places = change(telescope.get_enu_antpos())
    telescope.antenna_positions = ECEF_from_ENU(places, center_loc=telescope.location) - centre


def test_an_antenna_off_the_lattice_is_named():
    data = ex.uvdata()
    move(data, lambda places: places + np.outer(np.arange(19) == 5, [3.1, 2.2, 0]))
    result = redcal(data)
    assert list(result.flagged["ee"]) == ex.flagged(result.cal) == [5]
    assert ex.gain_error(result.cal, ex.true_cal()) < 0.01


def test_a_flipped_feed_on_a_long_cable():
    data, truth = ex.uvdata(), ex.true_cal()
    turn = -np.exp(2j * np.pi * 200e-9 * data.freq_array)[:, None]
    data.data_array[data.ant_1_array == 9] *= turn
    data.data_array[data.ant_2_array == 9] *= turn.conj()
    truth.gain_array[9] *= turn[:, None]
    cal = redcal(data).cal
    assert not cal.flag_array.any() and ex.gain_error(cal, truth) < 0.01


def test_bad_samples_flag_only_themselves(clean):
    data = ex.uvdata()
    data.data_array[:, 3] = 0
    data.data_array[:, 4] = np.nan
    data.data_array[:, 5], data.flag_array[:, 5] = 1e6, True
    cal = redcal(data, ex.true_cal()).cal
    assert cal.flag_array[:, 3:6].all()
    rest = {"freq_chans": [0, 1, 2, *range(6, 24)], "inplace": False}
    ex.assert_same(cal.select(**rest), clean.select(**rest))


def test_no_autocorrelations(caplog):
    cal = redcal(ex.uvdata().select(ant_str="cross", inplace=False)).cal
    assert "no usable autocorrelations" in caplog.text
    assert not cal.flag_array.any() and ex.gain_error(cal, ex.true_cal()) < 0.01


@seeded
@given(st.integers(0, 2**32))
def test_conjugation_and_order_do_not_matter(clean, seed):
    data, rng = ex.uvdata(), np.random.default_rng(seed)
    data.conjugate_bls(np.flatnonzero(np.tile(rng.random(data.Nbls) < 0.5, data.Ntimes)))
    data.reorder_blts(rng.permutation(data.Nblts), run_check=False)
    data.reorder_freqs(channel_order="-freq", run_check=False)
    cal = redcal(data, ex.true_cal()).cal
    cal.reorder_freqs(channel_order="freq", run_check=False)
    ex.assert_same(cal, clean)


@seeded
@given(st.floats(0, 2 * np.pi), st.integers(-12, 9))
def test_rotation_and_scale_do_not_matter(clean, angle, power):
    data, cos, sin = ex.uvdata(), np.cos(angle), np.sin(angle)
    move(data, lambda places: places @ [[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    data.data_array *= 10.0**power
    ex.assert_same(redcal(data, ex.true_cal()).cal, clean)


@seeded
@given(st.permutations(range(100, 119)))
def test_antenna_numbers_do_not_matter(clean, numbers):
    data, numbers = ex.uvdata(), np.array(numbers)
    data.telescope.antenna_numbers = numbers[data.telescope.antenna_numbers]
    data.ant_1_array, data.ant_2_array = numbers[data.ant_1_array], numbers[data.ant_2_array]
    cal = redcal(data).cal
    cal.gain_array = cal.gain_array[numbers - 100]
    assert not cal.flag_array.any() and ex.gain_error(cal, clean) < 1e-4


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [({"modle": "pixel"}, "did you mean 'model'"), ({"outdir": "."}, "writes no files")],
)
def test_bad_keywords(keywords, cause):
    with pytest.raises(GencalError, match=cause):
        calibrate(ex.uvdata(), **keywords)


@seeded
@given(st.integers(0, 2**32))
def test_blank_equals_the_plain_product(seed):
    rng, layout = np.random.default_rng(seed), ex.LAYOUT
    flags = rng.random((19, 3, 5)) < 0.02
    flags |= (rng.random((19, 1, 1)) < 0.2) | (rng.random((3, 5)) < 0.2)
    values = np.ones((layout.n_baselines, 3, 5))
    blank(values, layout, flags)
    np.testing.assert_array_equal(values, ~(flags[layout.ant1] | flags[layout.ant2]))


def test_the_manuals_example():
    manual = (Path(__file__).parents[2] / "docs" / "api.md").read_text()
    names = {}
    exec(manual.split("```python")[1].split("```")[0], names)
    assert np.isfinite(names["on_axis"]) and not names["result"].cal.flag_array.all()
