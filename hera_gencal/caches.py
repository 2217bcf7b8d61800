"""A place for compiled kernels and fonts where neither the install nor the home can be written."""

import atexit
import logging
import os
import shutil
import stat
import sys
import tempfile
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from hera_gencal.errors import GencalError

logger = logging.getLogger(__name__)

COMPILED = {"hera_gencal": "numerics", "pyuvdata": "utils"}  # packages that cache numba's kernels


@cache
def prepare_caches() -> None:
    """Point numba and matplotlib at a temporary folder if they need one, before pyuvdata loads.

    Workers inherit the choice through the environment, so only the first process speaks of it.
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    if _is_writable(Path(home, "numba")):
        return
    asked = os.environ.get("NUMBA_CACHE_DIR")
    has_place = _is_writable(Path(asked)) if asked else all(map(_takes_kernels, COMPILED))
    try:
        if "MPLCONFIGDIR" not in os.environ:
            os.environ["MPLCONFIGDIR"] = str(_private_folder() / "matplotlib")
        if has_place:
            return
        os.environ["NUMBA_CACHE_DIR"] = str(_private_folder())
    except OSError as error:
        if has_place:
            return
        raise GencalError("no folder takes compiled code; set NUMBA_CACHE_DIR to one") from error
    logger.warning(
        "compiled code cannot be kept in its usual place, and goes to %s; set NUMBA_CACHE_DIR to a "
        "writable folder that lasts, to spare later runs the compiling",
        _private_folder(),
    )
    if "numba" in sys.modules:
        sys.modules["numba"].config.reload_config()


def _takes_kernels(package: str) -> bool:
    spec = find_spec(package)
    assert spec is not None and spec.origin is not None
    return _is_writable(Path(spec.origin).parent / COMPILED[package] / "__pycache__")


def _is_writable(folder: Path) -> bool:
    """Whether `folder` takes files, or can be made."""
    there = next(each for each in (folder, *folder.absolute().parents) if os.path.lexists(each))
    return os.access(there, os.W_OK | os.X_OK) and there.is_dir()


@cache
def _private_folder() -> Path:
    """This user's own temporary folder. numba runs what it finds there, so no other may write."""
    folder = Path(tempfile.gettempdir(), f"hera_gencal-{os.getuid()}")
    with suppress(FileExistsError):
        folder.mkdir(mode=0o700)
    found = folder.lstat()
    if found.st_uid == os.getuid() and found.st_mode & ~stat.S_ISGID == stat.S_IFDIR | 0o700:
        return folder
    fresh = tempfile.mkdtemp(prefix="hera_gencal-")
    atexit.register(shutil.rmtree, fresh, ignore_errors=True)
    return Path(fresh)
