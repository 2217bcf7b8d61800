"""Arrays to simulate. Each is level, and numbered from 0 or as HERA numbers it."""

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.errors import GencalError
from hera_gencal.geometry.groups import build_layout
from hera_gencal.geometry.hera import hera_positions
from hera_gencal.geometry.layout import Layout

HERA_PITCH = 14.608
HERA_CORE = 320
HERA_ALL = 350
MIN_SPLIT_CORE = 12


def square(side: int, pitch: float = HERA_PITCH) -> Layout:
    """`side` x `side` antennas, `pitch` metres apart."""
    north, east = np.indices((max(side, 0), max(side, 0))).reshape(2, -1) - (side - 1) / 2
    return _level_array(pitch * np.column_stack([east, north]))


def hexagon(side: int, pitch: float = HERA_PITCH) -> Layout:
    """A filled hexagon with `side` antennas along each edge: 3, 4, 5, 7 give 19, 37, 61, 127."""
    steps = np.arange(1 - side, side)
    n, m = (axis.ravel() for axis in np.meshgrid(steps, steps, indexing="ij"))
    places = np.column_stack([m + n / 2, n * np.sqrt(3) / 2])
    return _level_array(pitch * places[np.abs(m + n) < side])


def hera(n_antennas: int = HERA_ALL) -> Layout:
    """HERA's `n_antennas` nearest to the centre of its core, with their heights set to zero.

    350 is the whole array, 320 the core, and fewer a smaller core, split in three like the real.
    """
    if not MIN_SPLIT_CORE <= n_antennas <= HERA_ALL:
        raise GencalError(
            f"HERA's layout needs {MIN_SPLIT_CORE} to {HERA_ALL} antennas, not {n_antennas}"
        )
    numbers, positions = hera_positions()
    plane = positions[:, :2]
    distance = np.linalg.norm(plane - plane[:HERA_CORE].mean(axis=0), axis=1)
    nearest = np.argsort(distance, kind="stable")[:n_antennas]
    return build_layout(numbers[nearest], plane[nearest])


def _level_array(places: FloatArray) -> Layout:
    return build_layout(np.arange(len(places)), places)
