"""One set of beams for the whole run, fitted to a sample drawn from all its files."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hera_gencal.arrays import ComplexArray, IntArray, Snapshots
from hera_gencal.beams import PolarizationBeams
from hera_gencal.io.read.fiducial import read_fiducial
from hera_gencal.models.fiducial import Fiducial, tapered_disc
from hera_gencal.pipeline.job import Input, Job, fit_options
from hera_gencal.pipeline.learn.screening import Screen
from hera_gencal.pipeline.learn.seeding import Screened, Screens, judge_suspects, screen_files
from hera_gencal.pipeline.reader import Reader, open_reader
from hera_gencal.pipeline.resources.allocator import release_freed_memory
from hera_gencal.pipeline.resources.runners import Progress, Runner
from hera_gencal.solver.learn.choice.selection import fit_beams
from hera_gencal.solver.learn.sampling import plan_samples

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Fit:
    """The run's beams by polarization, and each file's screens."""

    beams: dict[str, PolarizationBeams]
    screens: list[Screens]


def screen_and_fit(
    job: Job, sources: Sequence[Input | Reader], runner: Runner, progress: Progress
) -> Fit:
    """Everything that must be known before the gains of a whole file are solved."""
    beams: dict[str, PolarizationBeams] | None = None
    if job.stored is not None:
        beams = {pol: job.stored.pols[pol] for pol in job.pols}
    else:
        fiducials = {pol: _fiducial(job, pol) for pol in job.pols}
        if job.settings.model == "redcal":
            plain = PolarizationBeams.plain
            beams = {pol: plain(job.layout, fiducials[pol], job.freqs) for pol in job.pols}
    found = screen_files(job, sources, beams, runner, progress)
    if beams is None:
        beams = {}
        for pol in job.pols:
            holders = [k for k, file in enumerate(found) if pol in file]
            files = [(sources[k], found[k][pol]) for k in holders]
            beams[pol], screens = _fit_pol(job, pol, fiducials[pol], files, runner, progress)
            for k, screen in zip(holders, screens, strict=True):
                found[k][pol] = replace(found[k][pol], screen=screen)
    return Fit(beams, [{pol: part.screen for pol, part in file.items()} for file in found])


def _fit_pol(
    job: Job,
    pol: str,
    fiducial: Fiducial,
    files: list[tuple[Input | Reader, Screened]],
    runner: Runner,
    progress: Progress,
) -> tuple[PolarizationBeams, list[Screen]]:
    """Fit the beams, judge the suspect antennas by them, and fit again if any was a true fault."""
    screens = [screened.screen for _, screened in files]
    shares, channels = _plan(job, [screened for _, screened in files])

    def fit() -> PolarizationBeams:
        items = [(files[k][0], screens[k], times) for k, times in shares.items()]
        if not any(screen.active.any() for _, screen, _ in items):
            return PolarizationBeams.plain(job.layout, fiducial, job.freqs)
        progress(f"sampling {pol} for the beams", None)
        sample, start = _join(list(runner.map(_draw, (job, pol, channels), items)))
        held = sum(r.budget.whole for r, _ in files if isinstance(r, Reader) and r.kept)
        options = fit_options(job.settings, job.settings.memory_bytes - held)

        def report(text: str) -> None:
            progress(f"fitting {pol} beams: {text}", None)

        fitted = fit_beams(sample, start, job.layout, fiducial, job.freqs, options, report)
        del sample, start
        release_freed_memory()
        return fitted

    beams = fit()
    suspects = [k for k, (_, screened) in enumerate(files) if screened.suspect]
    verdicts = runner.map(
        judge_suspects, (job, pol, beams), [(files[k][0], screens[k]) for k in suspects]
    )
    tainted = False
    for k, screen in zip(suspects, verdicts, strict=True):
        tainted |= k in shares and bool((screen.active != screens[k].active).any())
        screens[k] = screen
    return fit() if tainted else beams, screens


def _plan(job: Job, files: list[Screened]) -> tuple[dict[int, IntArray], IntArray]:
    """The times to draw from each file that gives any, and the channels."""
    firsts = np.cumsum([0] + [len(file.times) for file in files])
    usable = np.zeros(len(job.freqs), bool)
    for file in files:
        usable |= file.channels
    if not firsts[-1]:
        return {}, np.flatnonzero(usable)
    plan = plan_samples(job.layout, int(firsts[-1]), usable, job.freqs, job.settings.effort)
    times = np.asarray(plan.times)
    owner = np.searchsorted(firsts, times, side="right") - 1
    shares = {k: files[k].times[times[owner == k] - firsts[k]] for k in np.unique(owner).tolist()}
    return shares, np.asarray(plan.channels)


def _draw(
    shared: tuple[Job, str, IntArray], item: tuple[Input | Reader, Screen, IntArray], _: int
) -> tuple[Snapshots, ComplexArray]:
    (job, pol, channels), (source, screen, times) = shared, item
    reader = open_reader(job, source)
    data = reader.sample(pol, times, channels)
    screen.apply(data, job.layout)
    return data, reader.start(pol, screen.firstcal, times, channels)


def _join(parts: list[tuple[Snapshots, ComplexArray]]) -> tuple[Snapshots, ComplexArray]:
    if len(parts) == 1:
        return parts[0]
    columns = zip(*((data.vis, data.weights, start) for data, start in parts), strict=True)
    vis, weights, start = (np.concatenate(column, axis=1) for column in columns)
    return Snapshots(vis, weights, parts[0][0].freqs), start


def _fiducial(job: Job, pol: str) -> Fiducial:
    diameter = job.diameter
    if diameter is None:
        places = job.layout.positions[:, :2]
        gaps = np.linalg.norm(places[:, None] - places, axis=2)
        diameter = float(gaps[gaps > job.settings.bl_error_tol].min())
        logger.warning(
            "the data give no dish diameter: taking the antennas' spacing, %.1f m; see --diameter",
            diameter,
        )
    if job.settings.fiducial is None:
        return tapered_disc(diameter)
    return read_fiducial(job.settings.fiducial, pol, job.freqs, diameter)
