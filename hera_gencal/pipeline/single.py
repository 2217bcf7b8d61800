"""A run of one observation, which stays open from its screening to its outputs."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hera_gencal.arrays import BoolArray
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import BeamSolution
from hera_gencal.io.read.data.visibilities import Observation
from hera_gencal.io.write.atomic import Staging
from hera_gencal.pipeline import messages
from hera_gencal.pipeline.calibrate.outputs import (
    Outputs,
    beam_paths,
    beam_solution,
    to_uvcal,
    write_beam_files,
    write_file,
)
from hera_gencal.pipeline.calibrate.solving import FileSolver, Solution
from hera_gencal.pipeline.driver import Driver, open_driver
from hera_gencal.pipeline.job import Input, Job, survey
from hera_gencal.pipeline.learn.fitting import screen_and_fit
from hera_gencal.pipeline.reader import Reader
from hera_gencal.pipeline.resources.runners import Progress, Threads, no_progress
from hera_gencal.settings import Settings


@dataclass(frozen=True, eq=False)
class Solved:
    """The solution of one observation. The arrays in `pols` follow `layout`."""

    observation: Observation
    layout: Layout
    pols: dict[str, Solution]
    beams: BeamSolution
    flagged: dict[str, dict[int, str]]
    history: str
    units: tuple[str | None, str | None]  # the seed's gain_scale and pol_convention

    def uvcal(self) -> Any:
        """The gains as a `UVCal`."""
        return to_uvcal(self.observation, self.layout, self.pols, self.history, *self.units)


def solve_in_memory(
    data: Any, settings: Settings, hidden: BoolArray | None = None, progress: Progress = no_progress
) -> Solved:
    """Calibrate a path, `UVData` or `Observation`, and write nothing.

    `hidden` marks baselines of the layout, which depends only on the data's header and the
    settings. No stage sees them; each `Solution.held_out` says how well they were predicted.
    """
    with open_driver(settings, progress) as driver:
        job, (source,) = survey([data], settings)
        solver, solved = _solve(replace(job, hidden=hidden), source, driver, None)
        if hidden is not None:
            solver.predict(solved.pols)
        return solved


def write_single(
    staging: Staging, path: Path, job: Job, source: Input, driver: Driver, key: str
) -> Solved:
    """Calibrate the file at `path`, and stage all its outputs."""
    solver, solved = _solve(job, source, driver, key)
    write_file(staging, Outputs.of(path, source, job.settings), solver, solved.pols, solved.history)
    write_beam_files(staging, beam_paths(path, job.settings), solved.beams)
    return solved


def _solve(job: Job, source: Input, driver: Driver, key: str | None) -> tuple[FileSolver, Solved]:
    reader = Reader(job, source)
    if driver.cluster is None and reader.budget.is_small:
        driver.progress("reading", None)
        stored = list(job.stored.pols.values()) if job.stored else [None]
        width = reader.budget.width(driver.threads, stored, kept=True)
        # Twice the tiles that could be solved at once, since the file itself takes room.
        reader.keep(reader.budget.tiles(stored, 2 * width, width, width), Threads(width))
    fit = screen_and_fit(job, [reader], driver)
    messages.log_beams(job, fit.beams)
    solver, screens = FileSolver(reader, fit.screens[0], fit.beams, driver), fit.screens[0]
    pols = solver.gauged(solver.solve())
    messages.log_file(reader, screens, pols)
    return solver, Solved(
        reader.observation,
        job.layout,
        pols,
        beam_solution(job, fit.beams, key),
        messages.flagged_antennas(reader, screens),
        messages.file_history(reader, screens, fit.beams, key, pols),
        reader.units,
    )
