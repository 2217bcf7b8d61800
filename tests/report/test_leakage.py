"""The delay spectra of the group means, against injected ripples and known noise."""

from dataclasses import replace

import numpy as np
import pytest

from hera_gencal import report
from hera_gencal.arrays import SPEED_OF_LIGHT, Snapshots
from hera_gencal.io.write.simulated import to_uvcal, to_uvdata
from hera_gencal.report.interference import misfits, spectral_lines
from hera_gencal.report.leakage import delay_power
from hera_gencal.report.page import render
from hera_gencal.report.short_groups import PairedMeans
from hera_gencal.report.verdict import figure, leakage_outcome, text_table, verdict
from tests.report import cases

pytestmark = pytest.mark.usefixtures("brief_fits")

FREQS, LENGTHS = 150e6 + 0.5e6 * np.arange(96), np.linspace(14, 44, 12)
PLAIN = {"model": "redcal", "max_rerun": 0, "threads": 1}


def paired(ripple=0.0, flagged=(), channels=slice(None), independent=False):
    """Foregrounds 1000 times the noise, and in ours a ripple 400 ns beyond the horizon."""
    rng, horizons = np.random.default_rng(0), LENGTHS[:, None, None] / SPEED_OF_LIGHT
    sky = 1000 * np.exp(2j * np.pi * FREQS * horizons * rng.uniform(-1, 1, (12, 6, 1)))
    noise = rng.normal(size=(2, *sky.shape, 2)).view(complex)[..., 0] / np.sqrt(2)
    means = sky + (noise if independent else noise[[0, 0]])
    means[1] += ripple * np.exp(2j * np.pi * FREQS * (horizons + 400e-9))
    variance = np.ones(means.shape)
    means[..., flagged], variance[..., flagged] = 1e6, 0
    return PairedMeans(means[..., channels], variance[..., channels], horizons.ravel())


def spectra(*arguments, channels=slice(None), **choices):
    return delay_power(paired(*arguments, channels=channels, **choices), FREQS[channels])


@pytest.mark.parametrize(
    "gaps",
    [{}, {"flagged": [0, 20, 47, 48, 70]}, {"channels": np.delete(np.arange(96), [30, 60])}],
    ids=["whole", "flagged", "missing"],
)
def test_a_ripple_shows_at_its_delay_and_foregrounds_do_not(gaps):
    found = spectra(1.0, **gaps)
    assert found.score.redcal == pytest.approx(1, abs=0.15)
    # Parseval: the ripple has the noise's power, and 70% of the modes are counted. Gaps lose some.
    assert found.score.gencal - found.score.redcal == pytest.approx(1.3, abs=0.15)
    assert found.delays[np.argmax(found.power[1] / found.power[0])] == pytest.approx(4e-7, abs=3e-8)
    assert leakage_outcome(found.score) == "leaks more"
    outcomes = {round(each.low * 1e9): each.score.outcome for each in found.ranges}
    assert list(outcomes) == [150, 300, 600] and outcomes[300] == "worse"
    assert found.ranges[2].score.ratio == pytest.approx(1, abs=0.2)  # gaps spread a little
    assert sum(each.score.n_samples for each in found.ranges) == found.score.n_samples


def test_a_gain_at_the_cut_does_not_hide_a_loss_beyond():
    means = paired(1.0)
    means.vis[0] += 30 * np.exp(2j * np.pi * FREQS * (means.horizons[:, None, None] + 200e-9))
    part = replace(cases.modelled().pols["ee"], leakage=delay_power(means, FREQS))
    said = verdict(replace(cases.modelled(), pols={"ee": part}))
    assert "it leaks less than redcal" in said and "though it leaks more at 300 to 600 ns" in said


@pytest.mark.parametrize("seed", range(5))
def test_lines_are_found_beside_gaps_and_under_foregrounds(seed):
    rng, means = np.random.default_rng(seed), paired(1.0, flagged=[20, 47, 48], independent=True)
    hit = (rng.random((6, 96)) < 0.04) & (means.variance[0, 0] > 0)
    hit[:, :12] = hit[:, -12:] = False  # where a line passes for the foregrounds' slope
    heights = 10 ** rng.uniform(1.3, 5, hit.shape) * hit
    means.vis[:] += heights * np.exp(6.3j * rng.random(means.vis.shape[1:]))
    assert np.array_equal(spectral_lines(means, FREQS), hit)


@pytest.mark.parametrize("method", [0, 1])
def test_a_spike_in_one_method_is_not_excused(method):
    means, fitted = paired(), np.ones((2, 6, 96))
    means.vis[method, :, :, 40] += 1e3
    fitted[method, :, 40] = 1e3
    assert not spectral_lines(means, FREQS).any() and not misfits(fitted, [slice(96)]).any()


def test_a_band_full_of_interference_is_set_aside():
    fitted = np.ones((2, 1, 12)) * np.repeat([1, 10, 1e3, 1], 3)
    hit = misfits(fitted, [slice(k, k + 3) for k in range(0, 12, 3)])
    assert np.flatnonzero(hit).tolist() == [6, 7, 8]


def test_a_redundant_transmitter_is_set_aside_and_named():
    sim = cases.wide()
    layout, vis = sim.layout, sim.data.vis.copy()
    voltages = sim.truth.gains[:, :, 14] * np.exp(0.3j * layout.positions[:, :1])
    vis[:, :, 14] += 5 * np.abs(vis).mean() * voltages[layout.ant1] * voltages[layout.ant2].conj()
    data = to_uvdata(replace(sim, data=Snapshots(vis, sim.data.weights, sim.data.freqs)))
    comparison = report.compare(data, to_uvcal(sim), redcal=to_uvcal(sim), **PLAIN)
    part = report.summary(comparison)["pols"]["ee"]
    assert part["set_aside_snapshots"] == [[0, 14], [1, 14]]
    assert part["by_frequency"]["held_out"]["redcal"][14] is None
    assert part["leakage"]["score"]["gencal"] == pytest.approx(1, abs=0.3)
    assert f"2 of 64, at {sim.data.freqs[14] / 1e6:.2f} MHz" in text_table(comparison)
    assert "Flag what was set aside" in report.summary(comparison)["advice"][-1]


def test_chance_is_not_leakage():
    assert leakage_outcome(spectra(independent=True).score) == "no clear difference"


@pytest.mark.parametrize(
    ("choice", "cause"),
    [
        ({"channels": slice(40)}, "too narrow (20.0 MHz"),
        ({"channels": slice(None, None, 8)}, "too wide"),
        ({"flagged": np.arange(25, 70)}, "too many channels are flagged"),
    ],
)
def test_data_that_cannot_tell_say_why(choice, cause):
    found = spectra(1.0, **choice)
    assert cause in found.obstacle and leakage_outcome(found.score) == "untested"


def test_redcals_degeneracies_do_not_count_against_it():
    sim = cases.wide()
    data, cal, rng = to_uvdata(sim), to_uvcal(sim), np.random.default_rng(0)
    data.flag_array[:, 11] = True
    slopes = sim.layout.positions[:, :1] * rng.normal(0, 0.3, 32)
    cal.gain_array *= (rng.uniform(1, 3, 32) * np.exp(1j * slopes))[..., None, None]
    found = report.summary(report.compare(data, redcal=cal, **PLAIN))["pols"]["ee"]["leakage"]
    assert found["score"]["redcal"] == pytest.approx(1, abs=0.2)
    assert found["score"]["gencal"] == pytest.approx(1, abs=0.2)


def test_the_verdict_warns_of_leakage():
    comparison = cases.modelled()
    assert "the band is too narrow" in verdict(comparison)
    part = replace(comparison.pols["ee"], leakage=spectra(1.0), filled=np.array([[1, 2], [1, 3]]))
    leaky = replace(comparison, pols={"ee": part})
    assert verdict(leaky).startswith("Better") and "it leaks more than redcal" in verdict(leaky)
    assert figure(part.leakage.score.gencal) in text_table(leaky)
    page, (low, high) = render(leaky), comparison.freqs[2:] / 1e6
    assert "verdict worse" in page and f"{low:.2f} to {high:.2f}" in page
    assert comparison.beams.pols["ee"].decisions[-1] in page
    assert report.summary(leaky)["pols"]["ee"]["filled_snapshots"] == [[1, 2], [1, 3]]
