"""The delay spectra of the group means, against injected ripples and known noise."""

from dataclasses import replace

import numpy as np
import pytest

from hera_gencal import report
from hera_gencal.arrays import SPEED_OF_LIGHT
from hera_gencal.io.write.simulated import to_uvcal, to_uvdata
from hera_gencal.report.leakage import delay_power
from hera_gencal.report.page import render
from hera_gencal.report.verdict import figure, leakage_outcome, text_table, verdict
from tests.report import cases

pytestmark = pytest.mark.usefixtures("brief_fits")

FREQS, LENGTHS = 150e6 + 0.5e6 * np.arange(96), np.linspace(14, 44, 12)
PLAIN = {"model": "redcal", "max_rerun": 0, "threads": 1}


def spectra(ripple=0.0, flagged=(), channels=slice(None), independent=False):
    """Foregrounds 1000 times the noise, and in ours a ripple 400 ns beyond the horizon."""
    rng, horizons = np.random.default_rng(0), LENGTHS[:, None, None] / SPEED_OF_LIGHT
    sky = 1000 * np.exp(2j * np.pi * FREQS * horizons * rng.uniform(-1, 1, (12, 6, 1)))
    noise = rng.normal(size=(2, *sky.shape, 2)).view(complex)[..., 0] / np.sqrt(2)
    means = sky + (noise if independent else noise[[0, 0]])
    means[1] += ripple * np.exp(2j * np.pi * FREQS * (horizons + 400e-9))
    variance = np.ones(means.shape)
    means[..., flagged], variance[..., flagged] = 1e6, 0
    return delay_power(means[..., channels], variance[..., channels], FREQS[channels], LENGTHS)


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
    assert leakage_outcome(found) == "leaks more"


def test_chance_is_not_leakage():
    assert leakage_outcome(spectra(independent=True)) == "no clear difference"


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
    assert cause in found.obstacle and leakage_outcome(found) == "untested"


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
