"""Dead antennas are found, and live ones are left alone."""

import numpy as np
import pytest

from hera_gencal.redcal.seed.dead import find_dead
from hera_gencal.redcal.seed.firstcal import firstcal
from tests.solver.redundant_arrays import hexagon, observe, split_core

FREQS = np.linspace(140e6, 160e6, 64)


def dead_in(data, layout):
    gains = firstcal(data, layout).gains(FREQS)
    return np.flatnonzero(find_dead(data, layout, gains)).tolist()


def rows_of(layout, antennas):
    return np.isin(layout.ant1, antennas) | np.isin(layout.ant2, antennas)


@pytest.mark.parametrize("snr", [1.5, 100])
@pytest.mark.parametrize("loudness", [1, 30])
def test_antennas_that_give_only_noise(snr, loudness):
    layout = hexagon(3)
    data, _ = observe(layout, FREQS, snr)
    rows = rows_of(layout, [0, 9, 10])
    phases = np.random.default_rng(1).uniform(size=data.vis.shape)
    data.vis[rows] = (loudness * np.exp(2j * np.pi * phases) / np.sqrt(data.weights))[rows]
    assert dead_in(data, layout) == [0, 9, 10]


def test_an_antenna_that_gives_zeros():
    layout = hexagon(3)
    data, _ = observe(layout, FREQS)
    data.vis[rows_of(layout, [4])] = 0
    assert dead_in(data, layout) == [4]


@pytest.mark.parametrize("snr", [0.01, 0.2, 0.5, 1, 3])
def test_no_alarm_on_a_faint_sky(snr):
    for layout in hexagon(2), split_core(3, outriggers=True):
        assert dead_in(observe(layout, FREQS, snr)[0], layout) == []


def test_no_alarm_on_a_weak_wild_mispointed_or_mostly_flagged_antenna():
    layout, rng = hexagon(3), np.random.default_rng(1)
    data, _ = observe(layout, FREQS)
    gains = np.ones((19, 1, 64), complex)
    gains[2] = 1e-3
    gains[5] = np.exp(2j * np.pi * rng.uniform(size=64))
    data.vis[:] *= gains[layout.ant1] * gains[layout.ant2].conj()
    rows = rows_of(layout, [9])
    data.vis[rows] *= 1 + 0.5 * rng.normal(size=(*data.vis[rows].shape, 2)) @ [1, 1j]
    data.weights[rows_of(layout, [12]), :, 8:] = 0
    assert dead_in(data, layout) == []
