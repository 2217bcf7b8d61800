"""A run of one observation, with its results in memory."""

from dataclasses import dataclass, replace
from typing import Any

from hera_gencal.arrays import BoolArray
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import BeamSolution
from hera_gencal.io.read.data.visibilities import Observation
from hera_gencal.pipeline import messages
from hera_gencal.pipeline.calibrate.outputs import beam_solution, to_uvcal
from hera_gencal.pipeline.calibrate.solving import FileSolver, Solution
from hera_gencal.pipeline.job import Input, Job, open_data, survey
from hera_gencal.pipeline.learn.fitting import Fit, screen_and_fit
from hera_gencal.pipeline.reader import Reader
from hera_gencal.pipeline.resources.runners import (
    Cluster,
    Progress,
    Threads,
    no_progress,
    one_blas_thread,
    open_cluster,
)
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
    gain_scale: str | None
    pol_convention: str | None

    def uvcal(self) -> Any:
        """The gains as a `UVCal`."""
        conventions = self.gain_scale, self.pol_convention
        return to_uvcal(self.observation, self.layout, self.pols, self.history, *conventions)


def solve_in_memory(
    data: Any, settings: Settings, hidden: BoolArray | None = None, progress: Progress = no_progress
) -> Solved:
    """Calibrate a path, `UVData` or `Observation`, and write nothing.

    `hidden` marks baselines of the layout, which depends only on the data's header and the
    settings. No stage sees them; each `Solution.held_out` says how well they were predicted.
    """
    with one_blas_thread(), open_cluster(settings) as cluster:
        job, (source,) = survey([open_data(data, settings)], settings)
        reader, fit, solver = prepare(replace(job, hidden=hidden), source, cluster, progress)
        return summarise(reader, fit, solver.finish(progress), None)


def prepare(
    job: Job, source: Input, cluster: Cluster | None, progress: Progress
) -> tuple[Reader, Fit, FileSolver]:
    """Open the file, read it whole if it is small, screen its antennas and fit its beams."""
    reader, threads = Reader(job, source), job.settings.n_threads
    if cluster is None and reader.budget.is_small:
        progress("reading", None)
        stored = list(job.stored.pols.values()) if job.stored else [None]
        width = reader.budget.width(threads, stored, kept=True)
        # Twice the tiles that could be solved at once, since the file itself takes room.
        reader.keep(reader.budget.tiles(stored, 2 * width, width, width), Threads(width))
    fit = screen_and_fit(job, [reader], Threads(threads), progress)
    messages.log_beams(job, fit.beams)
    return reader, fit, FileSolver(reader, fit.screens[0], fit.beams, threads, cluster)


def summarise(reader: Reader, fit: Fit, pols: dict[str, Solution], key: str | None) -> Solved:
    """Log the outcome, and gather it."""
    (screens,), job, seed = fit.screens, reader.job, reader.seed
    messages.log_file(reader, screens, pols)
    return Solved(
        reader.observation,
        job.layout,
        pols,
        beam_solution(job, fit.beams, key),
        messages.flagged_antennas(reader, screens),
        messages.file_history(reader, screens, fit.beams, key, pols),
        seed.gain_scale if seed else None,
        seed.pol_convention if seed else None,
    )
