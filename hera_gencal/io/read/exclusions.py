"""What the user wants left out: antennas, channels and times, from the files that name them."""

import logging
import re
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray, IntArray
from hera_gencal.errors import GencalError
from hera_gencal.io import feeds
from hera_gencal.io.guard import AnyPath, existing, first_bytes, reading
from hera_gencal.io.read.a_priori import APriori, load_a_priori
from hera_gencal.io.read.text import read_text

if TYPE_CHECKING:
    from hera_gencal.io.read.data.visibilities import Observation

logger = logging.getLogger(__name__)

Antenna: TypeAlias = tuple[int, str | None]  # its number, and a feed letter or None for both

_ANTENNA = re.compile(r"(\d{1,9})(?:[\s,;:]*([a-z]+))?(?![^\s,;])[\s,;]*", re.I | re.ASCII)


@dataclass(frozen=True)
class Exclusions:
    """Antennas to leave out, and the YAML files that flag times and channels. Join with `|`."""

    antennas: tuple[Antenna, ...] = ()
    ranges: tuple[APriori, ...] = ()

    def __or__(self, other: "Exclusions") -> "Exclusions":
        return Exclusions(self.antennas + other.antennas, self.ranges + other.ranges)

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
        samples, flags = observation.samples, np.zeros(len(observation.freqs), bool)
        for listed in self.ranges:
            flags |= listed.channel_flags(samples.header.freqs)[samples.channel_order]
        return flags

    def time_flags(self, observation: "Observation") -> BoolArray:
        """Which of the observation's times are excluded."""
        flags = np.zeros(len(observation.times), bool)
        for listed in self.ranges:
            flags |= listed.time_flags(observation.times, observation.lsts * 12 / np.pi)
        return flags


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
                    f"{place}: cannot read {rest[:30]!r}; write antennas like 11 or 11 Jee"
                    + ("." if "\n" in text else ", or name a file that exists.")
                )
            found.append((int(match[1]), feeds.parse_feed(match[2]) if match[2] else None))
            rest = rest[match.end() :]
    return Exclusions(tuple(found))


def read_antenna_list(path: AnyPath) -> Exclusions:
    """The antennas of a text file, in the form that `parse_antennas` takes."""
    return parse_antennas(read_text(path) + "\n", path)


def read_a_priori(path: AnyPath) -> Exclusions:
    """The antennas and ranges of hera_qm's a priori YAML."""
    listed = load_a_priori(path)
    return Exclusions(tuple(listed.antennas()), (listed,))


def read_metrics(paths: Iterable[AnyPath]) -> Exclusions:
    """The antennas that ant_metrics or auto_metrics files reject, in both polarizations."""
    numbers: set[int] = set()
    for path in map(existing, paths):
        with reading(path, "a metrics file (HDF5 or JSON)"):
            start = first_bytes(path)
            if start.startswith(b"\x80") or path.suffix == ".pkl":
                raise GencalError(f"{path} is a pickle, which can run code; save it as HDF5.")
            numbers |= _rejected(path, is_hdf5=start.startswith(b"\x89HDF"))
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


def _rejected(path: Path, *, is_hdf5: bool) -> set[int]:
    """hera_qm's reading of one file. It knows a kind by its suffix, so it gets the right one."""
    from hera_qm import metrics_io

    with tempfile.TemporaryDirectory() as folder:
        alias = Path(folder) / ("metrics.h5" if is_hdf5 else "metrics.json")
        if is_hdf5:
            alias.symlink_to(path.absolute())
        else:
            alias.write_text(read_text(path))
        numbers = set(map(int, metrics_io.process_ex_ants(metrics_files=[str(alias)])))
        if not numbers and not {"xants", "ex_ants"} & set(metrics_io.load_metric_file(str(alias))):
            logger.warning("%s has no xants: is it from ant_metrics or auto_metrics?", path)
    return numbers
