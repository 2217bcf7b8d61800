"""Gains from a calfits or calh5 file, or a `UVCal`, brought onto an observation's axes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from hera_gencal.errors import GencalError
from hera_gencal.io import feeds
from hera_gencal.io.read.data.cadence import DAY, nearest
from hera_gencal.io.read.data.visibilities import Observation
from hera_gencal.io.read.loading import read_uvcal

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Seed:
    """Gains in the `divide` convention and their flags, by polarization.

    Each has shape (n_antennas, n_times, n_freqs). A gain is finite and non-zero: where the source
    has none, it is 1 and flagged.
    """

    gains: dict[str, ComplexArray]
    flags: dict[str, BoolArray]
    gain_scale: str | None = None
    pol_convention: str | None = None


def read_seed(
    sources: Any,
    observation: Observation,
    antennas: IntArray,
    *,
    pols: Sequence[str] | None = None,
    any_time: bool = False,
) -> Seed:
    """Read one path or `UVCal`, or several that hold different polarizations or times.

    The result covers `pols` (by default the observation's) for the numbers in `antennas`. With
    `any_time` the sources may come from another time: their unflagged gains are averaged, and the
    time axis has length 1.
    """
    pols = observation.pols if pols is None else pols
    sources = list(sources) if isinstance(sources, list | tuple) else [sources]
    n_times = 1 if any_time else len(observation.times)
    shape = (len(antennas), n_times, len(observation.freqs))
    gains = {pol: np.ones(shape, complex) for pol in pols}
    flags = {pol: np.ones(shape, bool) for pol in pols}
    distance = {pol: np.full(n_times, np.inf) for pol in pols}  # days to the solution in use
    names, held, conventions = [], set(), set()
    for source in sources:
        name, cal = _load(source)
        names.append(name)
        rows = _match_antennas(name, cal, observation, antennas)
        channels = _match_channels(name, cal, observation)
        times = np.zeros(1, int) if any_time else _match_times(cal, observation)
        away = np.zeros(1) if any_time else np.abs(_time_spans(cal)[0][times] - observation.times)
        for pol, column in _match_pols(name, cal, observation).items():
            held.add(pol)
            if pol not in pols or not (times >= 0).any():
                continue
            new = (times >= 0) & (away < distance[pol])
            values, bad = _gains(cal, column, rows, channels, observation)
            if any_time:
                values, bad = _time_mean(values, bad)
            gains[pol][:, new], flags[pol][:, new] = values[:, times[new]], bad[:, times[new]]
            distance[pol][new] = away[new]
            conventions.add((cal.gain_scale, cal.pol_convention))
    covered = {pol: np.isfinite(days) for pol, days in distance.items()}
    _check_cover(", ".join(names[:3]), observation, covered, held)
    if len(conventions) > 1:
        raise GencalError(f"{', '.join(names)} differ in gain_scale or pol_convention.")
    return Seed(gains, flags, *conventions.pop())


def _load(source: Any) -> tuple[str, Any]:
    from pyuvdata import UVCal

    if isinstance(source, str | PathLike):
        name, cal = str(source), read_uvcal(source, with_lsts=False)
    elif isinstance(source, UVCal):
        name, cal = "the UVCal object", source
    else:
        raise GencalError(f"Expected a path or a UVCal object, not {type(source).__name__}.")
    if cal.metadata_only:
        raise GencalError(f"There are no gains in {name}; read it with its data.")
    if cal.flex_jones_array is not None:
        cal = cal.copy()
        cal.remove_flex_jones()
    return name, cal


def _match_antennas(name: str, cal: Any, observation: Observation, antennas: IntArray) -> IntArray:
    """The source's row for each antenna, or -1, once it is known to be the same array."""
    ours, theirs = observation.telescope, cal.telescope
    mismatch = f"{name} does not match {observation.name}"
    if ours.name.strip().lower() != theirs.name.strip().lower():
        raise GencalError(f"{mismatch}: it is for telescope {theirs.name!r}, not {ours.name!r}.")
    row_of = {int(number): row for row, number in enumerate(cal.ant_array)}
    rows = np.array([row_of.get(int(number), -1) for number in antennas], int)
    expected = np.isin(antennas, observation.antennas)
    lacking = np.asarray(antennas)[expected & (rows < 0)].tolist()
    if 2 * len(lacking) > expected.sum():
        raise GencalError(f"{mismatch}: it has no gains for antennas {lacking}.")
    if lacking:
        logger.warning("%s has no gains for antennas %s: they are flagged.", name, lacking)
    return rows


def _match_channels(name: str, cal: Any, observation: Observation) -> IntArray:
    """The source's channel, or its window if it is wide-band, for each channel of the data."""
    freqs, slack = observation.freqs, 0.01 * observation.channel_widths
    if cal.wide_band:
        low, high = np.sort(cal.freq_range, axis=1).T[:, :, None]
        outside = np.maximum(low - freqs, freqs - high)
        index, missed = outside.argmin(axis=0), outside.min(axis=0) > slack
    else:
        order = np.argsort(cal.freq_array)
        index = order[nearest(cal.freq_array[order], freqs)]
        missed = np.abs(cal.freq_array[index] - freqs) > slack
    if missed.any():
        raise GencalError(
            f"{name} does not match {observation.name}: it lacks {missed.sum()} of the "
            f"{len(freqs)} frequencies, the first at {freqs[missed][0] / 1e6:.4f} MHz."
        )
    return index


def _match_times(cal: Any, observation: Observation) -> IntArray:
    """The source's time for each time of the data, or -1.

    A solution serves the integrations that it overlaps. A lone one serves the whole file if it
    lies within it.
    """
    times, half = observation.times, observation.integration_times / (2 * DAY)
    centres, reach = _time_spans(cal)
    if len(centres) == 1:
        inside = times[0] - half[0] <= centres[0] <= times[-1] + half[-1]
        if inside or (np.abs(times - centres[0]) <= reach[0]).any():
            return np.zeros(len(times), int)
    order = np.argsort(centres)
    index = order[nearest(centres[order], times)]
    return np.where(np.abs(centres[index] - times) <= np.maximum(reach[index], half), index, -1)


def _time_spans(cal: Any) -> tuple[FloatArray, FloatArray]:
    """The middle of each solution as a JD, and its half length in days."""
    if cal.time_array is None:
        return cal.time_range.mean(axis=1), np.ptp(cal.time_range, axis=1) / 2
    return cal.time_array, cal.integration_time / (2 * DAY)


def _match_pols(name: str, cal: Any, observation: Observation) -> dict[str, int]:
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


def _gains(
    cal: Any, column: int, rows: IntArray, channels: IntArray, observation: Observation
) -> tuple[ComplexArray, BoolArray]:
    """One polarization's gains and flags, shape (n_antennas, the source's times, n_freqs)."""

    def pick(array: ComplexArray) -> ComplexArray:
        return array[rows[:, None], channels, :, column].transpose(0, 2, 1)

    with np.errstate(all="ignore"):
        if cal.cal_type == "delay":  # pyuvdata's default sign
            gains = np.exp(-2j * np.pi * pick(cal.delay_array) * observation.freqs)
        else:
            gains = pick(cal.gain_array).astype(complex)
        if cal.gain_convention == "multiply":
            gains = 1 / gains
    unusable = ~np.isfinite(gains) | (gains == 0) | (rows < 0)[:, None, None]
    return np.where(unusable, 1, gains), pick(cal.flag_array) | unusable


def _time_mean(gains: ComplexArray, flags: BoolArray) -> tuple[ComplexArray, BoolArray]:
    """Mean amplitude and circular mean phase of the unflagged times."""
    count = (~flags).sum(axis=1, keepdims=True)
    kept = np.where(flags, 0, gains)
    amplitude = np.abs(kept).sum(axis=1, keepdims=True) / np.maximum(count, 1)
    phase = np.angle(kept.sum(axis=1, keepdims=True))
    return np.where(count > 0, amplitude * np.exp(1j * phase), 1), count == 0


def _check_cover(
    names: str, observation: Observation, covered: dict[str, BoolArray], held: set[str]
) -> None:
    mismatch = f"{names} does not match {observation.name}"
    for pol, times in covered.items():
        if pol not in held:
            others = " and ".join(sorted(held)) or "cross-hands"
            raise GencalError(f"{mismatch}: it has no gains for {pol}, only for {others}.")
        if not times.all():
            raise GencalError(
                f"{mismatch}: it lacks {(~times).sum()} of the {len(times)} times, the first at "
                f"JD {observation.times[~times][0]:.5f}."
            )
