"""Keep what is slow to make, in a folder that several processes may share."""

import fcntl
import hashlib
import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np

Arrays = dict[str, np.ndarray]


def cached_folder(cache: Path, name: str, key: object, fill: Callable[[Path], object]) -> Path:
    """The folder that `fill` made for `key`. It appears whole, and only one process makes it."""
    folder = cache / f"{name}_{hashlib.sha256(repr(key).encode()).hexdigest()[:12]}"
    if folder.exists():
        return folder
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / f".{folder.name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            partial = cache / f".{folder.name}.partial"
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir()
            fill(partial)
            partial.rename(folder)
    return folder


def cached_arrays(cache: Path, name: str, key: object, make: Callable[[], Arrays]) -> Arrays:
    """The arrays that `make` gave for `key`."""
    return load(cached_folder(cache, name, key, lambda folder: save(folder, make())))


def save(folder: Path, arrays: Arrays) -> None:
    """Write each array under its name."""
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)


def load(folder: Path) -> Arrays:
    """What `save` wrote."""
    return {path.stem: np.load(path) for path in folder.glob("*.npy")}
