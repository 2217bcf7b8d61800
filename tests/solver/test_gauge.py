import numpy as np
import pytest

from hera_gencal.calibration.gains import GainSolution
from hera_gencal.gains.echoes import fit_echoes
from hera_gencal.gains.gauge.smoothing import smooth_curves
from hera_gencal.gains.gauge.time_mean import TimeMean, at_each_time
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.instrument.sampling import band_edges, deal_blocks, plan_samples
from hera_gencal.instrument.validation import hold_out
from hera_gencal.simulate.arrays import hera, hexagon
from hera_gencal.simulate.observation import channels


def degenerate(layout, rng, shape):
    """Any scale, phase and phase slope, of many turns across the array."""
    places = layout.indices @ layout.lattice.basis / layout.lattice.subdivision
    slopes = np.tensordot(places, rng.normal(0, 1, (2, *shape)), 1)
    return np.exp(rng.normal(size=shape) + 1j * (slopes + rng.normal(size=shape)))


def scatter(rng, size, shape):
    return size * (rng.normal(size=shape) + 1j * rng.normal(size=shape))


def solution(gains, solved, redcal):
    everywhere = np.ones(gains.shape[1:], bool)
    empty = GainSolution.unsolved(gains.shape, complex)
    return empty._replace(gains=gains, solved=solved, redcal=redcal, modelled=everywhere)


@pytest.mark.parametrize("layout", [hexagon(4), hera(60)], ids=["hexagon", "split core"])
def test_alignment_removes_degeneracies_and_nothing_else(layout):
    rng, n = np.random.default_rng(0), layout.n_antennas
    logs, live = scatter(rng, 0.1, (n, 5)), rng.random((n, 5)) > 0.05
    found = aligned_logs(layout, np.exp(logs) * degenerate(layout, rng, (5,)), live)
    for column, truth, mask in zip(found.T, logs.T, live.T, strict=True):
        plane = np.column_stack([np.ones(n), layout.indices])[mask]
        phases = truth.imag[mask] - plane @ np.linalg.lstsq(plane, truth.imag[mask])[0]
        np.testing.assert_allclose(column.imag[mask], phases, atol=1e-8)
        np.testing.assert_allclose(column.real[mask], truth.real[mask] - truth.real[mask].mean())


def test_time_mean_takes_in_an_antenna_that_joins_late():
    layout, rng = hexagon(4), np.random.default_rng(1)
    truth = np.exp(scatter(rng, 1.0, (37, 1, 3)))
    gains = truth * np.exp(scatter(rng, 0.02, (37, 100, 3))) * degenerate(layout, rng, (100, 3))
    solved = np.ones(gains.shape, bool)
    solved[4, :10], solved[:, :3, 0], solved[9, :, 2] = False, False, False
    mean = TimeMean(layout, channels(3))
    for times in np.array_split(np.arange(100), 7):
        part = np.where(solved, gains, 1)[:, times]
        mean.add(solution(part, solved[:, times], part * 1.01))
    reference, known = mean.reference()
    np.testing.assert_array_equal(known[:, 0], solved.any(axis=1))
    assert np.abs(aligned_logs(layout, reference / truth, known)).max() < 0.01


def test_smooth_curves_follow_delays_through_gaps_and_interference():
    layout, rng, freqs = hexagon(4), np.random.default_rng(2), channels(160)
    turns = rng.normal(0, 200e-9, (37, 1, 1)) * freqs
    truth = np.exp(2j * np.pi * turns + scatter(rng, 0.2, (37, 1, 1)) * np.linspace(1, 2, 160))
    gains = truth * np.exp(scatter(rng, 0.02, truth.shape)) * degenerate(layout, rng, (1, 160))
    gains[..., 80] *= np.exp(scatter(rng, 1.0, (37, 1)))
    solved = np.ones(gains.shape, bool)
    solved[..., 30:55] = False
    curves, known = smooth_curves(gains[:, 0], solved[:, 0], layout, freqs)
    np.testing.assert_array_equal(known, solved[:, 0])
    assert aligned_logs(layout, curves / truth[:, 0], known).std() < 0.008


def test_time_mean_leaves_out_snapshots_that_kept_redcal():
    layout, rng = hexagon(3), np.random.default_rng(5)
    gains = np.ones((19, 4, 2), complex)
    gains[:, 1] = np.exp(scatter(rng, 0.2, (19, 2)))
    found = solution(gains, np.ones(gains.shape, bool), gains)
    found.modelled[1] = False
    mean = TimeMean(layout, channels(2))
    mean.add(found)
    np.testing.assert_allclose(mean.reference()[0], 1, atol=1e-12)


def test_echoes_are_found_between_delay_bins_and_noise_gives_none():
    rng, freqs = np.random.default_rng(4), channels(128)
    delays = rng.uniform(250e-9, 2000e-9, (2, 20, 1))
    truth = (scatter(rng, 0.02, (2, 20, 1)) * np.exp(2j * np.pi * delays * freqs)).sum(axis=0)
    truth[10:] = 0
    weights = np.full(truth.shape, 1 / (2 * 0.003**2))
    weights[:, 40:55] = 0
    logs = np.where(weights > 0, truth + scatter(rng, 0.003, truth.shape), 9.0)
    found = fit_echoes(logs, weights, freqs, np.ones((128, 1)), lambda logs: logs)
    assert np.abs(found - truth)[:10].std() < 0.001
    assert np.ptp(found[10:].real, axis=1).max() < 1e-9


def test_hidden_baselines_leave_every_group_four_fifths():
    layout = hexagon(5)
    usable = (layout.ant1 != 3) & (layout.ant2 != 3)
    hidden = hold_out(layout, usable)
    assert hidden.sum() == round(0.1 * usable.sum())
    assert not (hidden & ~usable).any()
    assert (5 * np.bincount(layout.group, hidden) <= np.bincount(layout.group, usable)).all()


@pytest.mark.parametrize("n_times", [1, 2, 60, 3800])
@pytest.mark.parametrize("layout", [hexagon(3), hera()], ids=["19", "350"])
def test_the_sample_is_bounded_and_reaches_every_band(layout, n_times):
    freqs = channels(1536, 140e6)
    plan, edges = plan_samples(layout, n_times, np.ones(1536, bool), freqs), band_edges(freqs)
    assert len(plan.times) * len(plan.channels) <= (640 if layout.n_antennas == 19 else 160)
    blocks = deal_blocks(np.ones((len(plan.times), len(plan.channels)), bool), freqs[plan.channels])
    assert set(np.searchsorted(edges, [freq for freq, _, _ in blocks])) == set(range(1, len(edges)))
    assert sum(len(times) for _, times, _ in blocks) == len(plan.times) * len(plan.channels)


def test_each_side_of_a_restart_or_a_flip_has_its_own_time_mean():
    layout, rng = hexagon(4), np.random.default_rng(6)
    truth = np.exp(scatter(rng, 1.0, (37, 2, 3))).repeat(20, axis=1)
    truth[5, 10:20] *= -1
    gains = truth * np.exp(scatter(rng, 0.02, truth.shape)) * degenerate(layout, rng, (40, 3))
    found, mean = solution(gains, np.ones(gains.shape, bool), gains), TimeMean(layout, channels(3))
    mean.add(found)
    reference, known = at_each_time(*mean.reference(), found, layout)
    assert known.all() and np.abs(aligned_logs(layout, reference / truth, known)).max() < 0.03
