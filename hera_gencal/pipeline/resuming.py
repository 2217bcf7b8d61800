"""Which outputs an interrupted run has still to write."""

from collections.abc import Sequence
from pathlib import Path

from hera_gencal.io.history import calibration_history
from hera_gencal.io.solution.beamfile import read_beams
from hera_gencal.io.write.atomic import check_outputs
from hera_gencal.settings import Settings


def input_files(paths: Sequence[Path], settings: Settings) -> list[Path]:
    """The data, and every file that the settings name."""
    return [*paths, *(path for files in settings.files().values() for path in files)]


def is_finished(files: Sequence[Path], key: str, clobber: bool) -> bool:
    """Whether the run named `key` wrote all of `files`. Refuses another run's, unless `clobber`."""
    # The first file of a set is the last to appear, and its history names the run.
    ours = files[0].exists() and key in _history(files[0])
    if not ours:
        check_outputs(files[:1], clobber=clobber)
    return ours and all(path.exists() for path in files)


def _history(path: Path) -> str:
    return read_beams(path).history if path.suffix == ".h5" else calibration_history(path)
