"""Limits on the size of inputs: above any real array, so that only a mistake meets them."""

from hera_gencal.errors import GencalError

LIMITS = {
    "antennas": 16_384,
    "channels": 262_144,
    "integrations": 1_000_000,
    "baseline-times": 200_000_000,
    "bytes of text": 64 * 2**20,
}


def check_size(name: object, what: str, count: int) -> None:
    """Refuse the input `name` if it has more of `what`, a key of `LIMITS`, than is supported."""
    if count > LIMITS[what]:
        raise GencalError(f"{name} has {count:,} {what}; the limit is {LIMITS[what]:,}.")
