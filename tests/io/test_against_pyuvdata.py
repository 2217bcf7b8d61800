"""Our UVH5 reader gives what `UVData.read` gives."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyuvdata.utils import uvcalibrate

from hera_gencal import calibrate
from hera_gencal.errors import GencalError
from hera_gencal.io.guard import offline
from hera_gencal.io.read.data.visibilities import open_visibilities
from tests.io.small_files import HERA_DATA, mixed_layout, read_back, write
from tests.pipeline import examples as ex

INSTALLED = sorted(path for path in HERA_DATA.rglob("*uvh5*") if path.is_file())


def assert_read_alike(path):
    """Compares each row of pyuvdata's with our reading of it, and returns pyuvdata's object."""
    uv, ours = read_back(path, file_type="uvh5"), open_visibilities(path, upsample=True)
    flat = uv.copy()
    if any(centre["cat_type"] != "unprojected" for centre in uv.phase_center_catalog.values()):
        with offline():
            flat.unproject_phase()
    order = np.argsort(uv.freq_array)
    assert_array_equal(ours.freqs, uv.freq_array[order])
    assert_array_equal(ours.samples.header.windows, uv.flex_spw_id_array)
    assert ours.x_orientation == uv.telescope.get_x_orientation_from_feeds()
    layout = mixed_layout(ours)
    pairs = zip(layout.antennas[layout.ant1], layout.antennas[layout.ant2], strict=True)
    place = {pair: k for k, pair in enumerate(pairs)}
    rows = np.flatnonzero(uv.ant_1_array != uv.ant_2_array)
    stored = list(zip(uv.ant_1_array[rows], uv.ant_2_array[rows], strict=True))
    baseline = [place.get(pair, place.get(pair[::-1])) for pair in stored]
    swapped = np.array([pair not in place for pair in stored])[:, None]
    time = np.abs(uv.time_array[rows, None] - ours.times).argmin(axis=1)
    for pol, data in ours.read(layout, ours.pols).items():
        where = np.ix_(rows, order, [list(uv.polarization_array).index(ours.pol_numbers[pol])])
        vis = flat.data_array[where][..., 0]
        usable = (~uv.flag_array[where] & (uv.nsample_array[where] > 0))[..., 0]
        usable &= np.isfinite(vis) & (vis != 0)
        assert_array_equal(data.weights[baseline, time] > 0, usable)
        expected = np.where(swapped, vis.conj(), vis)
        assert_allclose(data.vis[baseline, time][usable], expected[usable], rtol=1e-4)
    return uv


@pytest.mark.parametrize("path", INSTALLED, ids=lambda path: path.name)
def test_hera_cals_files(path):
    try:
        assert_read_alike(path)
    except GencalError as error:
        assert "no parallel-hand" in str(error) or "only autocorrelations" in str(error)
    except (IndexError, ValueError):  # pyuvdata cannot read polarization before frequency
        assert "transpose" in path.name


def replace(group, key, values):
    del group[key]
    group[key] = values


def make_old(file, window_axis):
    """The header of UVH5 0.1, or with one window but no axis for it, of 1.0."""
    header = file["Header"]
    centre = next(iter(header["phase_center_catalog"].values()))
    phased = centre["cat_type"][()] != b"unprojected"
    header["phase_type"] = np.bytes_("phased" if phased else "drift")
    header["object_name"] = np.bytes_("field")
    if phased:
        header["phase_center_ra"] = centre["cat_lon"][()]
        header["phase_center_dec"] = centre["cat_lat"][()]
        header["phase_center_epoch"], header["phase_center_frame"] = 2000.0, np.bytes_("icrs")
    for key in "catalog", "id_array", "app_ra", "app_dec", "frame_pa":
        del header[f"phase_center_{key}"]
    for key in "Nphase", "flex_spw_id_array", "feed_array", "feed_angle", "Nfeeds", "mount_type":
        del header[key]
    header["x_orientation"] = np.bytes_("north")
    replace(header, "version", np.bytes_("0.1" if window_axis else "1.0"))
    replace(header, "spw_array", [3])
    if window_axis:
        replace(header, "freq_array", header["freq_array"][()][None])
        replace(header, "channel_width", header["channel_width"][0])
        for key in list(file["Data"]):
            replace(file["Data"], key, file["Data"][key][()][:, None])


@pytest.mark.parametrize("seed", range(12))
def test_varied_headers_are_read_alike_and_calibrated(tmp_path, seed):
    rng, uv = np.random.default_rng(seed), ex.uvdata(n_freqs=8)
    reverse, phased, age = seed % 2, seed // 2 % 2, seed // 4
    with offline():
        if rng.random() < 0.5:
            uv.conjugate_bls(np.flatnonzero(uv.ant_1_array % 3 == 0))
        if rng.random() < 0.5:
            uv.reorder_blts("baseline")
        if rng.random() < 0.5:
            uv.reorder_freqs(channel_order="-freq")
        if rng.random() < 0.5:
            uv.reorder_pols([1, 0])
        if phased:
            uv.phase(ra=uv.lst_array[0] + 0.1, dec=-0.4, cat_name="field")
    uv.flag_array |= rng.random(uv.flag_array.shape) < 0.01
    if reverse:
        uv.uvw_array, uv.data_array = -uv.uvw_array, uv.data_array.conj()
    path = write(uv, tmp_path / "varied.uvh5")
    if age:
        with h5py.File(path, "r+") as file:
            make_old(file, window_axis=age == 2)
    theirs = assert_read_alike(path)
    with offline():
        uvcalibrate(theirs, calibrate(path, model="redcal", threads=1).cal)
        if phased:
            theirs.unproject_phase()
    layout = ex.LAYOUT
    pairs = layout.antennas[[layout.ant1, layout.ant2]].T[layout.group == 0]
    for pol in ("ee", "nn"):
        group = np.ma.array(
            [theirs.get_data(i, j, pol) for i, j in pairs],
            mask=[theirs.get_flags(i, j, pol) for i, j in pairs],
        )
        assert group.std(axis=0).mean() < 0.03 * np.abs(group).mean()


def test_a_reversed_file_that_pyuvdata_loads_for_us(tmp_path):
    uv = ex.uvdata(n_freqs=8)
    with offline():
        uv.convert_to_flex_pol()
    uv.uvw_array, uv.data_array = -uv.uvw_array, uv.data_array.conj()
    assert_read_alike(write(uv, tmp_path / "flex.uvh5"))
