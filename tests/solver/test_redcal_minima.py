"""Redcal finds the true gains from poor starts, and where much of the signal is not redundant."""

import numpy as np
import pytest

from hera_gencal.calibration.gains import solve_gains
from tests.solver.redundant_arrays import hexagon, observe, redundancy_error

LAYOUT, FREQS = hexagon(4), np.linspace(150e6, 152e6, 16)


@pytest.mark.parametrize("seed", range(4))
def test_a_start_that_is_far_off_is_forgotten(seed):
    data, truth = observe(LAYOUT, FREQS, n_times=1, seed=seed)
    sizes, phases = np.random.default_rng(seed + 10).normal(size=(2, *truth.shape))
    start = truth * np.exp(0.7 * sizes + 0.45j * phases)
    found = solve_gains(data, LAYOUT, start)
    assert redundancy_error(LAYOUT, found.gains, truth) < 0.01 and found.converged.all()


@pytest.mark.parametrize("factor", [0.05, 3, 10])
def test_a_true_spike_in_a_gain_stays(factor):
    data, start = observe(LAYOUT, FREQS, n_times=1)
    spike = np.ones(start.shape)
    spike[5, 0, 7] = factor
    data.vis[:] *= spike[LAYOUT.ant1] * spike[LAYOUT.ant2]
    data.weights[:] /= (spike[LAYOUT.ant1] * spike[LAYOUT.ant2]) ** 2
    gains = solve_gains(data, LAYOUT, start).gains
    assert redundancy_error(LAYOUT, gains[..., 7:8], (start * spike)[..., 7:8]) < 0.01


def test_no_gain_runs_away_under_crosstalk():
    layout, rng = hexagon(3), np.random.default_rng(1)
    data, truth = observe(layout, np.linspace(150e6, 152e6, 64), n_times=1)
    crosstalk = rng.normal(size=(*data.vis.shape, 2)).view(complex)[..., 0] / np.sqrt(2)
    crosstalk *= rng.lognormal(0, 0.8, (layout.n_baselines, 1, 1))
    data.vis[:] += 0.7 * crosstalk * np.abs(truth[layout.ant1] * truth[layout.ant2])
    found = solve_gains(data, layout, truth)
    assert np.abs(found.gains / truth).max() < 3 and found.converged.all()
