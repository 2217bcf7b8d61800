"""The Python interface: the same run as the command line's, in memory."""

from dataclasses import dataclass
from typing import Any

from hera_gencal.beams import BeamSolution
from hera_gencal.errors import GencalError
from hera_gencal.pipeline.single import solve_in_memory
from hera_gencal.settings import Settings

OUTPUT_SETTINGS = ("outdir", "clobber", "resume", "write_model", "calh5")


@dataclass(frozen=True, eq=False)
class Result:
    """What `calibrate` finds.

    `cal` is a `pyuvdata.UVCal` of the total gains. `flagged` gives, by polarization, each antenna
    that was left out and why. `converged` holds, by polarization, a boolean for each (time,
    channel), both ascending; it is False where nothing was solved.
    """

    cal: Any
    beams: BeamSolution
    flagged: dict[str, dict[int, str]]
    converged: dict[str, Any]


def calibrate(uvdata: Any, cal: Any = None, **settings: Any) -> Result:
    """Solve the gains and beams of a `UVData` or a visibility file. Neither input is changed.

    `cal` is the seed: a `UVCal`, a path, or a list of them. The keywords are the flags of
    `hera-gencal run`, less those of its output files. Bad input raises `GencalError`.
    """
    named = {Settings.name_of(key): value for key, value in settings.items()}
    for name in OUTPUT_SETTINGS:
        if name in named:
            raise GencalError(f"calibrate() writes no files, so it has no {name!r} setting")
    solved = solve_in_memory(uvdata, Settings(**{"cal": cal} | named))
    converged = {pol: part.converged & part.solved.any(axis=0) for pol, part in solved.pols.items()}
    return Result(solved.uvcal(), solved.beams, solved.flagged, converged)
