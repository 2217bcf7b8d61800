"""A comparison on disk, beside the outputs of the run that it judges."""

import json
import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from hera_gencal.errors import GencalError
from hera_gencal.io.write.atomic import check_outputs, output_path, staged_outputs
from hera_gencal.pipeline.calibrate.outputs import (
    REPORT_SUFFIXES,
    Outputs,
    beam_paths,
    name_leftovers,
    write_beam_files,
    write_file,
)
from hera_gencal.pipeline.messages import file_history
from hera_gencal.pipeline.resources.runners import (
    Progress,
    no_progress,
    one_blas_thread,
    open_cluster,
)
from hera_gencal.pipeline.resources.store import run_key
from hera_gencal.pipeline.single import prepare, summarise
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
    if settings.scheduler:  # its workers have folders of their own
        path, settings = path.absolute(), settings.with_absolute_paths()
    progress("reading headers", None)
    contest = Contest(path, settings, list(redcal) or None)
    outputs, shared = Outputs.of(path, contest.source, settings), beam_paths(path, settings)
    page, figures = (output_path(path, suffix, settings.outdir) for suffix in REPORT_SUFFIXES)
    everything = [page, figures, *outputs.paths, *shared]
    inputs = [path, *redcal, *(file for files in settings.files().values() for file in files)]
    check_outputs(everything, inputs, clobber=settings.clobber)
    name_leftovers([path], everything + inputs, settings)

    key = run_key([path], settings)
    with one_blas_thread(), staged_outputs() as staging:
        with open_cluster(settings) as cluster:
            reader, fit, solver = prepare(contest.job, contest.source, cluster, progress)
            history = partial(file_history, reader, fit.screens[0], fit.beams, key)
            pols = write_file(staging, outputs, reader, history, partial(solver.finish, progress))
        solved = summarise(reader, fit, pols, key)
        write_beam_files(staging, shared, solved.beams)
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
