from functools import partial

import numpy as np
import pytest

from hera_gencal.errors import GencalError
from hera_gencal.simulate.arrays import hera, hexagon
from hera_gencal.simulate.dishes import PERFECT_DISHES, simulate_dishes
from hera_gencal.simulate.gains import GainErrors, draw_gains
from hera_gencal.simulate.observation import channels, night_times
from hera_gencal.simulate.paper import simulate_paper

TIMES, FREQS = night_times(3), channels(4)
SIMULATORS = [simulate_dishes, simulate_paper, partial(simulate_paper, sky="sources")]


@pytest.mark.parametrize("simulate", SIMULATORS)
def test_noise_has_the_asked_level_and_the_weights_describe_it(simulate):
    sim = simulate(hexagon(4), TIMES, FREQS, snr=7)
    weights, noise = sim.data.weights, sim.data.vis - sim.truth.vis
    assert np.mean(weights * abs(noise) ** 2) == pytest.approx(1, abs=0.04)
    np.testing.assert_allclose(np.mean(weights * abs(sim.truth.vis) ** 2, axis=0), 49, rtol=1e-4)


@pytest.mark.parametrize("simulate", SIMULATORS)
def test_a_part_equals_the_same_part_of_the_whole_and_seeds_differ(simulate):
    whole = simulate(hexagon(2), TIMES, FREQS).data.vis[:, 1:2, 2:]
    part = partial(simulate, hexagon(2), TIMES[1:2], FREQS[2:])
    np.testing.assert_allclose(part().data.vis, whole, rtol=1e-4)
    assert not np.allclose(part(seed=1).data.vis, whole, rtol=0.1)


def test_perfect_dishes_without_noise_are_redundant():
    layout = hexagon(3)
    sim = simulate_dishes(layout, TIMES, FREQS, snr=np.inf, errors=PERFECT_DISHES, dtype=complex)
    vis = sim.data.vis / (sim.truth.gains[layout.ant1] * sim.truth.gains[layout.ant2].conj())
    np.testing.assert_allclose(vis, vis[layout.group_start[layout.group]], rtol=1e-9)


def test_single_precision_is_as_good_as_double():
    single, double = (
        simulate_dishes(hera(20), TIMES, FREQS, dtype=dtype).truth.vis
        for dtype in (np.complex64, np.complex128)
    )
    assert np.abs(single - double).max() < 1e-5 * np.abs(double).max()


def test_feeds_share_positions_but_not_pointing():
    first, second = (simulate_dishes(hexagon(2), TIMES, FREQS, pol=p).truth.dishes for p in (0, 1))
    np.testing.assert_array_equal(first.offsets, second.offsets)
    assert not np.allclose(first.pointing, second.pointing)


def test_delay_drift_and_reflection_have_their_stated_sizes():
    def gains(**error):
        return draw_gains(2000, night_times(2, hours=1), FREQS, GainErrors(0, 0, **error), seed=0)

    delayed = gains(delay_ns=100)
    turns = np.angle(delayed[..., 1] / delayed[..., 0]) / (2 * np.pi)
    assert np.std(turns) / np.diff(FREQS)[0] == pytest.approx(100e-9, rel=0.05)
    assert np.std(np.log(abs(gains(drift=0.02)[:, 1]))) == pytest.approx(0.02, rel=0.05)
    np.testing.assert_allclose(abs(gains(reflection=0.01) - 1), 0.01)


def test_an_empty_sky_and_too_large_a_hera_are_refused():
    with pytest.raises(GencalError, match="no source above the horizon"):
        simulate_dishes(hexagon(2), TIMES, FREQS, n_sources=0)
    with pytest.raises(GencalError, match="not 351"):
        hera(351)
