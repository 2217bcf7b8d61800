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
from hera_gencal.io.write.atomic import output_path, staged_outputs
from hera_gencal.pipeline.apply.budget import CorrectionBudget
from hera_gencal.pipeline.apply.excess import HeldExcess
from hera_gencal.pipeline.apply.names import Form
from hera_gencal.pipeline.apply.target import Target
from hera_gencal.pipeline.apply.tiles import correct_tile, hands_of
from hera_gencal.pipeline.driver import Driver, Tiling, for_any_folder, open_driver
from hera_gencal.pipeline.job import Input, Job, survey
from hera_gencal.pipeline.learn.nights import for_given_gains
from hera_gencal.pipeline.messages import log_beams
from hera_gencal.pipeline.resources.runners import Progress, no_progress
from hera_gencal.pipeline.resuming import left_to_write, run_key
from hera_gencal.settings import Settings

logger = logging.getLogger(__name__)

SUFFIX = ".gen_applied.uvh5"


def apply_files(
    paths: Sequence[Path], settings: Settings, form: Form, progress: Progress = no_progress
) -> None:
    """Write each file's `X.gen_applied.uvh5`."""
    _check_given(settings)
    paths, settings = for_any_folder(paths, settings)
    outputs = [output_path(path, SUFFIX, settings.outdir) for path in paths]
    key = f"{run_key(paths, settings)}-{form}"
    left = left_to_write(paths, [[output] for output in outputs], settings, key)
    with open_driver(settings, progress) as driver:
        job, sources = _survey(paths, settings, driver)
        files = [(sources[k], outputs[k]) for k in range(len(paths)) if left[k]]
        list(driver.each_file("correcting files", _write_file, (job, form, key), files))
    if len(files) > 1:
        logger.info("wrote %d files, the first %s", len(files), files[0][1])
    elif files:
        logger.info("wrote %s", files[0][1])


def apply_in_memory(data: Any, settings: Settings, form: Form) -> Any:
    """The `UVData` that `apply_files` would write for a path or a `UVData`."""
    _check_given(settings)
    with open_driver(settings) as driver:
        job, (source,) = _survey([data], settings, driver)
        return _correct(Target(job, source, form), None, None, BytesIO, driver).uvdata


def _check_given(settings: Settings) -> None:
    if not settings.cal:
        raise GencalError("apply solves no gains: give them with --cal")
    if settings.beams is None:
        raise GencalError("apply needs --beams, the X.gen_beams.h5 that `hera-gencal run` wrote")


def _survey(sources: Sequence[Any], settings: Settings, driver: Driver) -> tuple[Job, list[Input]]:
    driver.progress("reading headers", None)
    job, inputs = survey(sources, settings, driver.by_file)
    assert job.stored is not None
    log_beams(job, {pol: job.stored.pols[pol] for pol in job.pols})
    return for_given_gains(job, inputs, driver.by_file, driver.progress), inputs


def _write_file(shared: tuple[Job, Form, str], file: tuple[Input, Path], driver: Driver) -> None:
    (job, form, key), (source, path) = shared, file
    target = Target(job, source, form)
    # Beside the output: the system's temporary folder may be small, or held in memory.
    scratch: Callable[[], Any] = partial(TemporaryFile, dir=path.parent)
    with staged_outputs() as staging:
        _correct(target, staging.path(path), key, scratch, driver)


def _correct(
    target: Target,
    path: Path | None,
    key: str | None,
    open_scratch: Callable[[], IO[bytes]],
    driver: Driver,
) -> AppliedWriter:
    """Write each polarization's tiles, and then take its smooth excess out of what was written."""
    job, data, rows = target.job, target.data, target.rows
    budgets = [CorrectionBudget(job, data, rows, len(hands)) for hands in target.hand_sets]
    tilings = [driver.tiling(budget, target.beams.values()) for budget in budgets]
    out = AppliedWriter(path, data, rows.written, target.history(key), target.units)
    for hands, budget, tiling in zip(target.hand_sets, budgets, tilings, strict=True):
        names, has_data = " and ".join(hands), False
        with open_scratch() as scratch:
            held, own = HeldExcess(target, scratch), _with_gains(target, tiling, hands[0])
            for tile, part in driver.each_tile(f"correcting {names}", correct_tile, target, own):
                out.write(hands_of(tile), tile.times, tile.channels, part.vis, part.nsamples)
                has_data |= bool(part.nsamples.any())
                if part.excess is not None:
                    held.add(tile, part.excess)
            for times, some, values in held.smoothed(budget.free, driver.threads):
                pairs = rows.corrected[some]
                if target.form == "uncalibrated":
                    values *= target.response(hands[0], pairs, times)
                out.subtract(hands[0], times, pairs, values)
        if not has_data:
            message = "%s, %s: the data, the gains or the exclusions flag all of it"
            logger.warning(message, data.name, names)
    return out


def _with_gains(target: Target, tiling: Tiling, pol: str) -> Tiling:
    """The tiles of `pol` in which both feeds have gains. The rest of the output stays flagged."""
    tiles = [
        tile._replace(pol=pol)
        for tile in tiling.tiles
        if tile.pol == target.data.pols[0]
        and not any(target.flags[2 * feed][tile.where].all() for feed in pol)
    ]
    return Tiling(tiling.runner, tiles)
