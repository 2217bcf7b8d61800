"""Inputs that have tripped calibration tools: from file to calfits, with a beam model."""

import numpy as np
import pytest
from pyuvdata import UVCal
from pyuvdata.utils import uvcalibrate

from hera_gencal.geometry.hera import hera_positions
from hera_gencal.io.guard import offline
from hera_gencal.io.write.simulated import to_uvcal, to_uvdata
from hera_gencal.simulate.arrays import hexagon
from hera_gencal.simulate.dishes import PERFECT_DISHES, simulate_dishes
from hera_gencal.simulate.observation import channels, night_times
from tests.end_to_end.dishes import SAME, assert_same, difference, observation, place, seed, solve
from tests.pipeline import examples as ex
from tests.solver.redundant_arrays import redundancy_error

REDCAL = ("--model", "redcal")


@pytest.fixture
def gains(tmp_path, beams):
    return lambda data, *flags, cal=None: solve(tmp_path, data, "--beams", beams, *flags, cal=cal)


@pytest.fixture(scope="module")
def clean(tmp_path_factory, beams):
    return solve(tmp_path_factory.mktemp("clean"), observation(), "--beams", beams)


@pytest.fixture(scope="module")
def seeded(tmp_path_factory, beams):
    return solve(tmp_path_factory.mktemp("seeded"), observation(), "--beams", beams, cal=seed())


def assert_near_truth(cal, clean, truth=None, factor=1.5):
    """As close to the truth as the clean file's gains, within `factor`."""
    error = ex.gain_error(cal, seed() if truth is None else truth)
    assert error < factor * ex.gain_error(clean, seed())


def test_the_beams_matter_to_these_gains(tmp_path, seeded):
    plain = solve(tmp_path, observation(), *REDCAL, cal=seed())
    assert ex.gain_error(plain, seeded) > 5 * SAME
    assert np.median(seeded.total_quality_array) < np.median(plain.total_quality_array) / 2


def some_baselines_reversed(data):
    data.conjugate_bls(np.arange(0, data.Nblts, 3))


def rows_in_any_order(data):
    data.reorder_blts(np.random.default_rng(0).permutation(data.Nblts))


def channels_descending(data):
    data.reorder_freqs(channel_order="-freq")


def two_windows(data):
    data.flex_spw_id_array, data.spw_array, data.Nspws = np.repeat([4, 2], 4), np.array([4, 2]), 2
    data.reorder_freqs(spw_order="number")


def phased_to_a_source(data):
    data.phase(ra=data.lst_array[0] + 0.3, dec=-0.2, cat_name="source")


def tiny_units(data):
    data.data_array *= 1e-12


def among_350_positions(data):
    telescope, others = data.telescope, hera_positions()[1][19:] + np.array([501, 3, 0])
    place(telescope, np.vstack([telescope.get_enu_antpos(), others]))
    telescope.Nants, telescope.antenna_numbers = 350, np.arange(350)
    telescope.antenna_names = [f"HH{number}" for number in range(350)]
    for name in ("antenna_diameters", "feed_array", "feed_angle", "mount_type"):
        setattr(telescope, name, np.array(getattr(telescope, name))[np.zeros(350, int)])


@pytest.mark.parametrize(
    "change",
    [
        some_baselines_reversed,
        rows_in_any_order,
        channels_descending,
        two_windows,
        phased_to_a_source,
        tiny_units,
        among_350_positions,
    ],
)
def test_the_same_gains(gains, clean, change):
    data = observation()
    with offline():
        change(data)
    assert_same(gains(data), clean)


def test_int32_with_autos_near_its_top(gains, clean, tmp_path):
    data = observation()
    data.data_array = np.round(data.data_array.astype(complex) * 2**30 / data.data_array.real.max())
    path, integers = tmp_path / "zen.uvh5", np.dtype([("r", "<i4"), ("i", "<i4")])
    data.write_uvh5(str(path), data_write_dtype=integers, run_check=False)
    assert_same(gains(path), clean)


def test_what_a_flagged_sample_holds_has_no_effect(tmp_path, beams):
    found, data = [], observation()
    crosses = (data.ant_1_array != data.ant_2_array)[:, None, None]
    data.flag_array = crosses & (np.random.default_rng(0).random(data.flag_array.shape) < 0.03)
    for value in (None, 1e6, np.nan):
        if value is not None:
            data.data_array[data.flag_array] = value
        (folder := tmp_path / str(value)).mkdir()
        found.append(solve(folder, data, "--beams", beams))
        assert_same(found[-1], found[0], 1e-6)


def test_an_unflagged_nan_and_a_zero_channel_lose_only_themselves(gains, seeded):
    data = observation()
    data.data_array[:, 2] = 0
    data.data_array[data.antpair2ind(4, 9), 5, 0] = np.nan
    cal = gains(data, cal=seed())
    assert (cal.flag_array == (np.arange(8) == 2)[:, None, None]).all()
    rest = [0, 1, 3, 4, 6, 7]
    assert difference(cal.gain_array[:, rest], seeded.gain_array[:, rest]) < SAME
    assert difference(cal.gain_array[:, 5], seeded.gain_array[:, 5]) < 0.01


def test_a_zero_antenna_is_as_if_excluded(gains, tmp_path, beams):
    data = observation()
    data.data_array[(data.ant_1_array == 4) | (data.ant_2_array == 4)] = 0
    cal = gains(data)
    assert ex.flagged(cal) == [4]
    (folder := tmp_path / "excluded").mkdir()
    assert_same(cal, solve(folder, observation(), "--beams", beams, "--ex_ants", 4))


@pytest.mark.parametrize("fault", ["off the lattice", "no redundant baseline"])
def test_an_antenna_that_cannot_be_solved_is_named(tmp_path, capsys, clean, fault):
    data = observation()
    if fault == "off the lattice":
        moves = np.outer(np.arange(19) == 0, [3.1, 2.2, 0])
        place(data.telescope, data.telescope.get_enu_antpos() + moves)
    else:  # it keeps only the longest baseline, to the opposite corner
        data.select(blt_inds=np.flatnonzero(~ex.rows_of(data, 0) | ex.rows_of(data, 18)))
    cal = solve(tmp_path, data, *REDCAL)
    assert ex.flagged(cal) == [0] and not cal.flag_array[1:].any()
    assert any("flagged antennas 0 " in line and fault in line for line in lines(capsys))
    assert_near_truth(cal, clean, factor=2)


def lines(capsys):
    return capsys.readouterr().err.splitlines()


def test_three_antennas_in_a_triangle_are_refused(tmp_path, capsys):
    path = ex.write(
        observation().select(antenna_nums=[0, 1, 4], inplace=False), tmp_path / "x.uvh5"
    )
    assert ex.run(path) == 1
    (line,) = lines(capsys)
    assert "no redundancy" in line


def test_three_antennas_in_a_row_get_equal_baselines(tmp_path):
    data = observation().select(antenna_nums=[0, 1, 2], inplace=False)
    cal = solve(tmp_path, data)
    assert not cal.flag_array.any()
    assert not cal.total_quality_array.any()  # no degree of freedom is left
    with offline():
        data = uvcalibrate(data, cal, inplace=False)
    np.testing.assert_allclose(data.get_data(0, 1), data.get_data(1, 2), rtol=1e-3)


@pytest.mark.parametrize("max_dims", ["2", "none"])
def test_two_disconnected_subarrays(tmp_path, capsys, max_dims):
    layout, axes = hexagon(4), (night_times(2), channels(8, spacing=400e3))
    simulation = simulate_dishes(layout, *axes, errors=PERFECT_DISHES, n_sources=100)
    data, south = to_uvdata(simulation), np.arange(37) < 22
    data.select(blt_inds=np.flatnonzero(south[data.ant_1_array] == south[data.ant_2_array]))
    cal = solve(tmp_path, data, *REDCAL, "--max_dims", max_dims)
    # The phase between the two is one more degeneracy.
    parts = [south, ~south] if max_dims == "none" else [south]
    assert ex.flagged(cal) == np.flatnonzero(~np.any(parts, axis=0)).tolist()
    assert ("not redundant enough" in capsys.readouterr().err) == (max_dims == "2")
    for part in parts:
        assert redundancy_error(layout, ex.gains_of(cal), simulation.truth.gains, part) < 0.02
    assert 0.8 < np.median(cal.total_quality_array) < 1.2


def test_a_turned_feed_on_a_long_cable(gains, clean):
    data, expected = observation(), clean.copy()
    turn = -np.exp(2j * np.pi * 200e-9 * data.freq_array)[:, None]
    data.data_array[data.ant_1_array == 6] *= turn
    data.data_array[data.ant_2_array == 6] *= turn.conj()
    expected.gain_array[6] *= turn[:, None]
    cal = gains(data)
    assert not cal.flag_array.any() and ex.gain_error(cal, expected) < SAME


def test_one_feed_excluded(tmp_path):
    (flags := tmp_path / "flags.yaml").write_text("ex_ants: [[3, Jee]]\n")
    data = ex.write(observation(n_pols=2), tmp_path / "zen.uvh5")
    clean = solve(tmp_path, data, *REDCAL)
    cal = solve(tmp_path, data, *REDCAL, "--a_priori_ex_ants_yaml", flags, "--clobber")
    assert (ex.flagged(cal, 0), ex.flagged(cal, 1)) == ([3], [])
    assert difference(cal.gain_array[..., 1], clean.gain_array[..., 1]) < 1e-5
    assert_near_truth(cal, clean)


def other_orientation(cal):
    cal.telescope.set_feeds_from_x_orientation("north", feeds=["x", "y"])
    cal.jones_array = np.array([-6])  # yy, which is now the east feed


def multiply_convention(cal):
    cal.gain_convention, cal.gain_array = "multiply", 1 / cal.gain_array


def one_time(cal):
    cal.select(times=cal.time_array[:1])


@pytest.mark.parametrize("change", [other_orientation, multiply_convention, one_time])
def test_the_same_gains_from_another_kind_of_seed(gains, seeded, change):
    cal = seed()
    change(cal)
    assert_same(gains(observation(), cal=cal), seeded)


def test_a_seed_of_delays(gains, seeded):
    data, truth = observation(), seed()
    with offline():
        cal = UVCal.initialize_from_uvdata(
            data,
            gain_convention="divide",
            cal_style="redundant",
            cal_type="delay",
            wide_band=True,
            metadata_only=False,
        )
        steps = np.angle(truth.gain_array[:, 1:] / truth.gain_array[:, :-1])
        cal.delay_array = -steps.mean(axis=1, keepdims=True) / (2 * np.pi * 400e3)
    # Delays hold no phase offsets, so the solver has to find those.
    found = gains(data, cal=cal)
    assert not found.flag_array.any() and ex.gain_error(found, seeded) < SAME


def test_a_seed_without_an_orientation_is_refused(tmp_path, capsys):
    cal = seed()
    cal.telescope.feed_array = cal.telescope.feed_angle = cal.telescope.Nfeeds = None
    cal.write_calh5(str(tmp_path / "seed.calh5"), run_check=False)
    data = ex.write(observation(), tmp_path / "zen.uvh5")
    assert ex.run(data, "--cal", tmp_path / "seed.calh5") == 1
    assert "feeds point" in lines(capsys)[-1]


def test_sixty_integrations(tmp_path):
    axes = night_times(60, 59 * 9.663676416 / 3600), channels(2)
    simulation = simulate_dishes(hexagon(2), *axes, errors=PERFECT_DISHES, n_sources=50)
    data = to_uvdata(simulation)
    cal = solve(tmp_path, data, *REDCAL)
    np.testing.assert_allclose(cal.time_array, simulation.times, rtol=0, atol=1e-3 / 86400)
    with offline():
        assert not uvcalibrate(data, cal, inplace=False).flag_array.any()
    truth = ex.gains_of(to_uvcal(simulation))
    assert redundancy_error(hexagon(2), ex.gains_of(cal), truth) < 0.03


@pytest.mark.parametrize(("flag", "n_times"), [("--downsample", 2), ("--upsample", 4)])
def test_baseline_dependent_averaging(gains, clean, flag, n_times):
    kind = {"n_times": 4, "hours": 0.004}
    data, truth = observation(**kind), seed(**kind)
    short = np.linalg.norm(data.uvw_array, axis=1) < 20
    slow, fast = (data.select(blt_inds=np.flatnonzero(m), inplace=False) for m in (short, ~short))
    with offline():
        slow.downsample_in_time(n_times_to_avg=2, allow_drift=True)
        cal = gains(slow.fast_concat(fast, "blt", ignore_name=True, inplace=False), flag)
    assert cal.Ntimes == n_times and not cal.flag_array.any()
    assert_near_truth(cal, clean, truth.select(times=truth.time_array[:n_times], inplace=False), 2)


def test_a_single_integration(gains, clean):
    data, truth = observation(), seed()
    for each in (data, truth):
        each.select(times=truth.time_array[:1])
    cal = gains(data)
    assert not cal.flag_array.any()
    assert_near_truth(cal, clean, truth, 2)


def test_no_autocorrelations(gains, clean, capsys):
    cal = gains(observation().select(ant_str="cross", inplace=False))
    assert "no usable autocorrelations" in capsys.readouterr().err
    assert not cal.flag_array.any()
    assert_near_truth(cal, clean)


@pytest.mark.parametrize("what", ["data", "seed"])
def test_a_fully_flagged_input(gains, capsys, what):
    inputs = {"data": observation(), "seed": seed()}
    inputs[what].flag_array[:] = True
    assert gains(inputs["data"], cal=inputs["seed"]).flag_array.all()
    assert "outputs are fully flagged" in capsys.readouterr().err
