"""The Python interface: the same runs as the command line's, in memory."""

from dataclasses import dataclass
from typing import Any

from hera_gencal.errors import GencalError
from hera_gencal.instrument.instrument import BeamSolution
from hera_gencal.pipeline.apply.files import apply_in_memory
from hera_gencal.pipeline.apply.names import APPLY_SETTINGS, form_of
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
    named = named_settings("calibrate", settings)
    solved = solve_in_memory(uvdata, Settings(**{"cal": cal} | named))
    converged = {pol: part.converged & part.solved.any(axis=0) for pol, part in solved.pols.items()}
    return Result(solved.uvcal(), solved.beams, solved.flagged, converged)


def apply_calibration(
    uvdata: Any,
    cal: Any,
    beams: Any,
    *,
    all_baselines: bool = False,
    uncalibrated: bool = False,
    **settings: Any,
) -> Any:
    """A new `UVData`: calibrated, decoupled, and without the modelled non-redundancy.

    It holds the mean of each redundant group, or `all_baselines`; `uncalibrated` gives every
    baseline with the gains left in. No gain is solved, and no input is changed. `uvdata` is a
    `UVData` or a path, `cal` a `UVCal`, a path or a list of them, and `beams` a `BeamSolution` or
    a path. The keywords are the flags of `hera-gencal apply`, less those of its output files. Bad
    input raises `GencalError`.
    """
    named = named_settings("apply_calibration", settings)
    for name in named:
        if name not in APPLY_SETTINGS:
            raise GencalError(f"apply_calibration() solves no gains, so it has no {name!r} setting")
    given = Settings(**{"cal": cal, "beams": beams} | named)
    return apply_in_memory(uvdata, given, form_of(all_baselines, uncalibrated))


def named_settings(function: str, settings: dict[str, Any]) -> dict[str, Any]:
    """The keywords of a `function` that writes no files, by the names of `Settings`."""
    named = {Settings.name_of(key): value for key, value in settings.items()}
    for name in OUTPUT_SETTINGS:
        if name in named:
            raise GencalError(f"{function}() writes no files, so it has no {name!r} setting")
    return named
