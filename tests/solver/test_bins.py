"""Solving the beams on means of neighbouring snapshots, against solving each snapshot."""

from dataclasses import replace

import numpy as np
import pytest

from hera_gencal.calibration.binned import solve_binned
from hera_gencal.calibration.bins import Bins
from hera_gencal.gains.correction import settle
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.numerics.lowpass import low_pass
from hera_gencal.simulate.arrays import hexagon
from hera_gencal.simulate.dishes import PERFECT_DISHES, simulate_dishes
from hera_gencal.simulate.gains import GainErrors
from hera_gencal.simulate.observation import channels, night_times
from hera_gencal.terms.beams.cost import FitOptions
from hera_gencal.terms.beams.models.fiducial import tapered_disc
from tests.solver.redundant_arrays import fit_beams

LAYOUT, PAIR = hexagon(4), night_times(2, 10 / 3600)
KIND = {"n_sources": 3000, "seed": 5, "gains": GainErrors(delay_ns=200)}


@pytest.fixture(scope="module")
def beams():
    sim = simulate_dishes(LAYOUT, night_times(16, 8), channels(1), **KIND)
    options = FitOptions(model="taylor")
    return fit_beams(sim.data, sim.truth.gains, LAYOUT, tapered_disc(14.0), channels(1), options)


@pytest.mark.parametrize(
    ("times", "freqs", "expected"),
    [
        (PAIR, channels(1536), Bins(2, 4)),
        (night_times(3), channels(1536), Bins(1, 4)),
        (PAIR, channels(31), Bins()),
        (PAIR, channels(64, spacing=0.5e6), Bins()),
        (PAIR, np.r_[channels(34), channels(34, 170e6)], Bins(2, 2)),
    ],
    ids=["HERA", "hours apart", "narrow", "coarse", "two windows"],
)
def test_a_bin_spans_no_gap(times, freqs, expected):
    assert Bins.of(times, freqs) == expected


def test_means_of_redundant_data_are_redundant_whatever_is_flagged(beams):
    times, freqs = night_times(3, 20 / 3600), channels(18)
    sim = simulate_dishes(LAYOUT, times, freqs, errors=PERFECT_DISHES, snr=np.inf, **KIND)
    gains, bins = 1e4 * sim.truth.gains, Bins(2, 4)
    weights = sim.data.weights * (np.random.default_rng(0).random(sim.data.vis.shape) < 0.9)
    data = replace(sim.data, vis=1e8 * sim.data.vis, weights=1e-16 * weights)
    means, own = bins.means(data, LAYOUT, gains, np.ones(gains.shape, bool), beams)
    fine, coarse = (each[LAYOUT.ant1] * each[LAYOUT.ant2].conj() for each in (gains, own))
    shares, starts = data.weights * np.abs(fine) ** 2, LAYOUT.group_start[:-1]
    np.testing.assert_allclose(means.weights * abs(coarse) ** 2, bins.sums(shares), rtol=1e-4)
    top, bottom = (
        bins.sums(np.add.reduceat(x, starts)) for x in (shares * data.vis / fine, shares)
    )
    expected = (top / np.maximum(bottom, 1e-30))[LAYOUT.group]
    np.testing.assert_allclose(means.vis / coarse, expected, atol=1e-4 * np.abs(expected).max())


def test_bins_lose_no_accuracy(beams):
    sim = simulate_dishes(LAYOUT, PAIR, channels(66), snr=20, **KIND)
    errors, chisq, vis = [], [], []
    for bins in (Bins(), Bins(2, 4)):
        found, sky = solve_binned(sim.data, LAYOUT, sim.truth.gains, beams, bins, 1)
        plain = sky.group_vis.copy()
        found = settle(found, sky, LAYOUT, beams, sim.data.freqs)
        errors.append(aligned_logs(LAYOUT, found.gains / sim.truth.gains, found.solved).std())
        chisq.append(np.median(sky.chisq))
        vis.append(sky.group_vis - plain)
    redcal = aligned_logs(LAYOUT, found.redcal / sim.truth.gains, found.solved).std()
    assert errors[1] < 1.03 * errors[0] < 0.85 * redcal
    assert chisq[1] == pytest.approx(chisq[0], rel=0.05)
    assert np.linalg.norm(vis[1] - vis[0]) < 0.5 * np.linalg.norm(vis[0])


@pytest.mark.parametrize(("delay_ns", "passed"), [(0, 1), (50, 0.93), (100, 0.47), (300, 0)])
def test_the_low_pass_filter(delay_ns, passed):
    freqs = channels(600)
    wave = np.exp(2j * np.pi * 1e-9 * delay_ns * freqs)
    found = low_pass(wave, np.ones(600), freqs)
    np.testing.assert_allclose((found / wave)[180:-180], passed, atol=0.01)


def test_the_low_pass_filter_keeps_a_parabola_through_gaps_and_edges():
    freqs, weights = channels(300), np.random.default_rng(0).random(300)
    weights[:5] = weights[100:130] = 0
    curve = (1 + 2j) * np.linspace(-1, 2, 300) ** 2 + 0.3
    found = low_pass(np.where(weights > 0, curve, np.nan), weights, freqs)
    np.testing.assert_allclose(found, curve, atol=1e-6)
