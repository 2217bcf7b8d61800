"""Every visibility file and calfits that hera_cal installs, against pyuvdata's reading."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyuvdata import UVCal

from hera_gencal.errors import GencalError
from hera_gencal.io.guard import offline
from hera_gencal.io.read.data.visibilities import open_visibilities
from hera_gencal.io.read.loading import read_uvcal
from hera_gencal.io.read.seed import read_seed
from tests.io.small_files import HERA_DATA, mixed_layout, read_all, read_back, waterfalls

VISIBILITIES = sorted(
    [*HERA_DATA.rglob("*.uvh5*"), *HERA_DATA.rglob("*.uvfits")]
    + [path.parent for path in HERA_DATA.rglob("visdata")]
)
REFUSED = {
    ".xy.": "no parallel-hand polarization",
    ".yx.": "no parallel-hand polarization",
    "downsample_transpose": "inconsistent header",
}


def test_each_visibility_file_opens_or_is_refused_with_its_cause():
    assert len(VISIBILITIES) > 50
    for path in VISIBILITIES:
        cause = next((cause for mark, cause in REFUSED.items() if mark in path.name), None)
        if cause:
            with pytest.raises(GencalError, match=cause):
                open_visibilities(path)
            continue
        observation = open_visibilities(path)
        for data in observation.read(mixed_layout(observation), observation.pols, [0]).values():
            assert np.isfinite(data.vis).all(), path
            assert (np.isfinite(data.weights) & (data.weights >= 0)).all(), path


@pytest.mark.parametrize(
    "name",
    [
        "zen.2457999.76839.xx.HH.uvA",
        "zen.2458043.12552.xx.HH.uvA.vis.uvfits",
        "zen.2458098.43124.downsample.uvh5",
        "zen.2459122.30030.sum.single_time.uvh5",
        "2459122/zen.2459122.25108.sum.uvh5",
        "test_input/zen.2458098.45361.HH.uvh5_downselected",
    ],
)
def test_real_data_equal_pyuvdata(name):
    observation = open_visibilities(HERA_DATA / name)
    layout = mixed_layout(observation)
    uv = read_back(HERA_DATA / name, file_type="uvh5" if "uvh5" in name else None)
    if name.endswith("uvfits"):
        with offline():
            uv.unproject_phase()
    for pol, data in observation.read(layout, observation.pols).items():
        vis, flags, nsamples = (
            waterfalls(getter, layout, pol)
            for getter in (uv.get_data, uv.get_flags, uv.get_nsamples)
        )
        usable = ~flags & (nsamples > 0) & (vis != 0)
        assert usable.mean() > 0.5
        assert_array_equal(data.weights > 0, usable)
        assert_allclose(data.vis[usable], vis[usable], rtol=1e-6)


def test_a_file_with_its_polarization_axis_first_equals_its_twin():
    name = "zen.2458116.61019.xx.HH.XRS_downselected.uvh5"
    assert_array_equal(read_all(HERA_DATA / f"{name}_poltranspose"), read_all(HERA_DATA / name))


def test_each_calfits_gives_the_gains_of_pyuvdata():
    paths = sorted(HERA_DATA.rglob("*.calfits*"))
    assert len(paths) > 15
    for path in paths:
        cal, expected = read_uvcal(path, with_lsts=False), read_uvcal(path)
        assert_array_equal(cal.gain_array, expected.gain_array)
        assert (cal.lst_array, cal.lst_range) == (None, None)
        assert expected.lst_array is not None or expected.lst_range is not None


@pytest.mark.parametrize(
    ("data", "seed"),
    [
        (
            "zen.2458098.43124.downsample.uvh5",
            "test_input/zen.2458098.43124.downsample.omni.calfits",
        ),
        (
            "test_input/zen.2458098.45361.HH.uvh5_downselected",
            "test_input/zen.2458098.45361.HH.omni.calfits_downselected",
        ),
    ],
)
def test_real_omnical_seeds(data, seed):
    observation = open_visibilities(HERA_DATA / data)
    found = read_seed(HERA_DATA / seed, observation, observation.antennas)
    cal = read_back(HERA_DATA / seed, UVCal, file_type="calfits")
    for pol in ("ee", "nn"):
        gains, flags = (
            np.array([getter(int(n), f"J{pol}").T for n in observation.antennas])
            for getter in (cal.get_gains, cal.get_flags)
        )
        assert_array_equal(found.flags[pol], flags)
        assert_array_equal(found.gains[pol][~flags], gains[~flags])
        assert not flags.all()
