"""Cable reflections, judged by the echoes that were put into the gains."""

from functools import cache

import numpy as np
import pytest

from hera_gencal import apply_calibration, calibrate, read_beams
from hera_gencal.io.solution.beamfile import write_beams
from hera_gencal.io.write.simulated import to_uvcal, to_uvdata
from hera_gencal.simulate.dishes import PERFECT_DISHES, simulate_dishes
from hera_gencal.simulate.observation import channels, night_times
from hera_gencal.terms.reflections.model import Reflections
from tests.pipeline import examples as ex
from tests.pipeline.test_apply import rms, stacked

FREQS, RNG = channels(128, spacing=160e3), np.random.default_rng(0)
SIZES = np.array([8e-4, 3e-4, 1e-4]) * np.exp(2j * np.pi * RNG.random((19, 3)))
DELAYS = RNG.uniform([250e-9, 1000e-9, 2000e-9], [900e-9, 1900e-9, 2800e-9], (19, 3))
ECHOES = 1 + np.sum(SIZES[..., None] * np.exp(2j * np.pi * DELAYS[..., None] * FREQS), axis=1)
ALONE = {"model": "redcal", "reflections": "on", "max_rerun": 1}


@cache
def night():
    times = night_times(6, 2.0)
    return simulate_dishes(ex.LAYOUT, times, FREQS, snr=3000, errors=PERFECT_DISHES, n_sources=2000)


def observed():
    data = to_uvdata(night())
    data.data_array *= (ECHOES[data.ant_1_array] * ECHOES[data.ant_2_array].conj())[..., None]
    autos = data.ant_1_array == data.ant_2_array
    data.data_array[autos] = data.data_array[autos].real
    return data


@pytest.fixture(scope="module")
def beams(tmp_path_factory):
    path = tmp_path_factory.mktemp("reflections") / "beams.h5"
    write_beams(path, calibrate(observed(), to_uvcal(night()), **ALONE).beams)
    return read_beams(path)


def applied(data, cal, beams, **settings):
    settings |= {"all_baselines": True, "crosstalk": "off"}
    return stacked(apply_calibration(data, cal, beams, **settings))


def test_smooth_gains_get_them_back(beams):
    smooth = to_uvcal(night())
    wanted = applied(to_uvdata(night()), smooth, beams, reflections="off")
    on, off = (applied(observed(), smooth, beams, reflections=x) for x in ("auto", "off"))
    assert rms(on - wanted) < 0.15 * rms(off - wanted)


def test_gains_that_hold_them_and_data_that_lack_them_are_left_alone(beams):
    whole = to_uvcal(night())
    whole.gain_array *= ECHOES[:, :, None, None]
    for given in ((observed(), whole), (to_uvdata(night()), to_uvcal(night()))):
        on, off = (applied(*given, beams, reflections=x) for x in ("auto", "off"))
        np.testing.assert_array_equal(on, off)


def test_none_is_found_in_plain_cables():
    found = calibrate(to_uvdata(night()), to_uvcal(night()), **ALONE).beams.pols["ee"]
    assert found.term(Reflections) is None
