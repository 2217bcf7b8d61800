"""A run of several files. Each task is a whole file, so memory does not grow with their number."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from hera_gencal.gains.gauge.time_mean import TimeMean
from hera_gencal.instrument.instrument import BeamSolution
from hera_gencal.io.write.atomic import staged_outputs
from hera_gencal.pipeline import messages
from hera_gencal.pipeline.calibrate.outputs import Outputs, beam_solution, write_file
from hera_gencal.pipeline.calibrate.solving import FileSolver, Reference, Solution
from hera_gencal.pipeline.driver import Driver
from hera_gencal.pipeline.job import Input, Job
from hera_gencal.pipeline.learn.fitting import screen_and_fit
from hera_gencal.pipeline.learn.seeding import Beams, Screens
from hera_gencal.pipeline.reader import Reader
from hera_gencal.pipeline.resources.store import Store


@dataclass(frozen=True, eq=False)
class _Run:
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
    job: Job, files: Sequence[tuple[Input, Outputs | None]], store: Store, key: str, driver: Driver
) -> BeamSolution:
    """Calibrate the files, write the outputs of those that have any, and return the instrument."""
    files = sorted(files, key=lambda file: (file[0].start, file[0].name))
    fit = store.load_fit(job.pols)
    if fit is None:
        fit = screen_and_fit(job, [source for source, _ in files], driver)
        store.save_fit(fit, beam_solution(job, fit.beams, key))
    messages.log_beams(job, fit.beams)
    run = _Run(job, fit.beams, store, key)
    items = [
        _File(f"gains-{k}", source, screens, outputs)
        for k, ((source, outputs), screens) in enumerate(zip(files, fit.screens, strict=True))
    ]
    if job.settings.gauge == "time" and any(each.has_model for each in fit.beams.values()):
        run = replace(run, mean=_time_mean(run, items, driver))
    pending = [item for item in items if item.outputs]
    list(driver.each_file("solving and writing files", _finish_file, run, pending))
    return beam_solution(job, fit.beams, key)


def _time_mean(run: _Run, items: list[_File], driver: Driver) -> dict[str, Reference]:
    """The first pass: solve and store every file, and average their gains in order."""
    job, store = run.job, run.store
    if not store.has("mean"):
        means = {pol: TimeMean(job.layout, job.freqs) for pol in job.pols}
        for k, _ in enumerate(driver.each_file("solving gains", _store_gains, run, items)):
            for pol, solution in _load_gains(store, items[k]).items():
                means[pol].add(solution.found)
        store.save("mean", {pol: mean.reference() for pol, mean in means.items()})
    return {pol: (gains, known) for pol, (gains, known) in store.load("mean").items()}


def _store_gains(run: _Run, item: _File, driver: Driver) -> None:
    if not run.store.has(item.table):
        solver = FileSolver(Reader(run.job, item.source), item.screens, run.beams, driver)
        run.store.save(item.table, solver.solve())


def _load_gains(store: Store, item: _File) -> dict[str, Solution]:
    return {pol: Solution(*arrays) for pol, arrays in store.load(item.table).items()}


def _finish_file(run: _Run, item: _File, driver: Driver) -> None:
    assert item.outputs is not None
    reader = Reader(run.job, item.source)
    solver = FileSolver(reader, item.screens, run.beams, driver)
    solved = _load_gains(run.store, item) if run.store.has(item.table) else solver.solve()
    solutions = solver.gauged(solved, run.mean)
    history = messages.file_history(reader, item.screens, run.beams, run.key, solutions)
    with staged_outputs() as staging:
        write_file(staging, item.outputs, solver, solutions, history)
    run.store.drop(item.table)
    messages.log_file(reader, item.screens, solutions)
