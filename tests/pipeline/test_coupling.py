"""Learning the coupling, judged by the uncoupled truth."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from hera_gencal import GencalError, apply_calibration, calibrate
from hera_gencal.io.write.simulated import to_uvcal, to_uvdata
from hera_gencal.simulate.arrays import hera, hexagon
from hera_gencal.simulate.dishes import PERFECT_DISHES, simulate_dishes
from hera_gencal.simulate.observation import apply_gains, channels, night_times
from tests.pipeline import examples as ex

AXES = night_times(6, 4), channels(32, spacing=30e6 / 32)
ALONE = {"coupling": "on", "model": "redcal"}


@cache
def night(coupling=0.01, split=False):
    layout = hera(40) if split else hexagon(4)
    kind = {"snr": 1000, "errors": PERFECT_DISHES, "n_sources": 2000}
    return simulate_dishes(layout, *AXES, coupling=coupling, **kind)


def left(data, beams, split=False, cal=None):
    """The error after `apply` with the true gains, over that without the coupling undone."""
    clean, cal = night(0, split), cal or to_uvcal(night(0.01, split))
    layout, errors = clean.layout, []
    truth = apply_gains(layout, 1 / clean.truth.gains, clean.truth.vis)
    pairs = layout.antennas[[layout.ant1, layout.ant2]].T.tolist()
    for coupling in ("on", "off"):
        out = apply_calibration(data, cal, beams, all_baselines=True, coupling=coupling)
        flags, vis = ([get(*pair, "ee") for pair in pairs] for get in (out.get_flags, out.get_data))
        errors.append(np.linalg.norm((vis - truth)[~np.array(flags)]))
    return errors[0] / errors[1]


@pytest.fixture(scope="module")
def learned():
    return calibrate(to_uvdata(night()), to_uvcal(night()), **ALONE).beams


def test_the_coupling_and_each_reflection_are_found(learned):
    coupling, true = learned.pols["ee"].coupling, night().truth.reflections
    assert left(to_uvdata(night()), learned) < 0.06
    # The data measure x times the sky's share of the autocorrelations far better than x itself.
    assert coupling.strength == pytest.approx(0.01, rel=0.35)
    assert np.std(coupling.reflection - true / true.mean()) < 0.15 * np.std(true)


def jumped(factors, first):
    """The data and the true gains, with new `factors` from the time `first` on."""
    data, cal = to_uvdata(night()), to_uvcal(night())
    late, i, j = data.time_array >= cal.time_array[first] - 1e-6, data.ant_1_array, data.ant_2_array
    data.data_array[late] *= (factors[i] * factors[j].conj())[late, None, None]
    data.data_array[i == j] = data.data_array[i == j].real
    cal.gain_array[:, :, first:] *= factors[:, None, None, None]
    return data, cal


RESTART = np.exp(2j * np.pi * np.random.default_rng(0).random(37))


@pytest.mark.parametrize(
    ("factors", "first"),
    [(np.full(37, 0.5), 0), (np.where(np.arange(37) == 18, -1, 1), 4), (RESTART, 5)],
    ids=["level", "flip", "restart"],
)
def test_a_stored_coupling_follows_gains_that_jump(learned, factors, first):
    data, cal = jumped(factors, first)
    assert left(data, learned, cal=cal) < 0.1


def test_a_restart_does_not_spoil_the_learning():
    data, cal = jumped(RESTART, 4)
    beams = calibrate(data, cal, **ALONE).beams
    assert "4 of 6 integrations" in beams.pols["ee"].decisions[-1]
    assert left(data, beams, cal=cal) < 0.1


def test_flagged_autocorrelations_and_a_spike_reach_no_other_baseline(learned):
    data = to_uvdata(night())
    i, j = data.ant_1_array, data.ant_2_array
    data.flag_array[i == j, 15:17] = True
    data.data_array[(i == 18) & (j == 18), 5] *= 1e4
    assert left(data, learned) < 0.06
    spiked = (np.minimum(i, j) == 17) & (np.maximum(i, j) == 19)
    before = apply_calibration(data, to_uvcal(night()), learned, all_baselines=True).data_array
    data.data_array[spiked, 10] += 1e3 * np.abs(data.data_array[i != j]).mean()
    after = apply_calibration(data, to_uvcal(night()), learned, all_baselines=True)
    others = (after.ant_1_array != after.ant_2_array) & ~np.isin(
        after.baseline_array, data.baseline_array[spiked]
    )
    assert np.std((after.data_array - before)[others, 10]) < 0.01 * np.std(before[others, 10])


def test_the_seeds_phase_slope_does_not_matter():
    data, seed = to_uvdata(night()), to_uvcal(night())
    slope = night().layout.positions[:, :2] @ [0.11, -0.07]
    seed.gain_array *= np.exp(1j * slope)[:, None, None, None]
    assert left(data, calibrate(data, seed, **ALONE).beams) < 0.06


def test_flags_interference_and_a_dead_antenna_that_still_reradiates():
    data, rng = to_uvdata(night()), np.random.default_rng(0)
    data.flag_array[:, [5, 20, 21]] = True
    data.data_array[:, 9] *= 1 + 30 * rng.random((data.Nblts, 1)) * (data.uvw_array[:, :1] != 0)
    data.flag_array[np.isin(data.baseline_array, rng.choice(data.baseline_array, 20))] = True
    data.flag_array[(data.ant_1_array == 17) | (data.ant_2_array == 17)] = True
    beams = calibrate(data, to_uvcal(night()), **ALONE).beams
    assert f"all of {AXES[1][9] / 1e6:.1f} MHz" in beams.pols["ee"].decisions[0]
    data.flag_array[:, 9] = True
    assert left(data, beams) < 0.1


def test_heras_split_core():
    data, seed = to_uvdata(night(split=True)), to_uvcal(night(split=True))
    assert left(data, calibrate(data, seed, **ALONE).beams, split=True) < 0.1


@pytest.mark.usefixtures("brief_fits")
@pytest.mark.parametrize("size", [0.0, 0.01])
def test_auto_uses_it_only_where_there_is_one(size):
    sim = simulate_dishes(hexagon(3), *AXES, snr=100, coupling=size)
    beams = calibrate(to_uvdata(sim), to_uvcal(sim), model="taylor", effort=0.3).beams.pols["ee"]
    assert (beams.coupling is not None) == (size > 0)
    assert any(x.startswith("coupling: off, as a fit of") for x in beams.decisions) == (size == 0)


@pytest.mark.parametrize(
    ("select", "cause"),
    [({"freq_chans": range(8)}, "16 channels"), ({"antenna_nums": range(12)}, "15 live antennas")],
)
def test_data_that_cannot_measure_it_are_told_why(select, cause):
    with pytest.raises(GencalError, match=f"--coupling on cannot be met, as it needs {cause}"):
        calibrate(to_uvdata(night()).select(**select, inplace=False), **ALONE)


def test_a_coupling_of_another_band_or_array_is_refused(learned):
    data = to_uvdata(night())
    data.freq_array += 5e6
    with pytest.raises(GencalError, match=r"the coupling in .* is for 135\.5 to 164\.5 MHz"):
        calibrate(data, beams=learned)
    with pytest.raises(GencalError, match="another array's"):
        calibrate(ex.uvdata(n_pols=1), beams=learned)
    none = replace(learned, pols={"ee": learned.pols["ee"].without("coupling")})
    with pytest.raises(GencalError, match="holds none for ee"):
        calibrate(to_uvdata(night()), beams=none, coupling="on")


@pytest.mark.parametrize(("minutes", "n_means"), [(6, 3), (60, 3), (100, 5)])
def test_the_sample_holds_every_integration_in_a_few_long_means(monkeypatch, minutes, n_means):
    times, seen = night_times(minutes, (minutes - 1) / 60), []
    sim = simulate_dishes(hexagon(3), times, AXES[1], n_sources=20)

    def look(drawn, *_):
        seen.append(drawn)
        raise GencalError("seen")

    monkeypatch.setattr("hera_gencal.instrument.sampler.AveragedSample.curves", look)
    with pytest.raises(GencalError, match="seen"):
        calibrate(to_uvdata(sim), to_uvcal(sim), **ALONE)
    (drawn,) = seen
    assert drawn.data.vis.shape[1:] == (n_means, 32) and drawn.depth == minutes / n_means
    ours, whole = (
        np.average(data.vis, axis=1, weights=data.weights) for data in (drawn.data, sim.data)
    )
    assert np.std(ours - whole) < 1e-3 * np.std(whole)


@pytest.mark.parametrize(
    ("fit", "hours", "settings", "n_means", "second"),
    [
        (
            "instrument.sampler.AveragedSample.curves",
            59 / 60,
            {"effort": 0.012, **ALONE},
            3,
            np.s_[:, 20:40],
        ),
        # The beams' means are centred: that about integration 5 reaches one to each side.
        (
            "terms.beams.learning.core_sample",
            59 / 600,
            {"effort": 0.001, "coupling": "off"},
            16,
            np.s_[:, 4:7],
        ),
    ],
)
def test_the_sample_averages_the_integrations_that_it_has_no_room_for(
    monkeypatch, fit, hours, settings, n_means, second
):
    sim, seen = simulate_dishes(hexagon(3), night_times(60, hours), AXES[1], n_sources=20), []

    def look(first, *_):
        seen.append(getattr(first, "data", first))
        raise GencalError("seen")

    monkeypatch.setattr(f"hera_gencal.{fit}", look)
    with pytest.raises(GencalError, match="seen"):
        calibrate(to_uvdata(sim), to_uvcal(sim), **settings)
    (data,) = seen
    assert data.vis.shape[1] == n_means
    mean = np.average(sim.data.vis[second], axis=1, weights=sim.data.weights[second])
    mean = mean[:, np.isclose(sim.data.freqs[:, None], data.freqs).any(axis=1)]
    assert np.std(data.vis[:, 1] - mean) < 1e-3 * np.std(mean)
