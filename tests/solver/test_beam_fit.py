"""Beam fits, judged by the injected truth and by hidden baselines."""

from dataclasses import replace

import numpy as np
import pytest

from hera_gencal.calibration.gains import solve_gains
from hera_gencal.calibration.sky import solve_sky
from hera_gencal.errors import GencalError
from hera_gencal.gains.correction import settle
from hera_gencal.gains.gauge.gauge import fix_gauge
from hera_gencal.gains.gauge.smoothing import smooth_gains
from hera_gencal.gains.gauge.time_mean import TimeMean
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.geometry.groups import build_layout
from hera_gencal.instrument.instrument import Band, Instrument
from hera_gencal.instrument.validation import hold_out
from hera_gencal.simulate.arrays import HERA_PITCH, hera, hexagon, square
from hera_gencal.simulate.dishes import PERFECT_DISHES, simulate_dishes
from hera_gencal.simulate.gains import GainErrors
from hera_gencal.simulate.observation import channels, night_times
from hera_gencal.simulate.paper import RADIUS, STRONG, WEAK, simulate_paper
from hera_gencal.terms.beams.cost import FitOptions, check_memory
from hera_gencal.terms.beams.fit.beam_fit import fit_model
from hera_gencal.terms.beams.fit.sample import prepare_sample
from hera_gencal.terms.beams.models.catalogue import build_model
from hera_gencal.terms.beams.models.fiducial import tapered_disc
from tests.solver.redundant_arrays import fit_beams

DISC, PAPER_DISC = tapered_disc(14.0), tapered_disc(2 * RADIUS * HERA_PITCH)


def fit(sim, data=None, fiducial=DISC, **options):
    data = data or sim.data
    start = np.ones_like(sim.truth.gains)
    return fit_beams(data, start, sim.layout, fiducial, data.freqs, FitOptions(**options))


def fit_pixels(sim, data=None):
    span, start = sim.data.freqs[[0, -1]], np.ones_like(sim.truth.gains)
    sample = prepare_sample(data or sim.data, start, sim.layout, 1)
    return fit_model(build_model("pixel", 1, PAPER_DISC, sim.layout), sample, span, 1).fit


def hide(sim):
    hidden = hold_out(sim.layout, np.ones(sim.layout.n_baselines, bool))
    return hidden, replace(sim.data, weights=sim.data.weights * ~hidden[:, None, None])


def held_out(sim, beams):
    hidden, data = hide(sim)
    gains = solve_gains(data, sim.layout, np.ones_like(sim.truth.gains), beams).gains
    model = solve_sky(data, sim.layout, gains, beams, with_model=True).model
    return np.mean((sim.data.weights * np.abs(sim.data.vis - model) ** 2)[hidden])


@pytest.fixture(scope="module")
def dishes():
    sim = simulate_dishes(hexagon(4), night_times(16, 8), channels(1), n_sources=6000, seed=11)
    return sim, fit(sim, hide(sim)[1])


@pytest.mark.parametrize("layout", [square(6), hexagon(4)], ids=["square", "hexagonal"])
def test_noiseless_pixel_data_are_fitted_to_rounding(layout):
    sim = simulate_paper(layout, night_times(4), channels(1), snr=np.inf, error=0.03)
    plain = Instrument.plain(layout, PAPER_DISC, sim.data.freqs)
    beams = plain.with_beams(bands=(Band(0, 1e9, "pixel", 1),), fits={"pixel M=1": fit_pixels(sim)})
    found = solve_gains(sim.data, layout, np.ones_like(sim.truth.gains), beams)
    model = solve_sky(sim.data, layout, found.gains, beams, found.slope, with_model=True).model
    assert np.linalg.norm(model - sim.data.vis) < 2e-6 * np.linalg.norm(sim.data.vis)


@pytest.mark.parametrize(("error", "snr"), [(WEAK, 100), (STRONG, 10), (STRONG, 1000)])
def test_chi_squared_is_one_and_sigma_b_is_the_true_one(error, snr):
    sim = simulate_paper(square(7), night_times(6), channels(1), snr=snr, error=error, seed=3)
    found = fit_pixels(sim)
    pixels = sim.truth.pixels.beams / sim.truth.pixels.beams.sum(axis=1, keepdims=True)
    assert found.converged
    assert found.chisq == pytest.approx(1, abs=0.1)
    assert 1 / 1.5 < found.sigma_b / np.sqrt(np.var(pixels, axis=0).mean()) < 1.5


def test_sigma_b_does_not_collapse_in_noise():
    sim = simulate_paper(square(6), night_times(4), channels(1), snr=1, error=WEAK)
    found = fit_pixels(sim)
    pixels = sim.truth.pixels.beams / sim.truth.pixels.beams.sum(axis=1, keepdims=True)
    assert found.coefficient_width(found.sigma_interval[1]) > np.sqrt(np.var(pixels, 0).mean())
    assert found.evidence < 10


def test_interference_and_a_bad_baseline_do_not_bend_the_beams():
    sim = simulate_paper(square(6), night_times(12), channels(1), snr=100, error=0.05, seed=4)
    rng, vis = np.random.default_rng(0), sim.data.vis.copy()
    size = np.abs(vis).mean()
    vis[5] += 3 * size
    vis[:, 7] += 30 * size * rng.normal(size=vis[:, 7].shape)
    vis[rng.integers(len(vis), size=12), np.arange(12)] += 2j * size
    truth = sim.truth.pixels.beams / sim.truth.pixels.beams.sum(axis=1, keepdims=True)
    errors = []
    for data in (sim.data, replace(sim.data, vis=vis)):
        found = fit_pixels(sim, data)
        pixels = found.model.coefficients(found.at(150e6), 150e6)
        errors.append(np.std(pixels - truth, axis=0).mean() / np.std(truth, axis=0).mean())
    assert errors[1] < 1.3 * errors[0] < 0.25


def test_auto_predicts_hidden_baselines_and_reads_the_pointing(dishes):
    sim, beams = dishes
    assert held_out(sim, beams) < 0.08 * held_out(sim, None)
    truth = sim.truth.dishes.pointing - sim.truth.dishes.pointing.mean(axis=0)
    errors = beams.readout[:, :2] - truth
    assert errors.std() < 0.12
    assert errors.std() / 3 < beams.readout_errors[:, :2].mean() < 0.12


def test_the_time_gauge_steadies_the_gains(dishes):
    sim, beams = dishes
    layout, start = sim.layout, np.ones_like(sim.truth.gains)
    ours, mean = solve_gains(sim.data, layout, start, beams), TimeMean(layout, sim.data.freqs)
    mean.add(ours)
    fixed = fix_gauge(ours.gains, ours.solved, *mean.reference(), layout, beams, sim.data.freqs)
    scatters = [
        aligned_logs(layout, gains / sim.truth.gains, ours.solved).std(axis=1).mean()
        for gains in (fixed, solve_gains(sim.data, layout, start).gains)
    ]
    assert scatters[0] < scatters[1] / 8


@pytest.mark.parametrize("reflection", [0, 0.02])
def test_the_frequency_gauge_drops_noise_and_keeps_reflections(dishes, reflection):
    layout, beams, freqs = dishes[0].layout, dishes[1], channels(48, spacing=150e3)
    gains = GainErrors(reflection=reflection)
    sim = simulate_dishes(layout, night_times(1), freqs, gains=gains, n_sources=6000, seed=11)
    found = solve_gains(sim.data, layout, np.ones_like(sim.truth.gains), beams)
    roughness = [
        np.diff(aligned_logs(layout, each / sim.truth.gains, found.solved)).std()
        for each in (smooth_gains(found, layout, beams, freqs), found.redcal)
    ]
    assert roughness[0] < roughness[1] / 2


def test_gains_keep_the_seeds_phase_slope_and_do_not_depend_on_it(dishes):
    sim, beams = dishes
    layout, ones = sim.layout, np.ones_like(sim.truth.gains)
    slope = np.exp(1j * layout.positions[:, :2] @ [0.11, -0.07])[:, None, None]
    plain, sloped = (solve_gains(sim.data, layout, x, beams).gains for x in (ones, ones * slope))
    assert np.median(np.abs(sloped / slope / plain - 1)) < 2e-3


def test_an_integration_of_pure_interference_does_not_count(dishes):
    sim, beams = dishes
    shape = (sim.layout.n_baselines, 4, 1)
    noise = np.random.default_rng(0).normal(size=(*shape, 2)).view(complex)[..., 0]
    vis = (noise * np.abs(sim.data.vis).mean()).astype(np.complex64)
    data = replace(sim.data, vis=vis, weights=sim.data.weights[:, :4])
    found = solve_gains(data, sim.layout, np.ones((37, 4, 1), complex), beams)
    assert found.solved.all()
    assert not settle(found, None, sim.layout, beams, data.freqs).modelled.any()


def test_interference_in_one_channel_leaves_its_neighbours_alone(dishes):
    sim, beams = dishes
    vis, weights = (np.repeat(x[:, :1], 8, axis=2) for x in (sim.data.vis, sim.data.weights))
    data, start = (
        replace(sim.data, vis=vis, weights=weights, freqs=channels(8)),
        np.ones((37, 1, 8)),
    )

    def solve():
        found = solve_gains(data, sim.layout, start, beams)
        return settle(found, None, sim.layout, beams, data.freqs)

    clean = solve()
    vis[:, 0, 3] *= 300 * np.random.default_rng(0).normal(1, 0.3, len(vis))
    found, others = solve(), np.arange(8) != 3
    np.testing.assert_array_equal(found.modelled[0], others)
    np.testing.assert_allclose(found.gains / found.redcal, clean.gains / clean.redcal, rtol=3e-3)
    np.testing.assert_allclose(found.gains[..., others], clean.gains[..., others], rtol=3e-3)


def test_group_visibilities_are_cleaner_than_redcals(dishes):
    sim, beams = dishes
    layout, gains = sim.layout, sim.truth.gains
    perfect = simulate_dishes(
        layout, sim.times, sim.data.freqs, errors=PERFECT_DISHES, n_sources=6000, seed=11
    )
    first = layout.group_start[:-1]
    truth = perfect.truth.vis[first] / (
        gains[layout.ant1[first]] * gains[layout.ant2[first]].conj()
    )
    small = np.diff(layout.group_start) < 8
    sky = solve_sky(sim.data, layout, gains, beams)
    ours, redcal = sky.group_vis - sky.excess, sky.group_vis
    assert np.linalg.norm((ours - truth)[small]) < 0.8 * np.linalg.norm((redcal - truth)[small])


def test_auto_keeps_redcal_for_identical_dishes():
    sim = simulate_dishes(hexagon(3), night_times(8), channels(2), errors=PERFECT_DISHES, snr=30)
    beams = fit(sim)
    assert [band.label for band in beams.bands] == ["redcal"]
    assert [trial.label for trial in beams.bands[0].trials][:2] == ["redcal", "taylor M=1"]


@pytest.mark.parametrize("spacing", [1e5, 10e6], ids=["narrow", "wide"])
def test_one_sky_gives_wide_error_bars(spacing):
    sim = simulate_dishes(hexagon(3), night_times(1), channels(4, spacing=spacing), seed=2)
    beams = fit(sim, model="taylor")
    assert beams.readout_errors[:, :2].mean() > beams.readout[:, :2].std()
    assert beams.readout_errors[:, :2].mean() > 0.6 * sim.truth.dishes.pointing.std()


def test_error_bars_hold_on_faint_data_with_many_skies():
    covered = []
    for seed in range(3):
        grid = hexagon(4), night_times(32), channels(1)
        sim = simulate_dishes(*grid, snr=10, n_sources=6000, seed=seed)
        beams, dishes = fit(sim, model="taylor"), sim.truth.dishes
        truth = np.column_stack([dishes.pointing, dishes.offsets, dishes.width])
        covered.append(np.abs(beams.readout - truth + truth.mean(axis=0)) < beams.readout_errors)
    assert 0.55 < np.mean(covered) < 0.8


def test_modes_need_no_lattice():
    rows = np.cumsum(np.random.default_rng(0).uniform(15, 40, 3))
    positions = [[14.6 * x + 0.3 * y, y, 0] for y in rows for x in range(9)]
    layout = build_layout(np.arange(27), positions, bl_error_tol=0.1)
    assert layout.lattice is None
    sim = simulate_dishes(layout, night_times(8), channels(1))
    with pytest.raises(GencalError, match="no square, rectangular or hexagonal lattice"):
        fit(sim, model="pixel")
    assert held_out(sim, fit(sim, hide(sim)[1], model="modes")) < 0.6 * held_out(sim, None)


def test_the_papers_solver_can_be_chosen():
    sim = simulate_paper(square(4), night_times(2), channels(1), snr=100, error=STRONG)
    beams = fit(sim, fiducial=PAPER_DISC, solver="paper")
    redcal = solve_gains(sim.data, sim.layout, np.ones_like(sim.truth.gains)).gains
    ours = solve_gains(sim.data, sim.layout, redcal, beams).gains
    models = [
        solve_sky(sim.data, sim.layout, gains, b, with_model=True).model
        for gains, b in ((ours, beams), (redcal, None))
    ]
    assert beams.bands[0].label == "pixel M=1"
    assert np.std(models[0] - sim.truth.vis) < 0.3 * np.std(models[1] - sim.truth.vis)


@pytest.mark.parametrize(("model", "order"), [("pixel", 6), ("pixel", 64), ("modes", 64)])
def test_too_high_an_order_is_refused_with_its_size(model, order):
    with pytest.raises(GencalError, match=r"needs about [\d.e+]+ GB"):
        check_memory(hera(), FitOptions(model=model, order=order))
