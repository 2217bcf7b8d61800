from dataclasses import replace

import numpy as np
import pytest

from hera_gencal.errors import GencalError
from hera_gencal.paper.paper import solve_paper
from hera_gencal.simulate.arrays import hera, hexagon, square
from hera_gencal.simulate.observation import channels, night_times
from hera_gencal.simulate.paper import STRONG, WEAK, simulate_paper


def simulate(layout, n_freqs=1, **keywords):
    return simulate_paper(layout, night_times(1), channels(n_freqs), **keywords)


def solve(sim, data=None, start=None, **keywords):
    start = np.ones_like(sim.truth.gains) if start is None else start
    pixels = sim.truth.pixels
    return solve_paper(
        data or sim.data, sim.layout, start, pixels.order, pixels.fiducial, **keywords
    )


def relative(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("layout", "order"),
    [(square(6), 0), (square(6), 1), (hexagon(4), 1), (hexagon(3), 2), (hera(37), 1)],
)
def test_true_beams_and_gains_fit_noiseless_data_to_rounding(layout, order):
    sim = simulate(layout, snr=np.inf, error=STRONG, order=order)
    data = replace(sim.data, weights=sim.data.weights * 1e8)
    fit = solve(sim, data, sim.truth.gains, fixed_beams=sim.truth.pixels.beams, max_iterations=1)
    assert relative(fit.model, sim.truth.vis) < 1e-6


@pytest.mark.parametrize("sky_step", ["wiener", "lsqr"])
def test_order_zero_is_redundant_calibration(sky_step):
    sim = simulate(hexagon(4), 4, snr=30, error=STRONG, order=0)
    layout, fit = sim.layout, solve(sim, sky_step=sky_step)
    assert fit.converged
    freedom = 4 * (layout.n_baselines - layout.n_groups - layout.n_antennas + 2)
    assert fit.chisq / freedom == pytest.approx(1, abs=0.07)
    errors = np.log(fit.gains[:, 0] / (sim.truth.gains[:, 0] * sim.truth.pixels.beams))
    free = np.column_stack([np.ones(layout.n_antennas), layout.positions[:, :2]])
    assert np.std(errors - free @ np.linalg.lstsq(free, errors)[0]) < 0.012


@pytest.mark.parametrize(
    ("layout", "sky_step"), [(square(6), "wiener"), (hexagon(4), "wiener"), (hexagon(4), "lsqr")]
)
def test_shared_beams_predict_hidden_baselines_better_than_nominal_ones(layout, sky_step):
    sim = simulate(layout, 3, snr=300, error=WEAK)
    hidden = layout.group_start[:20] + 1
    weights = sim.data.weights.copy()
    weights[hidden] = 0
    data = replace(sim.data, weights=weights)
    nominal = solve(sim, data, fixed_beams=sim.truth.pixels.fiducial)
    fitted = solve(sim, data, sky_step=sky_step, max_iterations=15)
    misses = [relative(fit.model[hidden], sim.truth.vis[hidden]) for fit in (nominal, fitted)]
    assert misses[1] < misses[0] / 3


def test_sigma_b_collapses_in_noise_as_the_paper_says():
    fit = solve(simulate(square(5), snr=1, error=WEAK))
    assert fit.converged
    assert fit.sigma_b < 1e-6


def test_the_units_of_data_gains_and_pixels_do_not_matter():
    sim = simulate(hexagon(3), snr=30, error=STRONG)
    plain = solve(sim, max_iterations=4)
    data = replace(sim.data, vis=sim.data.vis * 1e-12, weights=sim.data.weights * 1e24)
    start, fiducial = np.full_like(plain.gains, 1e3), sim.truth.pixels.fiducial / 7
    scaled = solve_paper(data, sim.layout, start, 1, fiducial, max_iterations=4)
    np.testing.assert_allclose(scaled.beams * 7, plain.beams, rtol=1e-6)
    np.testing.assert_allclose(scaled.gains / 1e3, plain.gains, rtol=1e-6)
    assert np.exp(np.log(abs(plain.gains)).mean()) == pytest.approx(1)


@pytest.mark.parametrize("sky_step", ["wiener", "lsqr"])
def test_an_antenna_or_a_snapshot_without_weight_stays_as_it_started(sky_step):
    sim = simulate(hexagon(3), 2, snr=30, error=STRONG)
    weights = sim.data.weights * ((sim.layout.ant1 != 5) & (sim.layout.ant2 != 5))[:, None, None]
    weights[..., 1] = 0
    seen = []
    data = replace(sim.data, weights=weights)
    fit = solve(sim, data, sky_step=sky_step, max_iterations=3, callback=seen.append)
    assert (fit.gains[5] == 1).all() and (fit.gains[..., 1] == 1).all()
    np.testing.assert_array_equal(fit.beams[5], sim.truth.pixels.fiducial)
    assert [step.iterations for step in seen] == [1, 2, 3]
    assert seen[0].chisq > fit.chisq and not fit.converged


def test_bad_requests_are_refused():
    sim = simulate(square(3))
    with pytest.raises(GencalError, match="wiener or lsqr"):
        solve(sim, sky_step="exact")
    with pytest.raises(GencalError, match="25 pixels, not 9"):
        solve_paper(sim.data, sim.layout, sim.truth.gains, 2, sim.truth.pixels.fiducial)
    with pytest.raises(GencalError, match="lattice"):
        solve(replace(sim, layout=replace(sim.layout, lattice=None)))
