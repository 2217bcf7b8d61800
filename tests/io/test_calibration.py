import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyuvdata import UVCal
from pyuvdata.utils import uvcalibrate

from hera_gencal.io.guard import offline
from hera_gencal.io.read.data.visibilities import open_visibilities
from hera_gencal.io.write.calibration import (
    DRIFTING,
    build_uvcal,
    calfits_obstacle,
    write_calibration,
)
from tests.io.small_files import (
    HERA_DATA,
    make_uvdata,
    mixed_layout,
    random_gains,
    read_back,
    waterfalls,
)


def written(source, folder, **options):
    """The observation, random gains for it, and the file that holds them."""
    observation = open_visibilities(source)
    solutions = random_gains(observation)
    calh5 = calfits_obstacle(observation) is not None
    path = folder / ("x.calh5" if calh5 else "x.calfits")
    cal = build_uvcal(observation, observation.antennas, solutions, **options)
    with offline():
        cal.check()
    write_calibration(cal, path, calh5=calh5)
    return observation, solutions, path


def assert_calibrates(uv, observation, solutions, path):
    """pyuvdata, applying the file, divides the data by our gains."""
    layout = mixed_layout(observation)
    with offline():
        calibrated = uvcalibrate(uv, read_back(path, UVCal), inplace=False)
    stored = np.searchsorted(observation.freqs, uv.freq_array)
    for pol, solution in solutions.items():
        gains, solved = (array[:, :, stored] for array in solution[:2])
        raw, flags = (waterfalls(getter, layout, pol) for getter in (uv.get_data, uv.get_flags))
        good = solved[layout.ant1] & solved[layout.ant2] & ~flags
        expected = raw / (gains[layout.ant1] * gains[layout.ant2].conj())
        assert_array_equal(waterfalls(calibrated.get_flags, layout, pol), ~good)
        assert_allclose(waterfalls(calibrated.get_data, layout, pol)[good], expected[good], 1e-5)


@pytest.mark.parametrize("x_orientation", ["east", "north"])
def test_pyuvdata_and_hera_cal_read_the_calfits(tmp_path, x_orientation):
    from hera_cal.io import HERACal

    observation, solutions, path = written(
        make_uvdata(x_orientation=x_orientation),
        tmp_path,
        history="From café.uvh5",
        gain_scale="Jy",
        pol_convention="avg",
    )
    cal = read_back(path, UVCal)
    assert (cal.gain_convention, cal.gain_scale, cal.pol_convention) == ("divide", "Jy", "avg")
    assert "From caf\\xe9.uvh5" in cal.history
    with offline():
        gains, flags, quality, total = HERACal(str(path)).read()
    for pol, ours in solutions.items():
        keys = [(number, f"J{pol}") for number in observation.antennas]
        assert_array_equal([gains[key] for key in keys], np.where(ours.solved, ours.gains, 1))
        assert_array_equal([flags[key] for key in keys], ~ours.solved)
        assert_array_equal([quality[key] for key in keys], ours.antenna_chisq * ours.solved)
        assert_array_equal(total[f"J{pol}"], ours.chisq)


@pytest.mark.parametrize("shape", [(1, 1), (1, 12), (60, 12)])
def test_uvcalibrate_takes_the_calfits(tmp_path, shape):
    uv = make_uvdata(*shape)
    uv.integration_time *= 1.0005  # close enough that pyuvdata would take it for the time step
    observation, solutions, path = written(uv, tmp_path)
    assert path.suffix == ".calfits"
    assert_calibrates(uv, observation, solutions, path)


@pytest.mark.parametrize(
    "name",
    [
        "zen.2458043.12552.xx.HH.uvA",
        "zen.2458098.43124.subband.uvh5",
        "zen.2459122.30030.sum.single_time.uvh5",
    ],
)
def test_uvcalibrate_takes_the_calfits_of_real_files(tmp_path, name):
    assert_calibrates(read_back(HERA_DATA / name), *written(HERA_DATA / name, tmp_path))


def split(uv):
    uv.flex_spw_id_array = np.repeat([0, 1], 6)
    uv.spw_array, uv.Nspws = np.arange(2), 2


def interleave(uv):
    split(uv)
    uv.freq_array[6:] -= 5.5 * uv.channel_width[0]


def renumber(uv):
    uv.flex_spw_id_array, uv.spw_array = np.full(12, 3), np.array([3])


def accent(uv):
    uv.telescope.antenna_names = [f"\u00e9{n}" for n in uv.telescope.antenna_numbers]


def pad(uv):
    forms = ["{:<8}", "{:>8}", "{:<20}", "{} "]
    uv.telescope.antenna_names = [forms[n % 4].format(n) for n in uv.telescope.antenna_numbers]


def rename(uv):
    uv.telescope.antenna_names = [f"a-long-name-{n}" for n in uv.telescope.antenna_numbers]


@pytest.mark.parametrize(
    ("change", "obstacle"),
    [
        (split, "it has several spectral windows"),
        (interleave, "it has several spectral windows"),
        (renumber, None),
        (lambda uv: uv.reorder_freqs(channel_order="-freq"), None),
        (lambda uv: uv.reorder_blts("baseline"), None),
        (lambda uv: uv.select(freq_chans=[0, 1, 5]), "its channels are not evenly spaced"),
        (
            lambda uv: uv.select(times=np.unique(uv.time_array)[[0, 1, 4]]),
            "its times are not evenly spaced",
        ),
        (lambda uv: uv.select(times=np.unique(uv.time_array)[::2], freq_chans=[0, 4, 8]), None),
        (rename, None),
        (pad, None),
        (lambda uv: setattr(uv.telescope, "name", "R\u00e9seau"), None),
        (accent, "its antenna names are not plain ASCII"),
    ],
)
def test_calh5_takes_over_only_where_calfits_cannot_serve(tmp_path, change, obstacle):
    uv = make_uvdata(n_times=5)
    with offline():
        change(uv)
    observation, solutions, path = written(uv, tmp_path)
    assert calfits_obstacle(observation) == obstacle
    assert_calibrates(uv, observation, solutions, path)


@pytest.mark.parametrize(("n_times", "obstacle"), [(30, None), (60, DRIFTING)])
def test_a_cadence_that_changes_by_a_fraction_of_a_millisecond(tmp_path, n_times, obstacle):
    uv = make_uvdata(n_times, 2)
    index = np.unique(uv.time_array, return_inverse=True)[1]
    uv.time_array += np.maximum(index - n_times // 2, 0) * 2e-4 / 86400
    with offline():
        uv.set_lsts_from_time_array()
    observation, solutions, path = written(uv, tmp_path)
    assert calfits_obstacle(observation) == obstacle
    assert_calibrates(uv, observation, solutions, path)


def test_rows_out_of_time_order_get_a_warning(tmp_path, caplog):
    uv = make_uvdata()
    written(uv, tmp_path)
    assert not caplog.records
    uv.reorder_blts(np.arange(uv.Nblts)[::-1])
    written(uv, tmp_path)
    assert "not in time order" in caplog.text


def test_antennas_left_out_and_gains_that_are_not_finite_are_one_and_flagged():
    observation = open_visibilities(make_uvdata())
    gains, solved, quality, chisq = random_gains(observation)["ee"]
    gains[1], quality[2], chisq[0], solved[:] = np.nan, np.nan, np.inf, True
    cal = build_uvcal(
        observation, observation.antennas[1:], {"ee": (gains[1:], solved[1:], quality[1:], chisq)}
    )
    assert cal.flag_array.all(axis=(1, 2, 3)).tolist() == [True] * 2 + [False] * 5
    assert (cal.gain_array[:2] == 1).all()
    assert np.isfinite(cal.quality_array).all()
    assert np.isfinite(cal.total_quality_array).all()
