"""What the user wants left out: antennas, channels and times, from the files that name them."""

import ast
import json
import logging
import re
import reprlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, TypeAlias

import h5py
import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray, IntArray
from hera_gencal.errors import GencalError
from hera_gencal.io import feeds
from hera_gencal.io.guard import AnyPath, existing, first_bytes, reading
from hera_gencal.io.read.text import match_keys, read_text, read_yaml

if TYPE_CHECKING:
    from hera_gencal.io.read.data.visibilities import Observation

logger = logging.getLogger(__name__)

Antenna: TypeAlias = tuple[int, str | None]  # its number, and a feed letter or None for both
Ranges: TypeAlias = tuple[tuple[float, float], ...]

_RANGE_KEYS = {
    "freq_flags": "freqs",
    "channel_flags": "channels",
    "JD_flags": "jds",
    "LST_flags": "lsts",
    "integration_flags": "integrations",
}
_ANTENNA = re.compile(r"(\d{1,9})(?:[\s,;:]*([a-z]+))?(?![^\s,;])[\s,;]*", re.I | re.ASCII)


@dataclass(frozen=True)
class Exclusions:
    """Antennas and inclusive ranges to leave out. Join two with `|`.

    `freqs` are in Hz and `lsts` in hours, where a range may wrap past 24. `channels` count as the
    file stores them, and `integrations` count each file's solution times.
    """

    antennas: tuple[Antenna, ...] = ()
    freqs: Ranges = ()
    channels: Ranges = ()
    jds: Ranges = ()
    lsts: Ranges = ()
    integrations: Ranges = ()

    def __or__(self, other: "Exclusions") -> "Exclusions":
        return Exclusions(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def antenna_flags(self, observation: "Observation", antennas: IntArray, pol: str) -> BoolArray:
        """Which of the antenna numbers are excluded in `pol`."""
        numbers = [
            number
            for number, feed in self.antennas
            if feed is None or feeds.pol_of_feed(feed, observation.x_orientation) == pol
        ]
        return np.isin(antennas, numbers)

    def channel_flags(self, observation: "Observation") -> BoolArray:
        """Which of the observation's channels are excluded."""
        stored = observation.samples.channel_order
        return _within(observation.freqs, self.freqs) | _within(stored, self.channels)

    def time_flags(self, observation: "Observation") -> BoolArray:
        """Which of the observation's times are excluded."""
        times = observation.times
        flags = _within(times, self.jds) | _within(np.arange(len(times)), self.integrations)
        return flags | _within(observation.lsts * 12 / np.pi, self.lsts) if self.lsts else flags


def parse_antennas(text: str, where: object = "The antenna list") -> Exclusions:
    """Antennas from text such as "0, 11 Jee; 12n". Brackets, quotes and # comments are ignored."""
    found: list[Antenna] = []
    for number, line in enumerate(text.splitlines(), 1):
        rest = re.sub(r"""[\[\]()"']""", " ", line.partition("#")[0]).strip(" \t,;")
        while rest:
            match = _ANTENNA.match(rest)
            if not match or (match[2] and not feeds.is_feed(match[2])):
                place = f"{where}, line {number}" if "\n" in text else where
                raise GencalError(
                    f"{place}: cannot read {rest[:30]!r}; write antennas like 11 or 11 Jee."
                )
            found.append((int(match[1]), feeds.parse_feed(match[2]) if match[2] else None))
            rest = rest[match.end() :]
    return Exclusions(tuple(found))


def read_antenna_list(path: AnyPath) -> Exclusions:
    """The antennas of a text file, in the form that `parse_antennas` takes."""
    return parse_antennas(read_text(path) + "\n", path)


def read_a_priori(path: AnyPath) -> Exclusions:
    """The antennas and ranges of hera_qm's a priori YAML."""
    table = match_keys(read_yaml(path), ["ex_ants", *_RANGE_KEYS], path)
    ranges: dict[str, Any] = {
        field: _entries(path, key, table, _range) for key, field in _RANGE_KEYS.items()
    }
    return Exclusions(_entries(path, "ex_ants", table, _antenna), **ranges)


def read_metrics(paths: Iterable[AnyPath]) -> Exclusions:
    """The antennas that ant_metrics or auto_metrics files reject, in both polarizations."""
    numbers: set[int] = set()
    for path in map(existing, paths):
        with reading(path, "a metrics file (HDF5 or JSON)"):
            start = first_bytes(path)
            if start.startswith(b"\x80") or path.suffix == ".pkl":
                raise GencalError(f"{path} is a pickle, which can run code; save it as HDF5.")
            if start.startswith(b"\x89HDF"):
                with h5py.File(path, "r") as file:
                    numbers |= _rejected(path, file.get("Metrics", {}))
            else:
                numbers |= _rejected(path, json.loads(read_text(path)))
    return Exclusions(tuple((number, None) for number in sorted(numbers)))


def solar_altitude(times: FloatArray, location: Any) -> FloatArray:
    """The Sun's altitude in degrees at each JD, to 0.01 degrees, without refraction.

    UTC stands in for UT1 and TT, which spares the tables of Earth orientation.
    """
    import erfa

    towards = -erfa.epv00(times, 0.0)[0]["p"]
    fixed = erfa.rxp(erfa.c2t00b(times, 0.0, times, 0.0, 0.0, 0.0), towards)
    zenith = erfa.s2c(location.lon.rad, location.lat.rad)
    return 90 - np.degrees(erfa.sepp(fixed, zenith))


def solar_flags(observation: "Observation", horizon: float) -> BoolArray:
    """The times at which the Sun is more than `horizon` degrees high."""
    return solar_altitude(observation.times, observation.location) > horizon


def _within(values: FloatArray, ranges: Ranges) -> BoolArray:
    inside = np.zeros(len(values), bool)
    for low, high in ranges:
        above, below = values >= low, values <= high
        inside |= above & below if low <= high else above | below
    return inside


def _entries(
    path: AnyPath, key: str, table: dict[str, Any], parse: Callable[[str, Any], Any]
) -> tuple[Any, ...]:
    """The parsed entries under one key; a lone value counts as a list of one."""
    entries = table.get(key, [])
    if not isinstance(entries, list):
        entries = [] if str(entries).lower() in ("", "~", "null", "none") else [entries]
    parsed = []
    for entry in entries:
        try:
            parsed.append(parse(key, entry))
        except (ValueError, GencalError) as error:
            shown = reprlib.repr(entry).replace("'", "")
            raise GencalError(f"{path}: {shown} under {key}: {error}") from error
    return tuple(parsed)


def _antenna(_: str, entry: Any) -> Antenna:
    parts = entry if isinstance(entry, list) else [entry]
    if not (len(parts) in (1, 2) and _all_text(parts) and parts[0].strip().isdecimal()):
        raise ValueError("write an antenna as 11 or [11, Jee].")
    return int(parts[0]), feeds.parse_feed(parts[1]) if len(parts) == 2 else None


def _range(key: str, entry: Any) -> tuple[float, float]:
    counted = key in ("channel_flags", "integration_flags")
    ends = [entry, entry] if counted and isinstance(entry, str) else entry
    if not (isinstance(ends, list) and len(ends) == 2 and _all_text(ends)):
        raise ValueError("write a range as [first, last], inside the outer list.")
    try:
        low, high = (float(end) for end in ends)
    except ValueError:
        raise ValueError("both ends must be plain numbers, such as 12 or 150e6.") from None
    if counted and not (low.is_integer() and high.is_integer()):
        raise ValueError("both ends must be whole numbers.")
    if counted and low < 0:
        logger.warning("Negative entries under %s are ignored, as hera_qm ignores them.", key)
    elif not (low >= 0 and high >= 0):
        raise ValueError("both ends must be 0 or more.")
    if key == "LST_flags":
        if max(low, high) > 24:
            raise ValueError("LSTs are in hours, from 0 to 24.")
    elif low > high:
        raise ValueError("the range must increase.")
    if key == "freq_flags" and 0 < high < 1e4:
        raise ValueError("frequencies are in Hz, so write 150 MHz as 150e6.")
    return low, high


def _all_text(values: list[Any]) -> bool:
    return all(isinstance(value, str) for value in values)


def _rejected(path: AnyPath, metrics: Any) -> set[int]:
    """Antenna numbers under `xants`, or else under `ex_ants/r2_ex_ants`."""
    if "xants" in metrics:
        listed = metrics["xants"]
    elif "ex_ants" in metrics and "r2_ex_ants" in metrics["ex_ants"]:
        listed = metrics["ex_ants"]["r2_ex_ants"]
    else:
        raise GencalError(f"{path} is not from ant_metrics or auto_metrics: it has no xants.")
    if isinstance(listed, h5py.Dataset):
        listed = np.asarray(listed[()]).tolist() if listed.size else []
    if isinstance(listed, bytes):
        listed = listed.decode()
    if isinstance(listed, str):  # older files hold the list as Python source
        listed = ast.literal_eval(listed)
    return {int(entry[0] if isinstance(entry, list | tuple) else entry) for entry in listed}
