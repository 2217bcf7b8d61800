"""Gains from a calfits or calh5 file, or a `UVCal`, brought onto an observation's axes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, IntArray
from hera_gencal.errors import GencalError
from hera_gencal.io.read import matching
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
        rows = matching.antennas(name, cal, observation, antennas)
        channels = matching.channels(name, cal, observation)
        times, away = np.zeros(1, int), np.zeros(1)
        if not any_time:
            times, away = matching.times(name, cal, observation)
        for pol, column in matching.pols(name, cal, observation).items():
            held.add(pol)
            if pol not in pols or not (times >= 0).any():
                continue
            new = (times >= 0) & (away < distance[pol])
            if ((times >= 0) & (away == distance[pol])).any():
                logger.warning("%s repeats %s gains of an earlier file, which wins.", name, pol)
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
