"""The runs behind the verdict, checked against hera_cal and against leaks."""

from dataclasses import replace

import numpy as np
import pytest
from hera_cal import redcal
from hera_cal.io import to_HERAData

from hera_gencal import GencalError
from hera_gencal.arrays import Snapshots
from hera_gencal.calibration.gains import solve_gains
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.pipeline.single import solve_in_memory
from hera_gencal.report import compare, summary
from hera_gencal.report.baseline import RedcalFit
from hera_gencal.report.comparison import compare_polarization
from hera_gencal.report.measure import Contest, choose_hidden
from hera_gencal.report.omnical import solve_omnical
from hera_gencal.report.verdict import band_outcome, models, outcome, verdict
from hera_gencal.settings import Settings
from tests.report import cases

pytestmark = pytest.mark.usefixtures("brief_fits")

PLAIN = {"model": "redcal", "max_rerun": 0, "threads": 1}


def test_imperfect_dishes_give_a_gain():
    comparison = cases.modelled()
    assert outcome(comparison) == "better" and comparison.held_out.high < 0.7
    assert verdict(comparison).startswith("Better than redcal") and 36 not in comparison.hidden
    assert "taylor M=1 at" in models(comparison)
    assert "stored beams" in verdict(replace(comparison, stored_beams=True))


@pytest.mark.parametrize("given", [False, True], ids=["hera_cal", "given gains"])
def test_redcal_column_is_hera_cals_prediction(given):
    comparison = compare(cases.uvdata(), redcal=cases.true_cal() if given else None, **PLAIN)
    observed = to_HERAData(cases.uvdata())
    data = observed.build_datacontainers()[0]
    reds = redcal.get_reds(observed.get_metadata_dict()["data_antpos"], pols=["ee"])
    hidden = [(i, j, "ee") for i, j in comparison.hidden.tolist()]
    seen = [red for red in redcal.filter_reds(reds, ex_bls=hidden) if len(red) > 1]
    solution = redcal.redundantly_calibrate(data, seen, compute_chisq=False)[1]
    chisq = []
    for red in reds:
        known = [key for key in red if key in solution.vis]
        for i, j, pol in (key for key in red if key in hidden or (key[1], key[0], "ee") in hidden):
            model = solution[i, "Jee"] * solution[j, "Jee"].conj() * solution.vis[known[0]]
            noise = redcal.predict_noise_variance_from_autos((i, j, pol), data)
            chisq.append(np.abs(data[i, j, pol] - model) ** 2 / noise)
    (band,) = comparison.pols["ee"].bands
    assert len(chisq) == len(hidden) == band.held_out.n_baselines
    assert band.plain == pytest.approx([np.mean(chisq)] * 2, rel=2e-3)
    assert outcome(comparison) == "kept redcal" and comparison.held_out.ratio >= 1
    assert ("redcal" in comparison.seconds) != given


def test_the_test_never_sees_the_hidden_baselines():
    data, contest = (
        cases.uvdata(),
        Contest(cases.uvdata(), Settings(model="taylor", order=0, threads=1)),
    )
    hidden = np.zeros(contest.job.layout.n_baselines, bool)
    hidden[[1, 30, 60]] = True
    layout = contest.job.layout
    for i, j in zip(layout.ant1[hidden], layout.ant2[hidden], strict=True):
        rows = (np.minimum(data.ant_1_array, data.ant_2_array) == min(i, j)) & (
            np.maximum(data.ant_1_array, data.ant_2_array) == max(i, j)
        )
        data.data_array[rows] *= 50j
    found = [
        each._without(hidden, lambda *_: None)
        for each in (contest, Contest(data, contest.settings))
    ]
    (trial, start), (other_trial, other_start) = found
    assert np.allclose(trial.pols["ee"].gains, other_trial.pols["ee"].gains)
    assert np.allclose(start.gains["ee"], other_start.gains["ee"])
    assert np.nanmin(other_trial.pols["ee"].held_out) > np.nanmedian(trial.pols["ee"].held_out)


@pytest.mark.parametrize(("factor", "ratio", "word"), [(2, 1, "kept redcal"), (0.5, 2, "worse")])
def test_where_redcal_is_kept_only_a_loss_counts(factor, ratio, word):
    contest = Contest(cases.uvdata(), Settings(**PLAIN), cases.true_cal())
    ours = solve_in_memory(contest.observation, contest.settings)
    hidden = choose_hidden(ours, contest.given)
    trial = solve_in_memory(contest.observation, contest.settings, hidden)
    part = trial.pols["ee"]
    fit = RedcalFit(part.chisq, part.antenna_chisq, factor * part.held_out)
    (band,) = compare_polarization("ee", ours, trial, hidden, contest.given, fit).bands
    assert band.held_out.ratio == pytest.approx(ratio) and band_outcome(band) == word


def test_flagged_samples_do_not_reach_hera_cal():
    sim, layout = cases.simulation(), cases.LAYOUT
    flags = np.random.default_rng(0).random(sim.data.vis.shape) < 0.05
    flags[:, :, 3] = flags[7] = True
    data = Snapshots(np.where(flags, 1e6, sim.data.vis), sim.data.weights * ~flags, sim.data.freqs)
    expected = solve_gains(data, layout, sim.truth.gains)
    gains, _ = solve_omnical(data, layout)
    assert expected.solved.mean() == 7 / 8
    assert np.abs(aligned_logs(layout, gains / expected.gains, expected.solved)).max() < 2e-3


def test_interference_leaves_the_score_alone():
    data, clean = cases.uvdata(), compare(cases.uvdata(), **PLAIN).held_out
    cross, rng = data.ant_1_array != data.ant_2_array, np.random.default_rng(0)
    data.data_array[cross, 2, 0] *= 30 * np.exp(6.3j * rng.random(cross.sum()))
    (band,) = compare(data, **PLAIN).pols["ee"].bands
    assert band.plain[0] > 100 * clean.redcal
    assert band.held_out.redcal == pytest.approx(clean.redcal, rel=0.1)


def test_a_small_array_gets_no_interval():
    comparison = compare(
        cases.uvdata(1), ex_ants=[0, 1, 2, 3, 6, 7, 11, 12, 15, 16, 17, 18], **PLAIN
    )
    assert "a held-out test needs 8 baselines" in verdict(comparison)
    assert summary(comparison)["held_out"]["low"] is None


def test_no_files_are_written():
    with pytest.raises(GencalError, match="writes no files"):
        compare(cases.uvdata(), outdir="out")
