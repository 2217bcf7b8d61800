"""Firstcal against injected gains, and against hera_cal's."""

import numpy as np
import pytest

from hera_gencal.arrays import Snapshots
from hera_gencal.redcal.seed.firstcal import firstcal
from hera_gencal.redcal.seed.thinning import seed_channels, sufficient_baselines
from tests.solver.redundant_arrays import grid, hexagon, observe, redundancy_error, split_core

WIDE = np.linspace(100e6, 200e6, 1024)[seed_channels(np.ones(1024, bool))]
BANDS = {
    "wide": (WIDE, 0.03),
    "narrow": (150e6 + 1e5 * np.arange(8), 0.09),
    "uneven": (np.sort(np.random.default_rng(1).uniform(1e8, 2e8, 24)), 0.06),
    "one channel": (np.array([150e6]), 0.25),
}
ARRAYS = {
    "hexagon": lambda: hexagon(3),
    "line": lambda: grid(10, 1),
    "split core with outriggers": lambda: split_core(4, outriggers=True),
}


def without_plane(values, layout):
    design = np.column_stack([np.ones(layout.n_antennas), layout.positions[:, :2]])
    return values - design @ np.linalg.lstsq(design, values, rcond=None)[0]


@pytest.mark.parametrize("band", BANDS)
@pytest.mark.parametrize("array", ARRAYS)
def test_any_phases_and_long_cables_at_signal_to_noise_3(array, band):
    layout, (freqs, tolerance) = ARRAYS[array](), BANDS[band]
    data, truth = observe(layout, freqs, snr=3)
    assert redundancy_error(layout, firstcal(data, layout).gains(freqs), truth) < tolerance


def test_a_subset_of_baselines_solves_a_large_split_core():
    layout = split_core(7, outriggers=True)
    data, truth = observe(layout, WIDE, snr=3)
    assert sufficient_baselines(layout, np.ones(layout.n_baselines, bool), 192).mean() < 0.5
    assert redundancy_error(layout, firstcal(data, layout).gains(WIDE), truth) < 0.02


def test_flags_interference_and_dead_antennas_do_no_harm():
    layout, rng = hexagon(3), np.random.default_rng(2)
    data, truth = observe(layout, WIDE, snr=5)
    noise = np.exp(2j * np.pi * rng.uniform(size=data.vis.shape)) / np.sqrt(data.weights)
    dead = (layout.ant1 == 9) | (layout.ant2 == 9)
    data.vis[dead] = noise[dead]
    data.vis[..., 5] = 1e4 * noise[..., 5]
    flagged = rng.uniform(size=data.vis.shape) < 0.3
    flagged[(layout.ant1 == 0) | (layout.ant2 == 0)] = True
    data.vis[flagged], data.weights[flagged] = 1e6, 0
    found = firstcal(data, layout)
    assert np.flatnonzero(~found.solved).tolist() == [0]
    live = ~np.isin(np.arange(19), [0, 9])
    assert redundancy_error(layout, found.gains(WIDE), truth, live) < 0.06


def test_nothing_to_solve():
    layout = hexagon(2)
    data, _ = observe(layout, WIDE)
    found = firstcal(Snapshots(data.vis, 0 * data.weights, WIDE), layout)
    assert not found.solved.any()
    assert np.all(found.gains(WIDE) == 1)


def test_degeneracies_are_the_same_from_file_to_file():
    layout = hexagon(3)
    data, _ = observe(layout, WIDE, snr=10, n_times=4)
    early, late = (
        Snapshots(data.vis[:, times], data.weights[:, times], WIDE)
        for times in (slice(2), slice(2, 4))
    )
    first = firstcal(early, layout)
    assert np.abs(first.delays - without_plane(first.delays, layout)).max() < 1e-15
    assert abs(np.log(first.amplitudes).mean()) < 1e-9
    for second in firstcal(late, layout), firstcal(late, layout, like=first):
        assert np.abs(second.gains(WIDE) / first.gains(WIDE) - 1).max() < 0.05


def test_delays_and_flips_agree_with_hera_cal():
    from hera_cal import redcal

    layout, freqs, rng = hexagon(3), np.linspace(100e6, 200e6, 256), np.random.default_rng(3)
    data, old = observe(layout, freqs, snr=30, n_times=1)
    delays, flipped = rng.uniform(-100e-9, 100e-9, 19), np.isin(np.arange(19), [4, 11])
    change = np.exp(2j * np.pi * np.outer(delays, freqs) + 1j * np.pi * flipped[:, None])
    change = change[:, None] * np.abs(old) / old
    data.vis[:] *= change[layout.ant1] * change[layout.ant2].conj()

    keys = [(int(i), int(j), "ee") for i, j in zip(layout.ant1, layout.ant2, strict=True)]
    edges = zip(layout.group_start[:-1], layout.group_start[1:], strict=True)
    calibrator = redcal.RedundantCalibrator([keys[a:b] for a, b in edges if b - a > 1])
    meta, _ = calibrator.firstcal(dict(zip(keys, data.vis, strict=True)), freqs)
    theirs = np.array([meta["dlys"][ant, "Jee"][0] for ant in range(19)])

    ours = firstcal(data, layout)
    assert np.abs(ours.delays - without_plane(delays, layout)).max() < 0.02e-9
    assert np.abs(ours.delays - without_plane(theirs, layout)).max() < 0.2e-9
    assert np.array_equal(ours.gains(np.zeros(1)).real.ravel() < 0, flipped)


def test_a_weak_antenna_is_placed_last():
    layout, strength = hexagon(3), np.where(np.arange(19) == 7, 0.01, 1)
    data, truth = observe(layout, WIDE, snr=10)
    data.weights[:] *= (strength[layout.ant1] * strength[layout.ant2])[:, None, None]
    assert redundancy_error(layout, firstcal(data, layout).gains(WIDE), truth) < 0.01
