"""Crosstalk, judged by the offsets that were put in."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from hera_gencal import GencalError, apply_calibration, calibrate, read_beams
from hera_gencal.io.solution.beamfile import write_beams
from hera_gencal.io.write.simulated import to_uvcal, to_uvdata
from hera_gencal.simulate.dishes import PERFECT_DISHES, simulate_dishes
from hera_gencal.simulate.observation import channels, night_times
from hera_gencal.terms.crosstalk.model import Crosstalk
from tests.pipeline import examples as ex
from tests.pipeline.test_apply import rms, stacked

LAYOUT, FREQS = ex.LAYOUT, channels(32, spacing=500e3)
ALONE = {"model": "redcal", "crosstalk": "on"}


@cache
def night(hours=4.0):
    return simulate_dishes(
        LAYOUT, night_times(12, hours), FREQS, snr=1000, errors=PERFECT_DISHES, n_sources=6000
    )


def observed(seed=0, delay=100e-9, hours=4.0):
    """The data with crosstalk, and its calibrated offsets (baseline, time, channel)."""
    sim, rng = night(hours), np.random.default_rng(seed)
    data, gains = to_uvdata(sim), sim.truth.gains
    autos = np.mean([data.get_data(k, k, "ee").real / abs(gains[k]) ** 2 for k in range(19)], 0)
    sizes = 6e-4 * rng.normal(size=(2, LAYOUT.n_baselines, 1, 2)).view(complex)
    delays = delay + rng.uniform(-50e-9, 50e-9, sizes.shape)
    steady, following = sizes * np.exp(2j * np.pi * delays * FREQS)
    offsets = steady * autos.mean(axis=0) + following * autos
    for i, j, offset in zip(LAYOUT.ant1, LAYOUT.ant2, offsets, strict=True):
        raw = offset * gains[i] * gains[j].conj()
        rows = (data.ant_1_array == min(i, j)) & (data.ant_2_array == max(i, j))
        data.data_array[rows, :, 0] += raw if i < j else raw.conj()
    return data, offsets


def shared(values):
    sizes = np.diff(LAYOUT.group_start)[:, None, None]
    return (np.add.reduceat(values, LAYOUT.group_start[:-1]) / sizes)[LAYOUT.group]


def removed(data, beams, **settings):
    on, off = (
        stacked(apply_calibration(data, to_uvcal(night()), beams, all_baselines=True, **each))
        for each in (settings, {"crosstalk": "off"})
    )
    return off - on


@cache
def learned(delay=100e-9):
    return calibrate(observed(delay=delay)[0], to_uvcal(night()), **ALONE)


@pytest.mark.parametrize("delay", [100e-9, -800e-9])
def test_what_differs_within_a_group_is_removed_and_the_rest_stays(delay):
    data, offsets = observed(delay=delay)
    found, wanted = removed(data, learned(delay).beams), offsets - shared(offsets)
    assert rms(found - wanted) < 0.15 * rms(wanted)
    assert rms(shared(found)) < 0.1 * rms(shared(offsets))


def test_it_no_longer_biases_the_gains():
    true = to_uvcal(night())
    biased = calibrate(observed()[0], true, model="redcal").cal
    assert ex.gain_error(learned().cal, true) < 0.3 * ex.gain_error(biased, true)


def test_another_night_gets_its_own_and_a_short_one_none(caplog):
    data, offsets = observed(seed=1)
    cal = to_uvcal(night())
    data.time_array, cal.time_array = data.time_array + 1, cal.time_array + 1
    on, off = (
        stacked(apply_calibration(data, cal, learned().beams, all_baselines=True, crosstalk=x))
        for x in ("auto", "off")
    )
    assert rms(off - on - offsets + shared(offsets)) < 0.15 * rms(offsets)
    data.select(times=data.time_array.min())
    short = apply_calibration(data, cal, learned().beams, all_baselines=True, crosstalk="on")
    np.testing.assert_allclose(stacked(short), off[:, :1], rtol=1e-5)
    assert "keeps its crosstalk" in caplog.text


def test_a_short_run_leaves_it_off_and_says_why():
    beams = calibrate(observed(hours=0.3)[0], to_uvcal(night(0.3)), **ALONE).beams.pols["ee"]
    assert not beams.needs_night
    assert any("crosstalk: off, as the run is too short" in line for line in beams.decisions)


def test_auto_finds_none_in_data_without_any():
    beams = calibrate(to_uvdata(night()), to_uvcal(night()), model="taylor", order=0, effort=0.1)
    assert not any(night.terms for night in beams.beams.pols["ee"].nights)


def test_it_is_stored_and_follows_its_antennas(tmp_path):
    data, beams = observed()[0], learned().beams
    write_beams(path := tmp_path / "beams.h5", beams)
    whole = removed(data, path)
    np.testing.assert_allclose(whole, removed(data, beams), atol=1e-5 * rms(whole))
    (term,) = read_beams(path).pols["ee"].nights[0].terms
    some = term.for_antennas(np.array([7, -1, 3]))
    assert some.pairs.tolist() == [[2, 0]] or some.pairs.tolist() == [[0, 2]]
    row = np.flatnonzero(np.isin(term.pairs, [3, 7]).all(axis=1))
    np.testing.assert_array_equal(some.amplitudes, term.amplitudes[row])

    instrument = beams.pols["ee"]
    wrong: Crosstalk = replace(term, pairs=term.pairs + 1)
    nights = (replace(instrument.nights[0], terms=(wrong,)),)
    write_beams(path, replace(beams, pols={"ee": replace(instrument, nights=nights)}))
    with pytest.raises(GencalError, match="names antennas"):
        read_beams(path)
