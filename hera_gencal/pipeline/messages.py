"""What a run tells its user, in the log and in its outputs' history."""

import json
import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hera_gencal.geometry.degeneracy import describe_freedom
from hera_gencal.io.read.data.symptoms import why_weightless
from hera_gencal.io.read.exclusions import solar_flags
from hera_gencal.pipeline.calibrate.solving import Solution
from hera_gencal.pipeline.job import Job
from hera_gencal.pipeline.learn.screening import REASONS, Screen, Status
from hera_gencal.pipeline.learn.seeding import Beams, Screens
from hera_gencal.pipeline.reader import Reader
from hera_gencal.settings import Settings
from hera_gencal.version import __version__

logger = logging.getLogger(__name__)

OUTSIDE = "off the lattice, or with no redundant baseline"
BAD_SEED = (
    "the seed's phases do not fit the data, so the gains start from our own firstcal; the seed's "
    "flags and degeneracies are kept, and may be no better than the rest of it"
)


def flagged_antennas(reader: Reader, screens: Screens) -> dict[str, dict[int, str]]:
    """By polarization, the file's antennas that were not solved, and why."""
    numbers = reader.job.layout.antennas.tolist()
    found = {}
    for pol, screen in screens.items():
        status = dict(zip(numbers, screen.status.tolist(), strict=True))
        active = set(reader.job.layout.antennas[screen.active].tolist())
        found[pol] = {
            number: REASONS[status[number]] if number in status else OUTSIDE
            for number in reader.observation.antennas.tolist()
            if number not in active
        }
    return found


def log_beams(job: Job, fit_beams: Beams) -> None:
    """Say what was decided, and warn of fits that did not converge."""
    for line in _describe_beams(job, fit_beams):
        logger.info("%s", line)
    for pol, beams in fit_beams.items():
        for band in beams.bands:
            if not band.converged:
                place = pol, band.low / 1e6, band.high / 1e6, band.label, band.iterations
                logger.warning(
                    "%s, %.1f to %.1f MHz: the %s beams had not converged after %d steps", *place
                )


def log_file(reader: Reader, screens: Screens, solutions: Mapping[str, Solution]) -> None:
    """Name the flagged antennas, and sum up each polarization."""
    data, flagged = reader.observation, flagged_antennas(reader, screens)
    if reader.job.settings.solar_horizon is None and solar_flags(data, 0).any():
        logger.warning("%s: the Sun is up; --solar_horizon 0 would flag such times", data.name)
    for pol, solution in solutions.items():
        where, snapshots = f"{data.name}, {pol}", solution.solved.any(axis=0)
        if not snapshots.any():
            cause = _why_empty(reader, pol, screens[pol])
            logger.warning("%s: %s; its outputs are fully flagged", where, cause)
            continue
        if _has_bad_seed(reader, screens[pol]):
            logger.warning("%s: %s", where, BAD_SEED)
        for line in reader.warnings.get(pol, ()):
            logger.warning("%s %s", where, line)
        for line in _describe_file(flagged[pol], solution):
            logger.info("%s: %s", where, line)
        if len(filled := np.argwhere(solution.filled)):
            listed = ", ".join(f"({time}, {channel})" for time, channel in filled)
            logger.debug("%s: those are (time, channel) = %s", where, listed)
        if Status.UNSOLVABLE in screens[pol].status and reader.job.settings.max_dims is not None:
            logger.info("%s: --max_dims none keeps any with a redundant baseline", where)
        if reader.seed is None and (
            free := describe_freedom(reader.job.layout, screens[pol].active)
        ):
            logger.warning("%s: %s", where, free)
        chisq = solution.chisq[snapshots & (solution.chisq > 0)]
        logger.info(
            "%s: solved %d of %d antennas; %s",
            where,
            solution.solved.any(axis=(1, 2)).sum(),
            len(data.antennas),
            f"median chi-squared per degree of freedom {np.median(chisq):.2f}"
            if len(chisq)
            else "no degree of freedom is left to test the fit",
        )
        if stuck := (snapshots & ~solution.converged).sum():
            logger.warning("%s: %d of %d snapshots did not converge", where, stuck, snapshots.sum())


def run_history(job: Job, beams: Beams, key: str | None, settings: Settings | None = None) -> str:
    """The version, the settings and the models. `key` lets `--resume` know the run's outputs."""
    lines = [f"Calibrated by hera_gencal {__version__}.", *([key] if key else []), "Settings:"]
    described = (settings or job.settings).as_dict()
    lines += [f"  {name} = {json.dumps(value)}" for name, value in described.items()]
    return "\n".join([*lines, *_describe_beams(job, beams), ""])


def file_history(
    reader: Reader,
    screens: Screens,
    beams: Beams,
    key: str | None,
    solutions: Mapping[str, Solution],
) -> str:
    """`run_history` with this file's own seeds, its flagged antennas and its failed snapshots."""
    job, source = reader.job, reader.source
    own = replace(job.settings, cal=source.seeds, gauge_reference=source.references)
    flagged = flagged_antennas(reader, screens)
    lines = [
        f"{pol}: {line}\n"
        for pol in flagged
        for line in _describe_file(flagged[pol], solutions.get(pol))
    ]
    lines += [f"{pol}: {BAD_SEED}\n" for pol in screens if _has_bad_seed(reader, screens[pol])]
    lines += [f"{pol} {line}\n" for pol, said in reader.warnings.items() for line in said]
    return run_history(job, beams, key, own) + "".join(lines)


def _has_bad_seed(reader: Reader, screen: Screen) -> bool:
    return reader.seed is not None and screen.firstcal is not None


def _describe_beams(job: Job, fit_beams: Beams) -> list[str]:
    lines = []
    for pol, beams in fit_beams.items():
        own = job.stored is None and beams.decisions
        lines += [f"{pol} {line}" for line in own or beams.describe()]
    return lines


def _describe_file(flagged: dict[int, str], solution: Solution | None) -> list[str]:
    lines = [
        f"flagged antennas {', '.join(str(n) for n in flagged if flagged[n] == reason)} ({reason})"
        for reason in dict.fromkeys(flagged.values())
    ]
    if solution is not None and (count := solution.filled.sum()):
        lines.append(
            f"the beams did not fit {count} of {solution.solved.any(axis=0).sum()} snapshots, "
            "whose correction is filled from their neighbours"
        )
    return lines


def _why_empty(reader: Reader, pol: str, screen: Screen) -> str:
    if Status.NO_SKY in screen.status:
        return "it holds noise and no sky, as a .diff. file does, and is left out of the fit"
    horizon = reader.job.settings.solar_horizon
    if horizon is not None and solar_flags(reader.observation, horizon).all():
        return f"the Sun is above --solar_horizon {horizon:g} throughout"
    if not reader.allowed.any():
        return "every time or channel is excluded"
    if reader.seed is not None and reader.seed.flags[pol].all():
        return "the seed is fully flagged"
    if (screen.status == Status.EXCLUDED).all():
        return "every antenna is excluded"
    return why_weightless(reader.observation, pol) or "no redundant baselines are left unflagged"
