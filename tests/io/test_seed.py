import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from pyuvdata.utils import uvcalibrate

from hera_gencal.errors import GencalError
from hera_gencal.io.guard import offline
from hera_gencal.io.read.data.visibilities import open_visibilities
from hera_gencal.io.read.seed import read_seed
from tests.io.small_files import make_uvcal, make_uvdata


@pytest.fixture
def cal():
    return make_uvcal(make_uvdata())


def seed_of(sources, uv=None, **options):
    observation = open_visibilities(make_uvdata() if uv is None else uv)
    return read_seed(sources, observation, observation.antennas, **options)


def gains_of(cal, pol):
    return np.array([cal.get_gains(int(n), f"J{pol}").T for n in np.sort(cal.ant_array)])


def assert_same_gains(seed, cal):
    for pol in ("ee", "nn"):
        assert_allclose(seed.gains[pol], gains_of(cal, pol), rtol=1e-10)
        assert not seed.flags[pol].any()


def saved(cal, path, kind="calfits"):
    with offline():
        getattr(cal, f"write_{kind}")(str(path))
    return path


@pytest.mark.parametrize("kind", ["calfits", "calh5"])
def test_files_are_known_by_content_and_keep_their_scale_and_flags(cal, tmp_path, kind):
    cal.gain_scale, cal.pol_convention = "Jy", "avg"
    cal.flag_array[2, 5, 1, 0] = True
    seed = seed_of(saved(cal, tmp_path / "seed", kind))
    assert (seed.gain_scale, seed.pol_convention) == ("Jy", "avg")
    assert np.argwhere(seed.flags["ee"]).tolist() == [[2, 1, 5]]
    assert_allclose(seed.gains["nn"], gains_of(cal, "nn"))


def test_the_multiply_convention(cal):
    other = cal.copy()
    other.gain_convention, other.gain_array = "multiply", 1 / cal.gain_array
    assert_same_gains(seed_of(other), cal)


def test_axes_in_any_order(cal):
    other = cal.copy()
    with offline():
        other.reorder_antennas("-number")
        other.reorder_freqs(channel_order="-freq")
        other.reorder_times("-time")
        other.reorder_jones([1, 0])
    assert_same_gains(seed_of(other), cal)


def test_delays(tmp_path):
    uv = make_uvdata()
    cal = make_uvcal(uv, cal_type="delay", wide_band=True)
    seed = seed_of(saved(cal, tmp_path / "delays.calfits"))
    with offline():
        cal.convert_to_gain(freq_array=uv.freq_array, channel_width=uv.channel_width)
    assert_same_gains(seed, cal)


def test_one_time_serves_the_whole_file(cal, tmp_path):
    cal.select(times=cal.time_array[:1])
    seed = seed_of(saved(cal, tmp_path / "one.calfits"))
    assert_allclose(seed.gains["ee"], gains_of(cal, "ee").repeat(3, axis=1))


def test_feeds_are_matched_by_where_they_point(tmp_path):
    cal = make_uvcal(make_uvdata(x_orientation="north"))
    seed = seed_of(saved(cal, tmp_path / "north.calfits"))
    assert_same_gains(seed, cal)
    assert_allclose(seed.gains["ee"], cal.gain_array[..., 1].swapaxes(1, 2))


def test_a_seed_without_an_orientation_is_refused(cal):
    cal.telescope.feed_array = cal.telescope.feed_angle = None
    with pytest.raises(GencalError, match="where its x feeds point"):
        seed_of(cal)


def test_a_calfits_without_an_orientation_is_refused(cal, tmp_path):
    with fits.open(saved(cal, tmp_path / "x.calfits")) as hdus:
        kept = [column for column in hdus[1].columns if not column.name.startswith("POL")]
        hdus[1] = fits.BinTableHDU.from_columns(kept, name="ANTENNAS")
        hdus.writeto(tmp_path / "bare.calfits")
    with pytest.raises(GencalError, match="where its x feeds point"):
        seed_of(tmp_path / "bare.calfits")


def test_data_without_an_orientation_are_matched_by_label(caplog):
    uv = make_uvdata(x_orientation="north")
    cal = make_uvcal(uv)
    uv.telescope.feed_array = uv.telescope.feed_angle = None
    assert_allclose(seed_of(cal, uv).gains["ee"], cal.gain_array[..., 0].swapaxes(1, 2))
    assert "taking them to be east" in caplog.text


def test_several_files_share_out_polarizations_and_times(cal):
    parts = [
        cal.select(jones=[jones], times=times, inplace=False)
        for jones in (-5, -6)
        for times in (cal.time_array[:1], cal.time_array[1:])
    ]
    assert_same_gains(seed_of(parts), cal)
    assert_same_gains(seed_of(parts[::-1]), cal)


def test_unusable_gains_and_absent_antennas_are_one_and_flagged(cal, caplog):
    cal.gain_array[0, :3, 0, 0] = np.nan, 0, np.inf
    cal.select(antenna_nums=cal.ant_array[cal.ant_array != 300], run_check=False)
    seed = seed_of(cal)
    expected = np.zeros((7, 3, 12), bool)
    expected[0, 0, :3] = expected[6] = True
    assert_array_equal(seed.flags["ee"], expected)
    assert_array_equal(seed.gains["ee"] == 1, expected)
    assert "no gains for antennas [300]" in caplog.text


def test_a_fully_flagged_placeholder_is_read(cal):
    cal.flag_array[:], cal.gain_array[:] = True, 0
    assert all(flags.all() for flags in seed_of(cal).flags.values())


def test_a_reference_from_another_night_is_averaged_over_its_unflagged_times(cal):
    cal.time_array += 5
    cal.gain_array[:, :, 1] = 3 * cal.gain_array[:, :, 0]
    cal.flag_array[:, :, 2] = True
    assert_allclose(seed_of(cal, any_time=True).gains["nn"], 2 * gains_of(cal, "nn")[:, :1])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda cal: setattr(cal, "time_array", cal.time_array + 1), "lacks 3 of the 3 times"),
        (lambda cal: cal.select(freq_chans=np.arange(8)), "lacks 4 of the 12 frequencies"),
        (lambda cal: cal.select(jones=[-5]), "no gains for nn, only for ee"),
        (lambda cal: cal.select(antenna_nums=[3, 7]), "no gains for antennas"),
        (lambda cal: setattr(cal.telescope, "name", "MWA"), "for telescope 'MWA'"),
    ],
)
def test_a_seed_that_does_not_match(cal, change, cause):
    change(cal)
    with pytest.raises(GencalError, match=f"does not match.*{cause}"):
        seed_of(cal)


def with_ranges(cal, ranges):
    cal.time_range, cal.time_array, cal.lst_array = np.array(ranges), None, None
    cal.set_lsts_from_time_array()


def unequal_ranges(uv):
    cal, (a, b, c), second = make_uvcal(uv), np.unique(uv.time_array), 1 / 86400
    with_ranges(cal, [[a - 1, b + second], [c - second, c + second], [c + 1, c + 2]])
    return cal


def touching_ranges(uv):
    cal, (a, b, c) = make_uvcal(uv), np.unique(uv.time_array)
    with_ranges(cal, [[a - 1, a], [a, b], [b, c]])
    return cal


def renumbered(uv):
    cal = make_uvcal(uv)
    cal.telescope.antenna_numbers = np.roll(cal.telescope.antenna_numbers, 1)
    cal.ant_array = cal.telescope.antenna_numbers[:7]
    return cal


def overlapping_windows(uv):
    uv.spw_array, uv.Nspws, uv.flex_spw_id_array = np.array([4, 2]), 2, np.repeat([4, 2], 6)
    cal = make_uvcal(uv, wide_band=True)
    cal.freq_range = np.array([[100e6, 200e6], [140e6, 160e6]])
    return cal


@pytest.mark.parametrize("make", [unequal_ranges, touching_ranges, renumbered, overlapping_windows])
def test_gains_are_matched_as_uvcalibrate_matches_them(make):
    uv = make_uvdata()
    with offline():
        cal = make(uv)
        applied = uvcalibrate(uv, cal, inplace=False)
    gains = dict(zip(np.sort(uv.get_ants()), seed_of(cal, uv).gains["ee"], strict=True))
    for i, j in uv.get_antpairs():
        ours = uv.get_data(i, j, "ee") / (gains[i] * gains[j].conj())
        assert_allclose(ours, applied.get_data(i, j, "ee"), rtol=1e-5)


def test_ambiguous_seeds_are_refused(cal):
    uv, (a, b, c) = make_uvdata(), cal.time_array
    with offline():
        with_ranges(cal, [[a, c], [b, c], [c, c + 1]])
        windows = overlapping_windows(uv)
    with pytest.raises(GencalError, match="ranges that overlap"):
        seed_of(cal)
    with pytest.raises(GencalError, match="several windows cover"):
        seed_of(windows)


def test_made_up_names_leave_the_numbers_to_decide(cal):
    cal.telescope.antenna_names = [f"ant{n}" for n in cal.telescope.antenna_numbers]
    assert_same_gains(seed_of(cal), cal)


def test_seeds_of_different_scales_are_refused(cal):
    parts = [cal.select(jones=[jones], inplace=False) for jones in (-5, -6)]
    parts[0].gain_scale = "Jy"
    with pytest.raises(GencalError, match="differ in gain_scale"):
        seed_of(parts)
