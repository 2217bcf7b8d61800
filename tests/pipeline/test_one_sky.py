"""Beams fitted to one faint sky may be wrongly oriented. The gains must not suffer for it."""

import numpy as np
import pytest

from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.io.write.simulated import to_uvdata
from hera_gencal.pipeline.single import solve_in_memory
from hera_gencal.settings import Settings
from hera_gencal.simulate.arrays import hexagon
from hera_gencal.simulate.dishes import simulate_dishes
from hera_gencal.simulate.observation import channels, night_times


def observe(times, snr, seed, n_freqs=8):
    freqs = channels(n_freqs, spacing=400e3)
    return simulate_dishes(hexagon(4), times, freqs, snr=snr, n_sources=6000, seed=seed)


def solve(sim, **settings):
    return solve_in_memory(to_uvdata(sim), Settings(threads=1, **settings))


def error_over_redcals(sim, solved):
    (found,) = solved.pols.values()
    ours, redcal = (
        np.linalg.norm(aligned_logs(sim.layout, gains / sim.truth.gains, found.solved))
        for gains in (found.gains, found.redcal)
    )
    return ours / redcal


def fit_of(solved):
    return solved.beams.pols["ee"].fit_at(150e6)


@pytest.mark.parametrize(
    ("times", "snr", "oriented"),
    [(night_times(1), 5, False), (night_times(1), 100, True), (night_times(8), 5, True)],
    ids=["one faint sky", "one bright sky", "many faint skies"],
)
def test_which_beams_are_oriented(times, snr, oriented):
    assert fit_of(solve(observe(times, snr, 0, n_freqs=4), model="taylor")).oriented is oriented


@pytest.mark.parametrize("gauge", ["time", "frequency"])
def test_one_faint_sky_does_no_harm(gauge):
    for seed in range(4):
        sim = observe(night_times(1), 8, seed, n_freqs=6)
        assert error_over_redcals(sim, solve(sim, model="taylor", gauge=gauge)) < 1.02
