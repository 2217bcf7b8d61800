"""Which outputs a command may write, and which of them an interrupted one has still to write."""

import hashlib
import json
import logging
from collections.abc import Sequence
from pathlib import Path

from hera_gencal.io.history import calibration_history
from hera_gencal.io.solution.beamfile import read_beams
from hera_gencal.io.write.atomic import check_outputs
from hera_gencal.settings import Settings
from hera_gencal.version import __version__

logger = logging.getLogger(__name__)

STORE_VERSION = 3  # raise it when the saved tables change, so that `--resume` starts afresh
# These change how a run is carried out, and not what it writes.
MEANS = {"clobber", "resume", "outdir", "verbose"}
MEANS |= {"threads", "max_memory", "nInt_to_load", "workers", "scheduler"}


def run_key(paths: Sequence[Path], settings: Settings) -> str:
    """A name for the run, which changes with any input, or any setting that matters."""
    described = {key: value for key, value in settings.as_dict().items() if key not in MEANS}
    for key, files in settings.files().items():
        described[key] = [described[key] if key == "ex_ants" else None, *map(_fingerprint, files)]
    identity = json.dumps(
        [__version__, STORE_VERSION, sorted(map(_fingerprint, paths), key=str), described]
    )
    return "gencal-" + hashlib.sha256(identity.encode()).hexdigest()[:16]


def input_files(paths: Sequence[Path], settings: Settings) -> list[Path]:
    """The data, and every file that the settings name."""
    return [*paths, *(path for files in settings.files().values() for path in files)]


def left_to_write(
    paths: Sequence[Path], sets: Sequence[Sequence[Path]], settings: Settings, key: str
) -> list[bool]:
    """Whether each set of outputs is still to be written. Refuses any that may not be.

    `sets` begins with one for each of `paths`. All are left, unless the run `key` is resumed.
    """
    everything = [path for files in sets for path in files]
    clobber = settings.clobber or settings.resume
    check_outputs(everything, input_files(paths, settings), clobber=clobber)
    if not settings.resume:
        return [bool(files) for files in sets]
    left = [bool(files) and not _is_finished(files, key, settings.clobber) for files in sets]
    logger.info(
        "resuming: %d of %d files are finished", left[: len(paths)].count(False), len(paths)
    )
    return left


def _is_finished(files: Sequence[Path], key: str, clobber: bool) -> bool:
    # The first file of a set is the last to appear, and its history names the run.
    ours = files[0].exists() and key in _history(files[0])
    if not ours:
        check_outputs(files[:1], clobber=clobber)
    return ours and all(path.exists() for path in files)


def _history(path: Path) -> str:
    return read_beams(path).history if path.suffix == ".h5" else calibration_history(path)


def _fingerprint(path: Path) -> list[object]:
    if not path.exists():
        return [str(path)]
    parts = sorted(path.iterdir()) if path.is_dir() else [path]
    return [str(path.resolve()), [(part.stat().st_size, part.stat().st_mtime_ns) for part in parts]]
