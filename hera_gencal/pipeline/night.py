"""A run of several files. Each task is a whole file, so memory does not grow with their number."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from hera_gencal.gains.gauge.gauge import TimeMean
from hera_gencal.io.write.atomic import staged_outputs
from hera_gencal.pipeline import messages
from hera_gencal.pipeline.calibrate.outputs import Outputs, beam_solution, write_file
from hera_gencal.pipeline.calibrate.solving import FileSolver, Reference, Solution
from hera_gencal.pipeline.job import Input, Job
from hera_gencal.pipeline.learn.fitting import screen_and_fit
from hera_gencal.pipeline.learn.seeding import Beams, Screens
from hera_gencal.pipeline.reader import Reader
from hera_gencal.pipeline.resources.runners import Progress, Runner, no_progress
from hera_gencal.pipeline.resources.store import Store


@dataclass(frozen=True, eq=False)
class _Night:
    job: Job
    beams: Beams
    store: Store
    key: str
    mean: dict[str, Reference] | None = None


class _File(NamedTuple):
    table: str
    source: Input
    screens: Screens
    outputs: Outputs | None


def run_night(
    job: Job,
    files: Sequence[tuple[Input, Outputs | None]],
    store: Store,
    key: str,
    runner: Runner,
    progress: Progress,
) -> Beams:
    """Calibrate the files, write the outputs of those that have any, and return the beams."""
    files = sorted(files, key=lambda file: (file[0].start, file[0].name))
    fit = store.load_fit(job.pols)
    if fit is None:
        fit = screen_and_fit(job, [source for source, _ in files], runner, progress)
        store.save_fit(fit, beam_solution(job, fit.beams, key))
    messages.log_beams(job, fit.beams)
    night = _Night(job, fit.beams, store, key)
    items = [
        _File(f"gains-{k}", source, screens, outputs)
        for k, ((source, outputs), screens) in enumerate(zip(files, fit.screens, strict=True))
    ]
    if job.settings.gauge == "time" and any(each.has_model for each in fit.beams.values()):
        night = replace(night, mean=_time_mean(night, items, runner, progress))
    pending = [item for item in items if item.outputs]
    for k, _ in enumerate(runner.map(_finish_file, night, pending)):
        store.drop(pending[k].table)
        progress("solving and writing files", (k + 1) / len(pending))
    return fit.beams


def _time_mean(
    night: _Night, items: list[_File], runner: Runner, progress: Progress
) -> dict[str, Reference]:
    """The first pass: solve and store every file, and average their gains in order."""
    job, store = night.job, night.store
    if not store.has("mean"):
        means = {pol: TimeMean(job.layout, job.freqs) for pol in job.pols}
        for k, _ in enumerate(runner.map(_store_gains, night, items)):
            for pol, solution in _load_gains(store, items[k]).items():
                means[pol].add(solution.found)
            progress("solving gains", (k + 1) / len(items))
        store.save("mean", {pol: mean.reference() for pol, mean in means.items()})
    return {pol: (gains, known) for pol, (gains, known) in store.load("mean").items()}


def _store_gains(night: _Night, item: _File, threads: int) -> None:
    if not night.store.has(item.table):
        solver = FileSolver(Reader(night.job, item.source), item.screens, night.beams, threads)
        night.store.save(item.table, solver.solve(no_progress))


def _load_gains(store: Store, item: _File) -> dict[str, Solution]:
    return {pol: Solution(*arrays) for pol, arrays in store.load(item.table).items()}


def _finish_file(night: _Night, item: _File, threads: int) -> None:
    assert item.outputs is not None
    reader = Reader(night.job, item.source)
    first = _load_gains(night.store, item) if night.store.has(item.table) else None
    solver = FileSolver(reader, item.screens, night.beams, threads)
    solve = partial(solver.finish, no_progress, first=first, night=night.mean)
    history = partial(messages.file_history, reader, item.screens, night.beams, night.key)
    with staged_outputs() as staging:
        solutions = write_file(staging, item.outputs, reader, history, solve)
    messages.log_file(reader, item.screens, solutions)
