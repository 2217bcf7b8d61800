"""Small simulated observations, and ways to compare their solutions."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from pyuvdata import UVCal, UVData

from hera_gencal.cli.main import main
from hera_gencal.io.write.simulated import to_uvcal, to_uvdata
from hera_gencal.simulate.arrays import hexagon
from hera_gencal.simulate.dishes import PERFECT_DISHES, TYPICAL_DISHES, simulate_dishes
from hera_gencal.simulate.gains import GainErrors
from hera_gencal.simulate.observation import channels, night_times
from tests.solver.redundant_arrays import redundancy_error

HERA_DATA = Path(find_spec("hera_cal").submodule_search_locations[0]) / "data"
REAL = HERA_DATA / "zen.2457999.76839.xx.HH.uvA"
LAYOUT = hexagon(3)
CABLES = GainErrors(amplitude=0.3, delay_ns=30)


@cache
def simulations(perfect=True, n_times=2, n_freqs=24, n_pols=2, snr=100):
    errors, hours = (PERFECT_DISHES, 0.01) if perfect else (TYPICAL_DISHES, 4)
    axes = night_times(n_times, hours), channels(n_freqs, spacing=400e3)
    return [
        simulate_dishes(LAYOUT, *axes, snr=snr, errors=errors, gains=CABLES, n_sources=200, pol=pol)
        for pol in range(n_pols)
    ]


@cache
def _objects(**kind):
    return to_uvdata(simulations(**kind)), to_uvcal(simulations(**kind))


def uvdata(**kind):
    return _objects(**kind)[0].copy()


def true_cal(**kind):
    return _objects(**kind)[1].copy()


def write(data, path):
    data.write_uvh5(str(path), run_check=False)
    return path


def run(*words):
    return main(["run", *map(str, words)])


def read_cal(path):
    return UVCal.from_file(str(path), run_check=False)


def read_vis(path):
    return UVData.from_file(str(path), run_check=False)


def gains_of(cal, column=0):
    """In the solver's order: (antennas, times, channels)."""
    return cal.gain_array[..., column].transpose(0, 2, 1)


def gain_error(cal, other, column=0):
    """Rms difference beyond the degeneracies, over the antennas that `cal` solves throughout."""
    keep = ~cal.flag_array[..., column].any(axis=(1, 2))
    return redundancy_error(LAYOUT, gains_of(cal, column), gains_of(other, column), keep)


def flagged(cal, column=0):
    return cal.ant_array[cal.flag_array[..., column].all(axis=(1, 2))].tolist()


def rows_of(data, antenna):
    """The rows of an antenna's cross-correlations."""
    return (data.ant_1_array == antenna) != (data.ant_2_array == antenna)


def kill_antenna(data, antenna):
    """Leave it only noise, of the size that its autocorrelation implies."""
    rows, rng = rows_of(data, antenna), np.random.default_rng(antenna)
    noise = rng.normal(size=(*data.data_array[rows].shape, 2)).view(complex)[..., 0]
    data.data_array[rows] = 0.007 * np.abs(data.data_array[rows]).mean() * noise


def assert_same(cal, other, tolerance=1e-4):
    np.testing.assert_array_equal(cal.flag_array, other.flag_array)
    assert not cal.flag_array.all()
    np.testing.assert_allclose(cal.gain_array, other.gain_array, rtol=tolerance)
