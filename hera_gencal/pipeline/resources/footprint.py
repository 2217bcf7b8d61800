"""The memory that a file takes before any of its samples are read."""

from pathlib import Path

from hera_gencal.errors import GencalError
from hera_gencal.io.read.data.header import declared_rows
from hera_gencal.io.read.loading import is_plain_uvh5

LIBRARY_BYTES = 400e6  # Python, numba and pyuvdata, before any data
BYTES_PER_ROW = 200  # the header, and the indices of a read
SMALL_HEADER = 50e6  # bytes; so small a header is read, and the budget then names the whole need


def check_header_fits(path: Path, limit: int) -> None:
    """Refuse a UVH5 file whose declared rows alone would pass `limit` bytes."""
    rows = declared_rows(path) if is_plain_uvh5(path) else 0
    if BYTES_PER_ROW * rows > max(limit - LIBRARY_BYTES, SMALL_HEADER):
        raise GencalError(
            f"{path.name} needs over {(LIBRARY_BYTES + BYTES_PER_ROW * rows) / 1e9:.2f} GB of "
            f"memory for its {rows:,} baseline-times, and --max_memory is {limit / 1e9:g} GB"
        )
