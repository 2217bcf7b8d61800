"""A comparison on disk, beside the outputs of the run that it judges."""

import json
import logging
from collections.abc import Sequence
from pathlib import Path

from hera_gencal.errors import GencalError
from hera_gencal.io.write.atomic import check_outputs, output_path, staged_outputs
from hera_gencal.pipeline.calibrate.outputs import (
    REPORT_SUFFIXES,
    Outputs,
    beam_paths,
    name_leftovers,
)
from hera_gencal.pipeline.driver import for_any_folder, open_driver
from hera_gencal.pipeline.resources.runners import (
    Progress,
    no_progress,
    one_blas_thread,
)
from hera_gencal.pipeline.resuming import input_files, run_key
from hera_gencal.pipeline.single import write_single
from hera_gencal.report.comparison import Comparison
from hera_gencal.report.figures import summary
from hera_gencal.report.measure import Contest
from hera_gencal.report.page import render
from hera_gencal.settings import Settings

logger = logging.getLogger(__name__)


def compare_file(
    path: Path, settings: Settings, redcal: Sequence[Path] = (), progress: Progress = no_progress
) -> Comparison:
    """Write the outputs of `run`, the report and its JSON: all of them, or none."""
    if settings.resume:
        raise GencalError("compare cannot resume; drop that setting")
    (path,), settings = for_any_folder([path], settings)
    progress("reading headers", None)
    contest = Contest(path, settings, list(redcal) or None)
    outputs, shared = Outputs.of(path, contest.source, settings), beam_paths(path, settings)
    page, figures = (output_path(path, suffix, settings.outdir) for suffix in REPORT_SUFFIXES)
    everything = [page, figures, *outputs.paths, *shared]
    inputs = input_files([path, *redcal], settings)
    check_outputs(everything, inputs, clobber=settings.clobber)
    name_leftovers([path], everything + inputs, settings)

    key = run_key([path], settings)
    with one_blas_thread(), staged_outputs() as staging:
        with open_driver(settings, progress) as driver:
            solved = write_single(staging, path, contest.job, contest.source, driver, key)
        comparison = contest.judge(solved, progress)
        progress("drawing the report", None)
        text = json.dumps(summary(comparison), indent=1, allow_nan=False)
        staging.path(figures).write_text(text + "\n", "utf-8")
        _write_page(comparison, staging.path(page))
    logger.info("wrote %s", ", ".join([str(page), *(file.name for file in everything[1:])]))
    return comparison


def write_report(comparison: Comparison, path: str | Path, *, clobber: bool = False) -> None:
    """Write the HTML report of a comparison, whole or not at all."""
    check_outputs([path], clobber=clobber)
    with staged_outputs() as staging:
        _write_page(comparison, staging.path(path))


def _write_page(comparison: Comparison, path: Path) -> None:
    # A file's name need not be valid Unicode.
    path.write_text(render(comparison), "utf-8", errors="backslashreplace")
