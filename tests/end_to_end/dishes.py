"""One small observation by imperfect dishes, and changes to it."""

from functools import cache

import numpy as np
from pyuvdata.utils import ECEF_from_ENU

from hera_gencal.io.guard import offline
from hera_gencal.io.write.simulated import to_uvcal, to_uvdata
from hera_gencal.simulate.dishes import simulate_dishes
from hera_gencal.simulate.observation import channels, night_times
from tests.pipeline import examples as ex

PIXEL = ("--model", "pixel", "--order", 1)
SAME = 2e-3  # the noise of a gain is about 0.01


@cache
def simulations(n_times=2, hours=3.0, n_pols=1):
    axes = night_times(n_times, hours), channels(8, spacing=400e3)
    return [
        simulate_dishes(ex.LAYOUT, *axes, snr=30, gains=ex.CABLES, pol=pol) for pol in range(n_pols)
    ]


@cache
def _objects(**kind):
    return to_uvdata(simulations(**kind)), to_uvcal(simulations(**kind))


def observation(**kind):
    return _objects(**kind)[0].copy()


def seed(**kind):
    """The true gains."""
    return _objects(**kind)[1].copy()


def solve(folder, data, *flags, cal=None):
    """The gains that the command line writes, with the channels ascending."""
    if cal is not None:
        with offline():
            cal.write_calfits(str(folder / "seed.calfits"), clobber=True)
        flags = (*flags, "--cal", folder / "seed.calfits")
    path = data if not hasattr(data, "data_array") else ex.write(data, folder / "zen.uvh5")
    assert ex.run(path, "--threads", 1, *flags) == 0
    (written,) = folder.glob("zen.gen.cal*")
    found = ex.read_cal(written)
    order = np.argsort(found.freq_array)
    for name in ("gain_array", "flag_array"):
        setattr(found, name, getattr(found, name)[:, order])
    return found


def assert_same(cal, other, tolerance=SAME):
    """The same flags, and gains within `tolerance` rms."""
    np.testing.assert_array_equal(cal.flag_array, other.flag_array)
    assert not cal.flag_array.all()
    assert difference(cal.gain_array, other.gain_array) < tolerance


def difference(gains, others):
    return np.sqrt(np.mean(np.abs(gains / others - 1) ** 2))


def place(telescope, places):
    """Put the antennas at `places`, east, north and up."""
    centre = np.array([axis.to_value("m") for axis in telescope.location.geocentric])
    telescope.antenna_positions = ECEF_from_ENU(places, center_loc=telescope.location) - centre
