"""Notice a truncated MIRIAD data set, on which its C library would end the whole process."""

import struct
from pathlib import Path

from hera_gencal.errors import GencalError

_ENTRY = 16  # bytes of an item's name and length in the header; values are padded to this too
_INTEGERS = {(2, 8): ">4xi", (8, 16): ">8xq"}  # by type code and length
_FLAGS_PER_WORD = 31
_VARIABLES = {"corr", "coord", "time", "baseline"}


def is_miriad(path: Path) -> bool:
    """Whether a directory holds any of MIRIAD's own files."""
    return (path / "vartable").exists() or (path / "visdata").exists()


def check_miriad(path: Path) -> None:
    """Refuse a data set whose files are missing, or shorter than its header says."""
    for item in ("header", "vartable", "visdata"):
        if not (path / item).is_file():
            raise _truncated(path, item)
    if not set((path / "vartable").read_text("latin-1").split()) >= _VARIABLES:
        raise _truncated(path, "vartable")
    counts = _header_integers(path)
    needed = {
        "visdata": counts.get("vislen", 0) - 8,  # the last record need not be padded
        "flags": 4 + 4 * -(-counts.get("ncorr", 0) // _FLAGS_PER_WORD),
    }
    for item, size in needed.items():
        if (path / item).exists() and (path / item).stat().st_size < size:
            raise _truncated(path, item)


def _header_integers(path: Path) -> dict[str, int]:
    raw, start, found = (path / "header").read_bytes(), 0, {}
    while start < len(raw):
        name, length = raw[start : start + _ENTRY - 1], raw[start : start + _ENTRY][-1]
        value = raw[start + _ENTRY : start + _ENTRY + length]
        if start + _ENTRY + length > len(raw):
            raise _truncated(path, "header")
        if layout := _INTEGERS.get((int.from_bytes(value[:4]), length)):
            found[name.partition(b"\0")[0].decode("latin-1")] = struct.unpack(layout, value)[0]
        start += _ENTRY + -(-length // _ENTRY) * _ENTRY
    if "vislen" not in found:
        raise _truncated(path, "header")
    return found


def _truncated(path: Path, item: str) -> GencalError:
    return GencalError(f"{path} cannot be read as MIRIAD: its {item} is missing or truncated.")
