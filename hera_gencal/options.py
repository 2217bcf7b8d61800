"""How a setting is declared, and how its value is read from a flag, a TOML file or Python."""

import difflib
import math
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import field
from pathlib import Path
from typing import Any

from hera_gencal.io.feeds import is_feed, parse_feed

Converter = Callable[[Any], Any]

GIGABYTES = {"k": 1e-6, "m": 1e-3, "g": 1.0, "t": 1e3}


def option(default: Any, convert: Converter, text: str, metavar: Any = "", **argparse: Any) -> Any:
    """A `Settings` field. `convert` returns the valid value or raises ValueError."""
    if metavar:
        argparse["metavar"] = metavar
    return field(default=default, metadata={"convert": convert, "help": text, "argparse": argparse})


def nearest(word: str, valid: Iterable[str]) -> str:
    """The valid name that `word` most resembles."""
    names = {name.lower(): name for name in valid}
    return names[difflib.get_close_matches(word.lower(), names, n=1, cutoff=0)[0]]


def switch(value: Any) -> bool:
    """True or false."""
    if str(value).strip().lower() not in ("true", "false"):
        raise ValueError("must be true or false")
    return str(value).strip().lower() == "true"


def choice(*names: str) -> Converter:
    """One of `names`, in any letter case."""

    def convert(value: Any) -> str:
        word = str(value).strip().lower()
        if word not in names:
            raise ValueError(f"must be one of {', '.join(names)} (nearest: {nearest(word, names)})")
        return word

    return convert


def number(low: float, high: float = math.inf, *, strict: bool = False) -> Converter:
    """A number from `low` to `high`; above `low` if `strict`."""

    def convert(value: Any) -> float:
        found = _float(value)
        if not low <= found <= high or (strict and found == low):
            upper = f" and at most {high:g}" if high < math.inf else ""
            raise ValueError(
                f"must be a number {'above' if strict else 'of at least'} {low:g}{upper}"
            )
        return found

    return convert


def whole(low: int, high: int = 10**9) -> Converter:
    """A whole number from `low` to `high`."""

    def convert(value: Any) -> int:
        found = _float(value)
        if not (found.is_integer() and low <= found <= high):
            limits = f"from {low} to {high}" if high < 10**9 else f"of at least {low}"
            raise ValueError(f"must be a whole number {limits}")
        return int(found)

    return convert


def direction(value: Any) -> tuple[float, float]:
    """An azimuth and an elevation above the horizon, in degrees."""
    angles = several(_float)(value)
    if len(angles) != 2 or not (abs(angles[0]) <= 360 and 0 < angles[1] <= 90):
        raise ValueError(
            "must be two numbers in degrees: an azimuth from -360 to 360, "
            "and an elevation above 0 and at most 90"
        )
    return angles[0] % 360, angles[1]


def optional(convert: Converter) -> Converter:
    """Also take None, or the word "none"."""

    def or_none(value: Any) -> Any:
        absent = value is None or (isinstance(value, str) and value.strip().lower() == "none")
        return None if absent else convert(value)

    return or_none


def or_auto(convert: Converter) -> Converter:
    """Also take the word "auto"."""
    return lambda value: "auto" if str(value).strip().lower() == "auto" else convert(value)


def several(convert: Converter) -> Converter:
    """One value or a list of them, as a tuple."""

    def each(value: Any) -> tuple[Any, ...]:
        if value is None:
            return ()
        if hasattr(value, "tolist"):
            value = value.tolist()
        return tuple(map(convert, value if isinstance(value, list | tuple | set) else [value]))

    return each


def path(value: Any) -> Path:
    """A file or folder name."""
    if not isinstance(value, str | os.PathLike) or not str(value):
        raise ValueError("must be a path")
    return Path(value).expanduser()


def source(value: Any) -> Any:
    """A path, or the object that such a file would hold."""
    plain = isinstance(value, str | os.PathLike | int | float | list | tuple | dict)
    return path(value) if plain else value


def source_or_none(value: Any) -> Any:
    """`source`, or the word "none"."""
    return "none" if isinstance(value, str) and value.strip().lower() == "none" else source(value)


def antenna(value: Any) -> Any:
    """An antenna, one of its feeds, or a file that lists them. `io.exclusions` reads them.

    A word is a file if it looks like a path, or if one has that name and it cannot be antennas.
    """
    is_file = isinstance(value, os.PathLike)
    if isinstance(value, str) and not re.fullmatch(r"(\d|j?[enxyrl]|[\s,;:])*", value, re.I):
        is_file = bool(re.search(r"/|\.\D", value)) or os.path.lexists(value)
    if is_file:
        return path(value)
    if isinstance(value, list | tuple):
        return tuple(map(antenna, value))
    return value.item() if hasattr(value, "item") else value


def parallel_hand(value: Any) -> str:
    """A feed's own polarization, as "ee", from the likes of "ee", "Jee" or "E"."""
    if not (isinstance(value, str) and is_feed(value)):
        raise ValueError("must name a feed, such as ee, nn, xx or yy; cross hands are not solved")
    return 2 * parse_feed(value)


def gigabytes(value: Any) -> float:
    """A size such as 4, "4GB" or "500 MB", in units of 1e9 bytes."""
    match = re.fullmatch(r"(.*?)\s*(?:([kmgt])(i?)b?)?", str(value).strip().lower())
    size = _float(match[1]) if match else math.nan
    if match is None or not 0 < size < math.inf:
        raise ValueError("must be a size such as 4GB or 500MB")
    unit = match[2] or "g"
    return size * GIGABYTES[unit] * (1.024 ** ("kmgt".index(unit) + 1) if match[3] else 1)


def _float(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
