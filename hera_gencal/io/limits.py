"""Limits on the size of inputs: above any real array, so that only a mistake meets them."""

from hera_gencal.errors import GencalError

LIMITS = {
    "antennas": 16_384,
    "channels": 262_144,
    "integrations": 1_000_000,
    "baseline-times": 200_000_000,
    "pixels": 12 * 2048**2,
    "pixels times frequencies": 1_000_000_000,
    "bytes of text": 64 * 2**20,
}
NEGLIGIBLE_BYTES = 50e6  # so little is always read, and the run's budget then names its whole need


def check_size(name: object, what: str, count: int) -> None:
    """Refuse the input `name` if it has more of `what`, a key of `LIMITS`, than is supported."""
    if count > LIMITS[what]:
        raise GencalError(f"{name} has {count:,} {what}; the limit is {LIMITS[what]:,}.")


def check_fits(name: object, need: float, spare: float) -> None:
    """Refuse the input `name` if reading it whole would `need` more bytes than are `spare`."""
    if need > max(spare, NEGLIGIBLE_BYTES):
        raise GencalError(
            f"{name} needs {need / 1e9:.2f} GB of memory to be read, and --max_memory leaves "
            f"{max(spare, 0) / 1e9:.2f} GB; raise that, or keep fewer sources."
        )
