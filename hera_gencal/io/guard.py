"""Run pyuvdata and astropy offline and quietly, and turn their failures into messages."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from hera_gencal.errors import GencalError

logger = logging.getLogger(__name__)

AnyPath: TypeAlias = str | PathLike[str]

# The settings that `offline` swaps belong to the process, so threads take turns.
_SETTINGS_LOCK = threading.RLock()


@contextmanager
def offline() -> Iterator[None]:
    """Keep astropy from the network, and send library warnings to the debug log.

    Earth orientation comes from the installed tables. For a file without a location pyuvdata
    asks astropy's site registry, which is a download, before its own list of telescopes; an
    empty answer sends it on to that list.
    """
    from astropy.coordinates import EarthLocation
    from astropy.utils import data, iers

    with (
        _SETTINGS_LOCK,
        data.conf.set_temp("allow_internet", False),
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        iers.conf.set_temp("iers_degraded_accuracy", "ignore"),
        warnings.catch_warnings(record=True) as caught,
    ):
        site_names = vars(EarthLocation)["get_site_names"]
        EarthLocation.get_site_names = classmethod(lambda *_, **__: [])
        try:
            yield
        finally:
            EarthLocation.get_site_names = site_names
            for warning in caught:
                logger.debug("%s", warning.message)


def existing(path: AnyPath, *, directory_ok: bool = False, empty_ok: bool = False) -> Path:
    """`path`, once it is known to name a file with something in it."""
    path = Path(path)
    try:
        size = path.stat().st_size
    except FileNotFoundError:
        raise GencalError(f"{path} does not exist.") from None
    except OSError as error:
        raise GencalError(f"Cannot read {path}: {error.strerror}.") from error
    if path.is_dir():
        if not directory_ok:
            raise GencalError(f"{path} is a directory, not a file.")
    elif size == 0 and not empty_ok:
        raise GencalError(f"{path} is empty.")
    return path


def first_bytes(path: Path, count: int = 8) -> bytes:
    """The start of a file, by which its kind is known."""
    with reading(path, "a file"), path.open("rb") as stream:
        return stream.read(count)


@contextmanager
def reading(name: object, kind: str) -> Iterator[None]:
    """Report any failure inside as "`name` cannot be read as `kind`".

    The readers of pyuvdata, astropy and h5py raise almost every kind of exception on a damaged
    file, so no narrower net would do.
    """
    try:
        yield
    except (GencalError, MemoryError):
        raise
    except PermissionError as error:
        raise GencalError(f"Cannot read {name}: permission denied.") from error
    except Exception as error:
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise GencalError(
            f"{name} cannot be read as {kind}; it may be truncated, damaged or another kind of "
            f"file ({detail})."
        ) from error
