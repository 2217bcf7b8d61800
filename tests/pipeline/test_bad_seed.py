"""A seed whose phases are far off is noticed, and only its degeneracies and flags are kept."""

import numpy as np
import pytest

from hera_gencal.calibration.gains import solve_gains
from hera_gencal.geometry.degeneracy import degeneracies
from hera_gencal.io.write.simulated import to_uvcal, to_uvdata
from hera_gencal.pipeline.messages import BAD_SEED
from hera_gencal.pipeline.single import solve_in_memory
from hera_gencal.redcal.seed import vetting
from hera_gencal.redcal.seed.adoption import with_degeneracies_of
from hera_gencal.settings import Settings
from hera_gencal.simulate.arrays import hexagon
from hera_gencal.simulate.dishes import PERFECT_DISHES, DishErrors, simulate_dishes
from hera_gencal.simulate.gains import GainErrors
from hera_gencal.simulate.observation import channels, night_times
from tests.solver.redundant_arrays import observe, redundancy_error, split_core

LAYOUT, FREQS = hexagon(4), channels(24, spacing=400e3)


def simulate(errors=PERFECT_DISHES, **keywords):
    gains = GainErrors(amplitude=0.2, delay_ns=30)
    axes = night_times(2), FREQS
    return simulate_dishes(LAYOUT, *axes, errors=errors, gains=gains, n_sources=100, **keywords)


def wrong_phases(layout, rng, *shape):
    """Errors of a radian rms, none past 2.4, with no part along the degeneracies."""
    free = degeneracies(layout, np.ones(layout.n_baselines, bool)).phase
    errors = rng.normal(size=(layout.n_antennas, *shape)).clip(-1.7, 1.7)
    errors -= np.tensordot(free @ free.T, errors, 1)
    return np.exp(1j * errors * min(1 / errors.std(), 2.4 / np.abs(errors).max()))


def degenerate(layout, rng, *shape):
    """Any amplitude, phase and slopes in each snapshot."""
    east, north, phase, size = rng.uniform(-1, 1, (4, *shape))
    x, y = layout.positions[:, :2].T[..., None, None]
    return np.exp(size + 1j * (3 * phase + east * x + north * y))


def test_a_bad_seed_gives_the_gains_of_a_good_one(caplog):
    sim, rng = simulate(), np.random.default_rng(0)
    data, good = to_uvdata(sim), to_uvcal(sim)
    good.gain_array *= degenerate(LAYOUT, rng, len(FREQS), 2)[..., None]
    good.flag_array[:, 5] = True
    bad = good.copy()
    bad.gain_array *= wrong_phases(LAYOUT, rng, 1, 1, 1)
    expected = solve_in_memory(data, Settings(cal=good, model="redcal", threads=1))
    assert BAD_SEED not in caplog.text + expected.history
    found = solve_in_memory(data, Settings(cal=bad, model="redcal", threads=1))
    assert BAD_SEED in caplog.text and BAD_SEED in found.history and not found.flagged["ee"]
    assert np.array_equal(found.pols["ee"].solved, ~good.flag_array[..., 0].swapaxes(1, 2))
    np.testing.assert_allclose(found.pols["ee"].gains, expected.pols["ee"].gains, rtol=1e-3)

    bad.flag_array[7] = bad.flag_array[9, 3] = True
    found = solve_in_memory(data, Settings(cal=bad, model="redcal", threads=1))
    assert np.array_equal(found.pols["ee"].solved, ~bad.flag_array[..., 0].swapaxes(1, 2))
    gains, truth = found.pols["ee"].gains[..., 6:], sim.truth.gains[..., 6:]
    assert redundancy_error(LAYOUT, gains, truth, LAYOUT.antennas != 7) < 0.01


@pytest.mark.parametrize(
    "kind",
    [{"snr": 1}, {"coupling": 0.03}, {"errors": DishErrors(1.0, 0.1, 0.05)}],
    ids=["faint", "coupled", "non-redundant"],
)
def test_redcals_gains_pass_at_a_glance_and_wrong_ones_do_not(kind, monkeypatch):
    sim = simulate(**kind)
    seed = solve_gains(sim.data, LAYOUT, sim.truth.gains).gains
    wrong = seed * wrong_phases(LAYOUT, np.random.default_rng(1), 1, len(FREQS))
    assert vetting.better_start(sim.data, LAYOUT, wrong) is not None
    monkeypatch.setattr(vetting, "firstcal", None)
    assert vetting.better_start(sim.data, LAYOUT, seed) is None


def test_one_flipped_antenna_is_not_flagged():
    sim = simulate()
    cal = to_uvcal(sim)
    cal.gain_array[22] *= -1
    found = solve_in_memory(to_uvdata(sim), Settings(cal=cal, model="redcal", threads=1))
    assert not found.flagged["ee"]
    assert redundancy_error(LAYOUT, found.pols["ee"].gains, sim.truth.gains) < 0.01


def test_a_split_core_keeps_any_slope():
    layout, rng = split_core(4), np.random.default_rng(2)
    gains = observe(layout, FREQS)[1].repeat(2, axis=1)
    expected = gains * degenerate(layout, rng, 2, len(FREQS))
    seed = expected * wrong_phases(layout, rng, 1, 1)
    found = with_degeneracies_of(seed, gains, np.ones(gains.shape, bool), layout)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_an_antenna_that_wraps_makes_no_step():
    seed = np.ones((LAYOUT.n_antennas, 1, 200), complex)
    seed[0, 0] = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    found = with_degeneracies_of(seed, np.ones_like(seed), np.ones(seed.shape, bool), LAYOUT)
    assert np.abs(np.diff(found)).max() < 0.05  # least squares would jump by 0.8
