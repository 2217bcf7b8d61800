"""Which of a `UVCal`'s antennas, channels, times and feeds serve an observation's.

Whatever `uvcalibrate` accepts is matched as it matches it. It cannot be called in our place: it
needs the data in memory, and takes one file of gains that covers them exactly.
"""

import logging
from typing import Any

import numpy as np

from hera_gencal.arrays import FloatArray, IntArray
from hera_gencal.errors import GencalError
from hera_gencal.io import feeds
from hera_gencal.io.names import plain_text
from hera_gencal.io.read.data.cadence import DAY, SAME_TIME, nearest
from hera_gencal.io.read.data.visibilities import Observation

logger = logging.getLogger(__name__)

CHANNEL_SLACK = 0.01  # of a channel's width: above any rounding, and far below the next channel


def antennas(name: str, cal: Any, observation: Observation, numbers: IntArray) -> IntArray:
    """The source's row for each antenna number, or -1, once it is known to be the same array."""
    ours, theirs = observation.telescope, cal.telescope
    mismatch = f"{name} does not match {observation.name}"
    if plain_text(ours.name.strip()).lower() != plain_text(theirs.name.strip()).lower():
        raise GencalError(f"{mismatch}: it is for telescope {theirs.name!r}, not {ours.name!r}.")
    row_of = {int(number): row for row, number in enumerate(cal.ant_array)}
    renumbered = _renumbering(name, ours, theirs)
    rows = np.array([row_of.get(renumbered.get(int(n), -1), -1) for n in numbers], int)
    expected = np.isin(numbers, observation.antennas)
    lacking = np.asarray(numbers)[expected & (rows < 0)].tolist()
    if 2 * len(lacking) > expected.sum():
        raise GencalError(f"{mismatch}: it has no gains for antennas {lacking}.")
    if lacking:
        logger.warning("%s has no gains for antennas %s: they are flagged.", name, lacking)
    return rows


def channels(name: str, cal: Any, observation: Observation) -> IntArray:
    """The source's channel, or its window if it is wide-band, for each channel of the data.

    Where the source's windows overlap, the one with the number of the data's window serves.
    """
    freqs, slack = observation.freqs, CHANNEL_SLACK * observation.channel_widths
    windows = observation.samples.header.windows[observation.samples.channel_order]
    index, own = np.zeros(len(freqs), int), np.zeros(len(freqs), bool)
    count = np.zeros(len(freqs), int)
    for k, window in enumerate(cal.spw_array):
        if cal.wide_band:
            low, high = np.sort(cal.freq_range[k])
            found, outside = np.full(len(freqs), k), np.maximum(low - freqs, freqs - high)
        else:
            members = np.flatnonzero((cal.flex_spw_id_array == window) | (cal.Nspws == 1))
            members = members[np.argsort(cal.freq_array[members])]
            found = members[nearest(cal.freq_array[members], freqs)]
            outside = np.abs(cal.freq_array[found] - freqs)
        serves = outside <= slack
        index = np.where(serves & ~own, found, index)
        own |= serves & (windows == window)
        count += serves
    for bad, fault in ((count == 0, "it lacks"), ((count > 1) & ~own, "several windows cover")):
        if bad.any():
            raise GencalError(
                f"{name} does not match {observation.name}: {fault} {bad.sum()} of the "
                f"{len(freqs)} frequencies, the first at {freqs[bad][0] / 1e6:.4f} MHz."
            )
    return index


def times(name: str, cal: Any, observation: Observation) -> tuple[IntArray, FloatArray]:
    """The source's solution for each time of the data, or -1, and how many days away it is.

    A time takes the range that holds it, or else the nearest solution that overlaps its
    integration. A lone solution serves the whole file if it lies within it.
    """
    wanted, half = observation.times, observation.integration_times / (2 * DAY)
    if cal.time_array is None:
        (starts, stops), reach = cal.time_range.T, np.zeros(len(cal.time_range))
    else:
        starts, stops, reach = cal.time_array, cal.time_array, cal.integration_time / (2 * DAY)
    order = np.argsort(starts, kind="stable")
    if (starts[order[1:]] < stops[order[:-1]] - SAME_TIME).any():
        raise GencalError(f"{name} has time ranges that overlap, so its gains are ambiguous.")
    begun = np.searchsorted(starts[order], wanted, side="right")
    either = order[np.clip([begun - 1, begun], 0, len(order) - 1)]
    gaps = np.maximum(starts[either] - wanted, wanted - stops[either]).clip(min=0)
    index, away = either[gaps.argmin(axis=0), np.arange(len(wanted))], gaps.min(axis=0)
    serves = away <= np.maximum(reach[index], half)
    if len(starts) == 1:
        serves |= serves.any() or wanted[0] <= starts[0] <= wanted[-1]
    return np.where(serves, index, -1), away


def pols(name: str, cal: Any, observation: Observation) -> dict[str, int]:
    """The source's column for each parallel hand, by physical feed."""
    orientation = feeds.x_orientation(cal.telescope)
    linear = {-5, -6} & set(cal.jones_array.tolist())
    if linear and orientation is None and observation.x_orientation is not None:
        raise GencalError(
            f"{name} does not say where its x feeds point, so its gains cannot be matched to the "
            "data's; set it with UVCal.telescope.set_feeds_from_x_orientation."
        )
    # Data that do not say can only be matched label for label.
    hands = feeds.parallel_hands(orientation if observation.x_orientation else None)
    return {hands[number]: k for k, number in enumerate(cal.jones_array) if number in hands}


def _renumbering(name: str, ours: Any, theirs: Any) -> dict[int, int]:
    """The source's number for each of the data's antennas.

    Names decide, as in pyuvdata. An antenna whose name is not there keeps its number, unless that
    is another's: hera_cal makes names up, and calfits cuts long ones short.
    """
    names = [str(label).strip() for label in theirs.antenna_names]
    number_of = dict(zip(names, map(int, theirs.antenna_numbers), strict=True))
    mine = dict(
        zip(map(int, ours.antenna_numbers), map(str.strip, ours.antenna_names), strict=True)
    )
    named = {n: number_of[label] for n, label in mine.items() if label in number_of}
    if len(number_of) < len(names):
        named = {}
    if any(n != other for n, other in named.items()):
        logger.warning("%s numbers its antennas unlike the data: matching them by name.", name)
    return {n: n for n in mine.keys() - named.values()} | named
