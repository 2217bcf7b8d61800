"""Correct files, or one observation in memory."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

from hera_gencal.errors import GencalError
from hera_gencal.io.write.applied import AppliedWriter
from hera_gencal.io.write.atomic import check_outputs, output_path, staged_outputs
from hera_gencal.pipeline.apply.budget import CorrectionBudget
from hera_gencal.pipeline.apply.excess import HeldExcess
from hera_gencal.pipeline.apply.target import Target
from hera_gencal.pipeline.apply.tiles import correct_tile, hands_of
from hera_gencal.pipeline.job import Input, Job, open_data, survey
from hera_gencal.pipeline.messages import log_beams
from hera_gencal.pipeline.resources.budget import Tile
from hera_gencal.pipeline.resources.runners import (
    Cluster,
    Progress,
    Runner,
    Threads,
    no_progress,
    one_blas_thread,
    open_cluster,
)
from hera_gencal.pipeline.resources.store import run_key
from hera_gencal.pipeline.resuming import input_files, is_finished
from hera_gencal.settings import Settings

logger = logging.getLogger(__name__)

SUFFIX = ".gen_applied.uvh5"


def apply_files(
    paths: Sequence[Path], settings: Settings, all_baselines: bool, progress: Progress = no_progress
) -> None:
    """Write each file's `X.gen_applied.uvh5`. A task is a file, or a tile if there is one file."""
    _check_given(settings)
    if settings.scheduler:  # its workers have folders of their own
        paths, settings = [path.absolute() for path in paths], settings.with_absolute_paths()
    outputs = [output_path(path, SUFFIX, settings.outdir) for path in paths]
    clobber = settings.clobber or settings.resume
    check_outputs(outputs, input_files(paths, settings), clobber=clobber)
    key = f"{run_key(paths, settings)}-{'baselines' if all_baselines else 'groups'}"
    with one_blas_thread(), open_cluster(settings) as cluster:
        progress("reading headers", None)
        runner = cluster or Threads(settings.n_threads, width=1)
        if len(paths) == 1:
            job, sources = _survey([open_data(paths[0], settings)], settings)
        else:
            job, sources = _survey(paths, settings, runner)
        left = list(zip(sources, outputs, strict=True))
        if settings.resume:
            left = [item for item in left if not is_finished(item[1:], key, settings.clobber)]
            logger.info("resuming: %d of %d files are finished", len(paths) - len(left), len(paths))
        shared = job, all_baselines, key
        if len(left) == 1:
            _write_file(shared, left[0], settings.n_threads, cluster, progress)
            logger.info("wrote %s", left[0][1])
        elif left:
            for k, _ in enumerate(runner.map(_write_file, shared, left)):
                progress("correcting files", (k + 1) / len(left))
            logger.info("wrote %d files, the first %s", len(left), left[0][1])


def apply_in_memory(data: Any, settings: Settings, all_baselines: bool) -> Any:
    """The `UVData` that `apply_files` would write for a path or a `UVData`."""
    _check_given(settings)
    with one_blas_thread(), open_cluster(settings) as cluster:
        job, (source,) = _survey([open_data(data, settings)], settings)
        target = Target(job, source, all_baselines)
        out = _open_output(None, target, None)
        _correct(target, out, BytesIO, settings.n_threads, cluster, no_progress)
    return out.uvdata


def _check_given(settings: Settings) -> None:
    if not settings.cal:
        raise GencalError("apply solves no gains: give them with --cal")
    if settings.beams is None:
        raise GencalError("apply needs --beams, the X.gen_beams.h5 that `hera-gencal run` wrote")


def _survey(
    sources: Sequence[Any], settings: Settings, runner: Runner | None = None
) -> tuple[Job, list[Input]]:
    job, inputs = survey(sources, settings, runner)
    assert job.stored is not None
    log_beams(job, {pol: job.stored.pols[pol] for pol in job.pols})
    return job, inputs


def _write_file(
    shared: tuple[Job, bool, str],
    item: tuple[Input, Path],
    threads: int,
    cluster: Cluster | None = None,
    progress: Progress = no_progress,
) -> None:
    (job, all_baselines, key), (source, path) = shared, item
    target = Target(job, source, all_baselines)
    with staged_outputs() as staging:
        out = _open_output(staging.path(path), target, key)
        # Beside the output: the system's temporary folder may be small, or held in memory.
        scratch: Callable[[], Any] = partial(TemporaryFile, dir=path.parent)
        _correct(target, out, scratch, threads, cluster, progress)


def _open_output(path: Path | None, target: Target, key: str | None) -> AppliedWriter:
    return AppliedWriter(path, target.data, target.rows.written, target.cal, target.history(key))


def _correct(
    target: Target,
    out: AppliedWriter,
    open_scratch: Callable[[], IO[bytes]],
    threads: int,
    cluster: Cluster | None,
    progress: Progress,
) -> None:
    """Write each polarization's tiles, and then take its smooth excess out of what was written."""
    budgets = [
        CorrectionBudget(target.job, target.data, target.rows, len(hands))
        for hands in target.hand_sets
    ]
    width = min(budget.width(threads, target.beams.values(), kept=False) for budget in budgets)
    runner = cluster or Threads(width)
    for hands, budget in zip(target.hand_sets, budgets, strict=True):
        tiles, names = _tiles(target, budget, hands[0], width, cluster), " and ".join(hands)
        has_data = False
        with open_scratch() as scratch:
            held = HeldExcess(target, scratch)
            for k, part in enumerate(runner.map(correct_tile, target, tiles)):
                tile = tiles[k]
                out.write(hands_of(tile), tile.times, tile.channels, part.vis, part.nsamples)
                has_data |= bool(part.nsamples.any())
                if part.excess is not None:
                    held.add(tile, part.excess)
                progress(f"correcting {names}", (k + 1) / len(tiles))
            for times, rows, values in held.smoothed(budget.free, width):
                out.subtract(hands[0], times, rows, values)
        if not has_data:
            message = "%s, %s: the data, the gains or the exclusions flag all of it"
            logger.warning(message, target.data.name, names)


def _tiles(
    target: Target, budget: CorrectionBudget, pol: str, width: int, cluster: Cluster | None
) -> list[Tile]:
    """The tiles of `pol` in which both feeds have gains. The rest of the output stays flagged."""
    shares = (width, width, width) if cluster is None else (1, cluster.width, cluster.threads)
    return [
        tile._replace(pol=pol)
        for tile in budget.tiles(target.beams.values(), *shares)
        if tile.pol == target.data.pols[0]
        and not any(target.flags[2 * feed][tile.where].all() for feed in pol)
    ]
