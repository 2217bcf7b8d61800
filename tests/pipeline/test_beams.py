"""Runs with a beam model: tiles, gauges, stored beams and hidden baselines."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hera_gencal import GencalError, apply_calibration, calibrate, read_beams
from hera_gencal.instrument.instrument import Band
from hera_gencal.instrument.validation import hold_out
from hera_gencal.io.read.data.visibilities import baseline_numbers, open_visibilities
from hera_gencal.io.write.simulated import to_uvcal, to_uvdata
from hera_gencal.pipeline.job import survey
from hera_gencal.pipeline.resources import budget
from hera_gencal.pipeline.single import solve_in_memory
from hera_gencal.settings import Settings
from hera_gencal.simulate import dishes
from hera_gencal.simulate.arrays import hexagon, square
from hera_gencal.simulate.observation import channels, night_times
from tests.pipeline import examples as ex

KIND = {"perfect": False, "n_times": 3, "n_freqs": 20, "n_pols": 1}
STORED_V1 = Path(__file__).parents[1] / "io" / "beams_v1.h5"
PIXEL = {"model": "pixel", "order": 1, "effort": 0.3}


@pytest.fixture(scope="module")
def fitted(brief_fits):
    return calibrate(ex.uvdata(**KIND), ex.true_cal(**KIND), **PIXEL)


def stored(fitted, **more):
    return calibrate(ex.uvdata(**KIND), ex.true_cal(**KIND), beams=fitted.beams, **more).cal


@pytest.mark.parametrize("means", [{"threads": 1}, {"threads": 3}, {"nInt_to_load": 2}])
def test_stored_beams_repeat_the_fit_however_it_is_cut(fitted, means):
    ex.assert_same(stored(fitted, **means), fitted.cal, 1e-3)


def test_gauges(fitted):
    truth = ex.true_cal(**KIND)

    def wander(cal):
        return np.std(cal.gain_array / truth.gain_array, axis=2).mean()

    free = stored(fitted, gauge="none")
    assert wander(fitted.cal) < wander(free)
    assert ex.gain_error(stored(fitted, gauge_reference=truth), truth) < ex.gain_error(free, truth)
    earlier = truth.select(times=truth.time_array[:1], inplace=False)
    earlier.time_array -= 1
    ex.assert_same(*(stored(fitted, gauge_reference=cal) for cal in (earlier, truth)))

    def roughness(cal):
        return np.std(np.diff(cal.gain_array / truth.gain_array, 2, axis=1))

    assert roughness(stored(fitted, gauge="frequency")) < roughness(free)


def test_stored_beams_that_lack_an_antenna(caplog):
    data = ex.uvdata(**KIND).select(freq_chans=range(4), inplace=False)
    beams = calibrate(data.select(antenna_nums=range(18), inplace=False), **PIXEL).beams
    assert ex.flagged(calibrate(data, beams=beams).cal) == []
    assert "lacks antennas 18: they get the fiducial beam" in caplog.text


def test_beams_that_do_not_belong_are_refused(fitted):
    other = dishes.simulate_dishes(square(4), night_times(1), channels(2), n_sources=50)
    with pytest.raises(GencalError, match="array"):
        calibrate(to_uvdata(other), beams=fitted.beams)
    with pytest.raises(GencalError, match="no beams for nn"):
        calibrate(ex.uvdata(), beams=fitted.beams)
    higher = ex.uvdata(**KIND)
    higher.freq_array += 80e6
    with pytest.raises(GencalError, match="none of the data's"):
        calibrate(higher, beams=fitted.beams)


@pytest.fixture(scope="module")
def mispointed(brief_fits):
    """Data in which antenna 11 is far off, their true gains, and their calibration."""
    layout = hexagon(4)
    mild = dishes.draw_dishes(37, dishes.DishErrors(0.1, 0.01, 0.005), seed=0)
    mild.pointing[11] = 1.5, 0
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dishes, "draw_dishes", lambda *_: mild)
        axes = night_times(6), channels(4)
        simulation = dishes.simulate_dishes(layout, *axes, snr=50, n_sources=200)
    data, seed = to_uvdata(simulation), to_uvcal(simulation)
    return data, seed, calibrate(data, seed, **PIXEL)


def test_a_mispointed_dish_is_kept_where_redcal_drops_it(mispointed):
    data, seed, result = mispointed
    assert calibrate(data, seed, model="redcal").flagged["ee"].get(11) == "high chi-squared"
    assert result.flagged["ee"] == {} and not result.cal.flag_array.any()


@pytest.mark.parametrize("gauge", ["time", "frequency", "none"])
def test_a_failed_snapshot_is_named_and_filled_from_its_neighbours(mispointed, caplog, gauge):
    data, seed, result = mispointed
    data = data.copy()
    rows = data.time_array == data.time_array.min()
    rows &= data.ant_1_array != data.ant_2_array
    data.data_array[rows, 2] *= np.random.default_rng(0).normal(1, 0.5, (rows.sum(), 1))
    with caplog.at_level("DEBUG", "hera_gencal"):
        cal = calibrate(data, seed, beams=result.beams, gauge=gauge).cal
    assert not cal.flag_array.any()
    assert "those are (time, channel) = (0, 2)" in caplog.text
    assert "filled from their neighbours" in cal.history
    plain = calibrate(data, seed, model="redcal", max_rerun=1).cal
    change = (cal.gain_array / plain.gain_array)[:, :, 0, 0]
    assert np.abs(change[11] - 1).min() > 0.02
    np.testing.assert_allclose(change[:, 2], change[:, [1, 3]].mean(axis=1), atol=0.01)


def test_hidden_baselines_are_predicted_and_never_seen():
    hidden = hold_out(ex.LAYOUT, np.ones(ex.LAYOUT.n_baselines, bool))
    data, settings = ex.uvdata(), Settings(model="redcal")
    solved = solve_in_memory(data, settings, hidden)
    assert solved.pols["ee"].held_out.shape == (hidden.sum(), 2, 24)
    assert 1 < solved.pols["ee"].held_out.mean() < 2  # the noise, and that of the prediction
    for pair in baseline_numbers(solved.layout)[hidden]:
        data.data_array[data.antpair2ind(*sorted(pair.tolist()))] *= -3
    spoilt = solve_in_memory(data, settings, hidden).pols["ee"]
    np.testing.assert_array_equal(spoilt.gains, solved.pols["ee"].gains)
    assert np.median(spoilt.held_out) > 100


@pytest.mark.parametrize("spare", [1e5, 5e5, 1e9])
def test_tiles_cover_the_file_once_within_the_budget(spare):
    data = open_visibilities(ex.uvdata(n_times=20, n_pols=1))
    job, _ = survey([data], Settings(model="redcal"))
    plan = budget.Budget(job, data)
    fixed = job.settings.memory_bytes - plan.free + budget.working_memory(job.layout, None)
    limit = Settings(model="redcal", max_memory=(fixed + spare) / 1e9)
    covered = np.zeros((20, 24), int)
    for tile in budget.Budget(replace(job, settings=limit), data).tiles([None], 1, 2, 1):
        covered[tile.where] += 1
        assert tile.channels.start % budget.BLOCK == 0
        assert 12 * job.layout.n_baselines * covered[tile.where].size <= spare
    assert np.all(covered == 1)


def test_stored_beams_with_unlike_bands_leave_no_step():
    stored, freqs = read_beams(STORED_V1), channels(96)
    modelled = stored.pols["ee"].bands[0]
    bands = Band(freqs[0], 150e6), replace(modelled, low=150e6, high=freqs[-1])
    stored = replace(stored, pols={"ee": stored.pols["ee"].with_beams(bands=bands)})
    sim = dishes.simulate_dishes(ex.LAYOUT, night_times(3), freqs, n_sources=4000, seed=1)
    ours, plain = (
        calibrate(to_uvdata(sim), to_uvcal(sim), max_rerun=1, **kind).cal.gain_array
        for kind in ({"beams": stored}, {"model": "redcal"})
    )
    change = ours / plain - 1
    assert np.abs(change).max() > 0.03
    assert np.abs(np.diff(change, 2, axis=1)).max() < 0.02 * np.abs(change).max()


def test_tiles_do_not_matter_where_snapshots_are_averaged():
    stored, axes = STORED_V1, (night_times(3, 20 / 3600), channels(134))
    sim = dishes.simulate_dishes(ex.LAYOUT, *axes, n_sources=4000, seed=1)
    data, seed = to_uvdata(sim), to_uvcal(sim)
    data.flag_array[:, 5] = True
    cuts = {"threads": 1}, {"threads": 3, "nInt_to_load": 1}
    whole, cut = (calibrate(data, seed, beams=stored, **means).cal for means in cuts)
    ex.assert_same(whole, cut)
    plain = calibrate(data, seed, model="redcal").cal
    assert np.median(whole.total_quality_array) < 0.1 * np.median(plain.total_quality_array)
    first, second = (apply_calibration(data, whole, stored, **means) for means in cuts)
    np.testing.assert_allclose(first.data_array, second.data_array, rtol=1e-4, atol=1e-3)
    assert not first.data_array[:, 5].any()
