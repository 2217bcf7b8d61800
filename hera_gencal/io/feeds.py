"""Names of polarizations. Files number them by the labels x and y; we name the physical feed."""

import re
from typing import Any

from hera_gencal.errors import GencalError

_PARALLEL = (-5, -6, -1, -2)  # pyuvdata's numbers for xx, yy, rr and ll


def x_orientation(telescope: Any) -> str | None:
    """Where a `pyuvdata.Telescope`'s x feeds point: "east", "north" or None if it does not say."""
    return telescope.get_x_orientation_from_feeds()


def parallel_hands(orientation: str | None) -> dict[int, str]:
    """Names by pyuvdata's polarization or Jones number; x is east unless said otherwise."""
    from pyuvdata.utils import polnum2str

    return {number: polnum2str(number, x_orientation=orientation or "east") for number in _PARALLEL}


def is_feed(text: str) -> bool:
    """Whether `text` is "Jee", "ee", "e", "Jxx" or the like, in any letter case."""
    return re.fullmatch(r"j?([enxyrl])\1?", text.strip().lower()) is not None


def is_cross_hand(text: str) -> bool:
    """Whether `text` is "Jen", "xy" or the like."""
    return re.fullmatch(r"j?(en|ne|xy|yx|rl|lr)", text.strip().lower()) is not None


def parse_feed(text: str) -> str:
    """The feed letter of an antenna polarization."""
    if not is_feed(text):
        raise GencalError(f"{text!r} is not an antenna polarization; use Jee, Jnn, Jxx or Jyy.")
    return text.strip().lower()[-1]


def pol_of_feed(feed: str, orientation: str | None) -> str:
    """The parallel hand that a feed letter belongs to."""
    number = {"x": -5, "y": -6}.get(feed)
    return parallel_hands(orientation)[number] if number else feed * 2
