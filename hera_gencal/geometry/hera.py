"""HERA's site and its 350 antenna positions, as pyuvdata ships them."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from hera_gencal.arrays import FloatArray, IntArray


def hera_location() -> Any:
    """The array's centre, as an astropy `EarthLocation`, without the online site registry."""
    from pyuvdata.telescopes import KNOWN_TELESCOPES

    return KNOWN_TELESCOPES["HERA"]["location"]


def hera_positions() -> tuple[IntArray, FloatArray]:
    """Antenna numbers, ascending, and their (east, north, up) in metres, shape (350, 3)."""
    numbers, positions = _read_table()
    return numbers.copy(), positions.copy()


@cache
def _read_table() -> tuple[IntArray, FloatArray]:
    from pyuvdata.data import DATA_PATH
    from pyuvdata.utils import ENU_from_ECEF

    path = Path(DATA_PATH) / "hera_ant_pos.csv"
    table = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2, 3, 4))
    table = table[np.argsort(table[:, 0])]
    location = hera_location()
    centre = np.array([axis.to_value("m") for axis in location.geocentric])
    return table[:, 0].astype(np.int64), ENU_from_ECEF(table[:, 1:] + centre, center_loc=location)
