import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hera_gencal.io.read.data import noise
from hera_gencal.io.read.data.visibilities import open_visibilities
from tests.io.small_files import SECONDS, WIDTH, make_uvdata, mixed_layout, read_all


def noisy_sky(n_times, n_freqs):
    """Bright delayed fringes, with noise that follows the autocorrelations."""
    uv, rng = make_uvdata(n_times, n_freqs), np.random.default_rng(5)
    level, band = rng.uniform(1, 8, 301), np.linspace(1, 3, n_freqs)[:, None]
    power = np.sqrt(level[uv.ant_1_array] * level[uv.ant_2_array])[:, None, None] * band
    sigma = power / np.sqrt(uv.nsample_array * SECONDS * WIDTH)
    delay = 1e-9 * (uv.ant_1_array - uv.ant_2_array)
    fringes = np.exp(2j * np.pi * np.outer(delay, uv.freq_array))[:, :, None]
    draws = rng.normal(size=sigma.shape) + 1j * rng.normal(size=sigma.shape)
    cross = (uv.ant_1_array != uv.ant_2_array)[:, None, None]
    uv.data_array = np.where(cross, 0.05 * power * fringes + sigma * draws / np.sqrt(2), power)
    return uv


@pytest.mark.parametrize("n_times", [1, 3])
def test_without_autocorrelations_the_noise_is_estimated_and_the_user_told(n_times, caplog):
    uv = noisy_sky(n_times, 256)
    _, expected = read_all(uv)
    assert not caplog.records
    uv.select(ant_str="cross")
    ratio = read_all(uv)[1] / expected
    assert np.median(ratio) == pytest.approx(1, abs=0.1)
    assert np.std(np.log(ratio)) < 0.25
    assert caplog.text.count("no usable autocorrelations") == 1


@pytest.mark.parametrize("n_freqs", [1, 2, 3])
@pytest.mark.parametrize("n_times", [1, 3])
def test_the_narrowest_files_without_autocorrelations_get_finite_weights(n_times, n_freqs):
    uv = noisy_sky(n_times, 256)
    uv.select(ant_str="cross", freq_chans=np.arange(n_freqs))
    weights = read_all(uv)[1]
    assert ((weights > 0) & np.isfinite(weights)).all()


def test_a_bad_autocorrelation_is_bridged():
    uv = noisy_sky(1, 256)
    _, expected = read_all(uv)
    row = uv.antpair2ind(11, 11)
    uv.data_array[row, 20], uv.flag_array[row, 20] = 1e6, True
    uv.data_array[row, 40] = np.nan
    assert_allclose(read_all(uv)[1], expected, rtol=1e-10)
    observation = open_visibilities(uv)
    autos = observation.read_autos(mixed_layout(observation), "ee")
    assert np.argwhere(autos == 0).tolist() == [[2, 0, 20], [2, 0, 40]]


def test_weights_do_not_depend_on_batches_or_on_the_cache(monkeypatch):
    uv = make_uvdata(n_times=5, n_freqs=70)
    _, expected = read_all(uv)
    monkeypatch.setattr(noise, "BATCH_SAMPLES", 2000)
    monkeypatch.setattr(noise, "CACHE_BYTES", 1)
    assert_array_equal(read_all(uv)[1], expected)
