import numpy as np
import pytest
from numpy.testing import assert_allclose

from hera_gencal.arrays import SPEED_OF_LIGHT
from hera_gencal.errors import GencalError
from hera_gencal.io.guard import offline
from hera_gencal.io.read.data.visibilities import open_visibilities
from tests.io.small_files import HERA_DATA, SECONDS, make_uvdata, mixed_layout, read_all, write


@pytest.fixture(scope="module")
def files():
    """Eight times with steady autos, and the same with antenna 3's baselines averaged by four."""
    uv = make_uvdata(n_times=8)
    uv.data_array[uv.ant_1_array == uv.ant_2_array] = 70
    uv.nsample_array[:] = 1
    slow = uv.select(bls=[pair for pair in uv.get_antpairs() if 3 in pair], inplace=False)
    fast = uv.select(bls=[pair for pair in uv.get_antpairs() if 3 not in pair], inplace=False)
    with offline():
        slow.downsample_in_time(n_times_to_avg=4, allow_drift=True)
        return uv, slow.fast_concat(fast, "blt", ignore_name=True, inplace=False)


def test_downsampling_averages_to_the_longest_cadence(files, tmp_path):
    vis, weights = (array.reshape(2, 21, 2, 4, 12) for array in read_all(files[0]))
    path = write(files[1], tmp_path / "bda.uvh5")
    found = read_all(path)
    assert_allclose(found[0], vis.mean(axis=3), atol=1e-6)
    assert_allclose(found[1], weights.sum(axis=3), rtol=1e-6)
    assert_allclose(open_visibilities(path).integration_times, [4 * SECONDS] * 2)


def test_upsampling_shares_a_long_integration_among_its_times(files):
    vis, weights = read_all(files[0])
    observation = open_visibilities(files[1], upsample=True)
    layout = mixed_layout(observation)
    slow = (layout.ant1 == 0) | (layout.ant2 == 0)
    vis[:, slow] = vis[:, slow].reshape(2, -1, 2, 4, 12).mean(axis=3).repeat(4, axis=2)
    found = read_all(files[1], upsample=True)
    assert_allclose(found[0], vis, atol=1e-6)
    assert_allclose(found[1], weights, rtol=1e-6)
    assert_allclose(observation.times, np.unique(files[0].time_array), rtol=0, atol=1e-8)


def test_both_directions_at_once_are_refused(files):
    with pytest.raises(GencalError, match="one of --upsample and --downsample"):
        open_visibilities(files[1], upsample=True, downsample=True)


def test_a_real_averaged_file_agrees_with_the_integration_it_was_made_from():
    averaged = open_visibilities(
        HERA_DATA / "zen.2459122.30030.sum.bda.downsampled.uvh5", upsample=True
    )
    single = open_visibilities(HERA_DATA / "zen.2459122.30030.sum.single_time.uvh5")
    layout, samples = mixed_layout(single), averaged.samples
    pair = samples.grid.find(layout.antennas[layout.ant1], layout.antennas[layout.ant2])
    untouched = samples.header.durations[samples.grid.rows[pair, 0, 0]] < 10
    assert untouched.sum() > 30
    found, expected = (o.read(layout, ["ee"], [0])["ee"].vis for o in (averaged, single))
    # The pyuvdata of its day left the antennas' heights out when it phased this file.
    rise = single.positions[layout.ant2, 2] - single.positions[layout.ant1, 2]
    expected *= np.exp(2j * np.pi * np.outer(rise, single.freqs) / SPEED_OF_LIGHT)[:, None]
    assert_allclose(found[untouched], expected[untouched], rtol=1e-3)
