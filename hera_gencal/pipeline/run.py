"""Files in, files out."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from hera_gencal.io.write.atomic import check_outputs, staged_outputs
from hera_gencal.pipeline.calibrate.outputs import (
    Outputs,
    beam_paths,
    beam_solution,
    name_leftovers,
    write_beam_files,
    write_file,
)
from hera_gencal.pipeline.job import open_data, survey
from hera_gencal.pipeline.messages import file_history
from hera_gencal.pipeline.night import run_night
from hera_gencal.pipeline.resources.runners import (
    Cluster,
    Progress,
    Threads,
    no_progress,
    one_blas_thread,
    open_cluster,
)
from hera_gencal.pipeline.resources.store import open_store, run_key
from hera_gencal.pipeline.resuming import input_files, is_finished
from hera_gencal.pipeline.single import Solved, prepare, summarise
from hera_gencal.settings import Settings

logger = logging.getLogger(__name__)


def run_files(
    paths: Sequence[Path], settings: Settings, progress: Progress = no_progress
) -> Solved | None:
    """Calibrate the files with one set of beams. A run of one file also returns its solution."""
    if settings.scheduler:  # its workers have folders of their own
        paths, settings = [path.absolute() for path in paths], settings.with_absolute_paths()
    with one_blas_thread(), open_cluster(settings) as cluster:
        progress("reading headers", None)
        if len(paths) == 1:
            return _run_one(paths[0], settings, cluster, progress)
        _run_several(paths, settings, cluster, progress)
    return None


def _run_one(
    path: Path, settings: Settings, cluster: Cluster | None, progress: Progress
) -> Solved | None:
    job, (source,) = survey([open_data(path, settings)], settings)
    key, outputs = run_key([path], settings), Outputs.of(path, source, settings)
    if not _left_to_write([path], [outputs], settings, key):
        return None
    reader, fit, solver = prepare(job, source, cluster, progress)
    history = partial(file_history, reader, fit.screens[0], fit.beams, key)
    with staged_outputs() as staging:
        pols = write_file(staging, outputs, reader, history, partial(solver.finish, progress))
        solved = summarise(reader, fit, pols, key)
        write_beam_files(staging, shared := beam_paths(path, settings), solved.beams)
    logger.info(
        "wrote %s", ", ".join([str(outputs.gains), *(p.name for p in outputs.paths[1:] + shared)])
    )
    return solved


def _run_several(
    paths: Sequence[Path], settings: Settings, cluster: Cluster | None, progress: Progress
) -> None:
    runner = cluster or Threads(settings.n_threads, width=1)
    job, sources = survey(paths, settings, runner)
    outputs = [Outputs.of(*pair, settings) for pair in zip(paths, sources, strict=True)]
    key = run_key(paths, settings)
    left = _left_to_write(paths, outputs, settings, key)
    folder = outputs[0].gains.parent
    with open_store(folder / f".{key}", settings.resume) as store:
        if not left:
            return
        pending = [output if output.gains in left else None for output in outputs]
        beams = run_night(
            job, list(zip(sources, pending, strict=True)), store, key, runner, progress
        )
        with staged_outputs() as staging:
            write_beam_files(
                staging, beam_paths(paths[0], settings), beam_solution(job, beams, key)
            )
    logger.info("wrote the outputs of %d files, the first in %s", sum(map(bool, pending)), folder)


def _left_to_write(
    paths: Sequence[Path], outputs: Sequence[Outputs], settings: Settings, key: str
) -> set[Path]:
    """The outputs to write, once it is known that they may be: all, unless the run is resumed."""
    sets = [output.paths for output in outputs] + [beam_paths(paths[0], settings)]
    inputs = input_files(paths, settings)
    everything = [path for files in sets for path in files]
    check_outputs(everything, inputs, clobber=settings.clobber or settings.resume)
    name_leftovers(paths, everything + inputs, settings)
    if not settings.resume:
        return set(everything)
    left: set[Path] = set()
    for files in filter(None, sets):
        if not is_finished(files, key, settings.clobber):
            left.update(files)
    done = sum(output.gains not in left for output in outputs)
    logger.info("resuming: %d of %d files are finished", done, len(outputs))
    return left
