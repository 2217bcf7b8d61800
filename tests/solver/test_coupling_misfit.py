"""The weights that keep crosstalk from passing for coupling."""

import numpy as np
import pytest

from hera_gencal.instrument.covariance import ResidualCovariance, steady_courses
from tests.solver.test_coupling_law import normal

FREQS, N_BASELINES = np.linspace(150e6, 180e6, 16), 400


@pytest.mark.parametrize("n_times", [1, 2, 3, 8])
@pytest.mark.parametrize("follows_the_autos", [False, True])
def test_an_offset_is_whitened_though_the_weights_change_in_time(n_times, follows_the_autos):
    rng, shape = np.random.default_rng(0), (len(FREQS), N_BASELINES, n_times)
    roots = np.broadcast_to(np.geomspace(1, 3, n_times), shape)
    offsets = 30 * np.exp(2j * np.pi * FREQS * 200e-9)[:, None] * normal(rng, N_BASELINES)
    residual = normal(rng, *shape) + offsets[..., None] * (1 if follows_the_autos else roots)
    residual = residual.astype(np.complex64)
    misfit = ResidualCovariance.white([slice(None)], FREQS, steady_courses(roots))
    for _ in range(5):
        misfit = misfit.updated(residual)
    white = misfit.whiten(residual)
    # No pattern in time and frequency may stand out.
    samples = white.transpose(0, 2, 1).reshape(-1, N_BASELINES)
    variances = np.linalg.eigvalsh(samples @ samples.conj().T / N_BASELINES)
    # A copy of the autocorrelations lies along two courses, which are whitened one by one.
    scatter = (1 + np.sqrt(len(samples) / N_BASELINES)) ** 2
    assert variances.max() < 1.2 * max(scatter, 2 * follows_the_autos)
    assert variances.mean() == pytest.approx(1, abs=0.1)
    twice = misfit.whiten(residual, 2)
    np.testing.assert_allclose(twice, misfit.whiten(white), atol=2e-3 * np.abs(twice).max())
