"""What the columns of a catalogue hold, from their names and units, in any kind of table."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hera_gencal.errors import GencalError

EXAMPLE = "ra dec flux frequency spectral_index"
# Each unit in degrees, Jy or Hz. Letter case is free, since no one means megajanskys or millihertz.
ANGLES = {"deg": 1.0, "degree": 1.0, "degrees": 1.0, "d": 1.0, "dms": 1.0, "°": 1.0}
ANGLES |= dict.fromkeys(["rad", "radian", "radians"], 57.29577951308232)
ANGLES |= dict.fromkeys(["h", "hr", "hrs", "hour", "hours", "hourangle", "hms"], 15.0)
FLUXES = {"jy": 1.0, "jansky": 1.0, "kjy": 1e3, "mjy": 1e-3, "ujy": 1e-6, "μjy": 1e-6}
FREQUENCIES = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
BARE_MEGAHERTZ = (10, 30_000)  # as surveys name a flux: Fint076, S1400. Others may be GHz or counts

_AXES = (
    ("ra|right_?ascension", "dec?|declination", "icrs"),
    ("g?l|g?lon", "g?b|g?lat", "galactic"),
    ("sgl", "sgb", "supergalactic"),
)
_FRAME = r"icrs|galactic|supergalactic|(?:fk[45]_?)?[jb]?\d{4}(?:\.\d*)?|fk[45]"
_FREQUENCY = r"(?:ref(?:erence)?_?)?(?:freq(?:uency)?|nu)(?:_?0|_?ref)?(?:_?(?P<unit>[kmg]?hz))?"
_INDEX = r"(?:spectral|spec|sp)_?(?:index|ind|idx|ix)|spix|alpha|si"
_NUMBER = r"(\d+(?:\.\d+)?(?:e\+?\d+)?)_?([kmg]?hz)?"
_FLUX_WORDS = {"flux", "fluxdensity", "fint", "sint", "s", "f", "i"}
_PLAIN_WORDS = {"density", "stokes", "int", "integrated", "total", "at", "in", "ref"}
_NOT_STOKES_I = re.compile(r"e|d|.*err.*|sig.*|unc.*|.*rms|std|[quv]|peak|min|max")


class Column(NamedTuple):
    """A column's place in its table, its name and its stated unit, if any."""

    place: int
    name: str
    unit: str

    @property
    def key(self) -> str:
        """The name in lower case, with an underscore between words."""
        return re.sub(r"[^\w.+]+", "_", self.name.casefold()).strip("_")


class Quantity(NamedTuple):
    """A column that is used. `scale` takes it to degrees, Jy or Hz; None if no unit is stated."""

    column: Column
    scale: float | None


class Meaning(NamedTuple):
    """A catalogue's columns. `freqs` (Hz) are those that the names of the `fluxes` give, if any."""

    longitude: Quantity
    latitude: Quantity
    frame: dict[str, str]
    fluxes: list[Quantity]
    freqs: list[float]
    frequency: Quantity | None
    spectral_index: Quantity | None

    @property
    def used(self) -> list[Quantity]:
        """Every column that is read, the position first."""
        spectrum = filter(None, [self.frequency, self.spectral_index])
        return [self.longitude, self.latitude, *self.fluxes, *spectrum]


def has_position(columns: Sequence[Column]) -> bool:
    """Whether these are the columns of a catalogue."""
    return _position(columns) is not None


def is_unit(text: str) -> bool:
    """Whether `text` is a unit of angle, flux or frequency."""
    return _word(text) in ANGLES | FLUXES | FREQUENCIES


def interpret(path: Path, columns: Sequence[Column]) -> Meaning:
    """Find the position, the flux and the spectrum. Other columns are ignored."""
    if (position := _position(columns)) is None:
        raise GencalError(f"{path} has no columns RAJ2000 and DEJ2000, ra and dec, or the like.")
    pair, frame = position
    lon, lat = (_quantity(path, column, unit, ANGLES, "deg") for column, unit in pair)
    frequencies = [
        _quantity(path, column, found["unit"], FREQUENCIES, "Hz")
        for column in columns
        if (found := re.fullmatch(_FREQUENCY, column.key))
    ]
    indices = [
        Quantity(column, None)
        for column in columns
        if re.fullmatch(_INDEX, column.key) and not is_unit(column.unit)
    ]
    fluxes, freqs = _fluxes(path, columns, has_frequency=bool(frequencies))
    frequency = None if freqs else _only(path, frequencies, "frequency")
    index = None if len(freqs) > 1 else _only(path, indices, "spectral index")
    if index and not (freqs or frequency):
        raise GencalError(
            f"{path} has a spectral index, but no frequency for its flux; add a column "
            "'frequency', or name the flux like flux_150_MHz."
        )
    return Meaning(lon, lat, frame, fluxes, freqs, frequency, index)


def _position(columns: Sequence[Column]) -> tuple[list[tuple[Column, str]], dict[str, str]] | None:
    """The first pair of coordinates in one frame, each with any unit in its name; and the frame."""
    units = "|".join(ANGLES)
    for *axes, usual in _AXES:
        longitudes, latitudes = (
            [
                (column, found)
                for column in columns
                if (found := re.fullmatch(f"(?:{axis})_?({_FRAME})?_?({units})?", column.key))
            ]
            for axis in axes
        )
        for lon, first in longitudes:
            for lat, second in latitudes:
                if first[1] == second[1]:
                    return [(lon, first[2]), (lat, second[2])], _frame(first[1] or usual)
    return None


def _frame(word: str) -> dict[str, str]:
    """`SkyCoord`'s keywords for the likes of icrs, j2000, 1950 or fk5_j1975.000."""
    epoch = re.search(r"([jb]?)(\d{4}.*)", word)
    if epoch is None:
        return {"frame": word}
    letter = epoch[1] or ("b" if epoch[2].startswith("1950") else "j")
    return {"frame": "fk4" if letter == "b" else "fk5", "equinox": letter.upper() + epoch[2]}


def _fluxes(
    path: Path, columns: Sequence[Column], *, has_frequency: bool
) -> tuple[list[Quantity], list[float]]:
    """The columns of Stokes I, and their frequencies if their names give them."""
    plain: list[tuple[Column, Any, Any]] = []
    likely: list[tuple[Column, Any, Any]] = []
    for column in columns:
        number = re.search(_NUMBER, column.key)
        words = re.findall(r"[^\W_]+", re.sub(_NUMBER, "_", column.key))
        unit = next((word for word in words if word in FLUXES), None)
        rest = set(words) - _PLAIN_WORDS - {unit}
        if any(map(_NOT_STOKES_I.fullmatch, rest)):
            continue
        if rest and rest <= _FLUX_WORDS:
            plain.append((column, unit, number))
        elif column.key.startswith("flux") or unit or _word(column.unit) in FLUXES:
            if rest & {"k", "sr", "beam", "jyperbeam"}:
                unit = "per beam or steradian"
            likely.append((column, unit, number if number and number[2] else None))
    found = plain or likely
    dated = [each for each in found if each[2]]
    bare = [each for each in found if not each[2]]
    # Beside fluxes at named frequencies, one that has no frequency at all says less.
    chosen = bare if bare and (has_frequency or not dated) else dated
    fluxes = [_quantity(path, column, unit, FLUXES, "Jy") for column, unit, _ in chosen]
    freqs = [_frequency_in(path, column, number) for column, _, number in chosen if number]
    if not fluxes:
        raise GencalError(f"{path} has no column of flux; name it like flux or flux_150_MHz.")
    if len(set(freqs)) < len(fluxes):
        _only(path, fluxes, "flux at one frequency")
    return fluxes, freqs


def _frequency_in(path: Path, column: Column, number: re.Match[str]) -> float:
    value = float(number[1])
    if not number[2] and not BARE_MEGAHERTZ[0] <= value <= BARE_MEGAHERTZ[1]:
        raise GencalError(f"{path}: name the column {column.name} with a unit, like flux_150_MHz.")
    return value * FREQUENCIES[number[2] or "mhz"]


def _quantity(
    path: Path, column: Column, in_name: str | None, units: dict[str, float], usual: str
) -> Quantity:
    """The column with the unit that its name or its header states."""
    stated = {word for word in (in_name, _word(column.unit)) if word}
    title = f"{column.name} [{column.unit}]" if column.unit else column.name
    if not stated <= units.keys():
        raise GencalError(f"{path}: the column {title} must be in {usual}, or a multiple of it.")
    if len(scales := {units[word] for word in stated}) > 1:
        raise GencalError(f"{path}: the column {title} states two units.")
    return Quantity(column, next(iter(scales), None))


def _word(unit: str) -> str:
    """A unit as the tables above spell it; VizieR writes "h:m:s", and --- for none."""
    return re.sub(r"""[\s:"'\[\]()]|^-+$""", "", unit.casefold())


def _only(path: Path, found: list[Quantity], what: str) -> Quantity | None:
    if len(found) > 1:
        names = ", ".join(each.column.name for each in found[:5])
        raise GencalError(f"{path} has more than one column of {what} ({names}); keep one.")
    return found[0] if found else None
