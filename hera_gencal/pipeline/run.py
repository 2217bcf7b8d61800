"""`hera-gencal run`: files in, files out."""

import logging
from collections.abc import Sequence
from pathlib import Path

from hera_gencal.io.write.atomic import staged_outputs
from hera_gencal.pipeline.calibrate.outputs import (
    Outputs,
    beam_paths,
    name_leftovers,
    write_beam_files,
)
from hera_gencal.pipeline.driver import for_any_folder, open_driver
from hera_gencal.pipeline.job import survey
from hera_gencal.pipeline.night import run_night
from hera_gencal.pipeline.resources.runners import Progress, no_progress
from hera_gencal.pipeline.resources.store import open_store
from hera_gencal.pipeline.resuming import input_files, left_to_write, run_key
from hera_gencal.pipeline.single import write_single
from hera_gencal.settings import Settings

logger = logging.getLogger(__name__)


def run_files(paths: Sequence[Path], settings: Settings, progress: Progress = no_progress) -> None:
    """Calibrate the files with one instrument."""
    paths, settings = for_any_folder(paths, settings)
    with open_driver(settings, progress) as driver:
        progress("reading headers", None)
        job, sources = survey(paths, settings, driver.by_file)
        outputs = [Outputs.of(*pair, settings) for pair in zip(paths, sources, strict=True)]
        key, shared = run_key(paths, settings), beam_paths(paths[0], settings)
        sets = [*(output.paths for output in outputs), shared]
        left = left_to_write(paths, sets, settings, key)
        ours = [path for files in sets for path in files]
        name_leftovers(paths, ours + input_files(paths, settings), settings)
        if len(paths) == 1:
            if any(left):
                with staged_outputs() as staging:
                    write_single(staging, paths[0], job, sources[0], driver, key)
                logger.info("wrote %s", ", ".join([str(ours[0]), *(p.name for p in ours[1:])]))
            return
        pending = [output if left[k] else None for k, output in enumerate(outputs)]
        with open_store(ours[0].parent / f".{key}", settings.resume) as store:
            if not any(left):
                return
            beams = run_night(job, list(zip(sources, pending, strict=True)), store, key, driver)
            with staged_outputs() as staging:
                write_beam_files(staging, shared, beams)
    logger.info("wrote the outputs of %d files, the first in %s", sum(left[:-1]), ours[0].parent)
