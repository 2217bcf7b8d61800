"""The names of a run's outputs, and the writing of them."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os.path import lexists
from pathlib import Path
from typing import Any

from hera_gencal.geometry.groups import joined
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import BeamSolution
from hera_gencal.io.read.data.visibilities import ALL, Observation
from hera_gencal.io.solution.beamfile import write_beams
from hera_gencal.io.write.applied import GroupVisWriter
from hera_gencal.io.write.atomic import Staging, output_path
from hera_gencal.io.write.calibration import (
    DRIFTING,
    PolarizationGains,
    build_uvcal,
    write_calibration,
)
from hera_gencal.io.write.products import ModelWriter
from hera_gencal.io.write.table import write_antenna_table
from hera_gencal.pipeline.calibrate.cut_groups import average_cut_groups
from hera_gencal.pipeline.calibrate.solving import FileSolver, Solution
from hera_gencal.pipeline.job import Input, Job
from hera_gencal.pipeline.learn.seeding import Beams
from hera_gencal.pipeline.messages import run_history
from hera_gencal.settings import Settings

logger = logging.getLogger(__name__)

BEAM_SUFFIXES = (".gen_beams.h5", ".gen_antennas.csv")
REPORT_SUFFIXES = (".gen_compare.html", ".gen_compare.json")


@dataclass(frozen=True)
class Outputs:
    """The files that one input gives. `exact_gains` is a calh5 beside a calfits of even times."""

    gains: Path
    vis: Path
    model: Path | None
    exact_gains: Path | None = None

    @classmethod
    def of(cls, path: Path, source: Input, settings: Settings) -> "Outputs":
        """The outputs of the input at `path`."""
        suffixes = ".gen.calfits", ".gen.calh5", ".gen_vis.uvh5", ".gen_model.uvh5"
        calfits, calh5, vis, model = (output_path(path, end, settings.outdir) for end in suffixes)
        wanted = model if settings.write_model else None
        if source.obstacle == DRIFTING and not settings.calh5:
            return cls(calfits, vis, wanted, calh5)
        return cls(calh5 if settings.calh5 or source.obstacle else calfits, vis, wanted)

    @property
    def paths(self) -> list[Path]:
        """All of them."""
        return [path for path in (self.gains, self.exact_gains, self.vis, self.model) if path]


def beam_paths(first: Path, settings: Settings) -> list[Path]:
    """The beam file and the table of antennas, which a run with stored beams does not write."""
    suffixes = BEAM_SUFFIXES if settings.beams is None else ()
    return [output_path(first, suffix, settings.outdir) for suffix in suffixes]


def name_leftovers(paths: Iterable[Path], ours: Iterable[Path], settings: Settings) -> None:
    """Warn of an earlier run's outputs for `paths` that would pass for this run's.

    `ours` are the files that this run reads or writes.
    """
    known = {path.resolve() for path in ours}
    for path in paths:
        suffixes = [".gen.calfits", ".gen.calh5", ".gen_model.uvh5", *REPORT_SUFFIXES]
        if output_path(path, BEAM_SUFFIXES[0], settings.outdir).resolve() not in known:
            suffixes += BEAM_SUFFIXES
        files = (output_path(path, suffix, settings.outdir) for suffix in suffixes)
        if old := [str(file) for file in files if lexists(file) and file.resolve() not in known]:
            logger.warning("left from an earlier run, and not replaced: %s", ", ".join(old))


def write_file(
    staging: Staging,
    outputs: Outputs,
    solver: FileSolver,
    solutions: Mapping[str, Solution],
    history: str,
) -> None:
    """Stage one file's outputs."""
    reader = solver.reader
    data, layout = reader.observation, reader.job.layout
    if outputs.exact_gains:
        message = "%s: %s, so give pyuvdata the calh5, and hera_cal the calfits"
        logger.warning(message, data.name, DRIFTING)
    elif reader.source.obstacle and not reader.job.settings.calh5:
        message = "%s: writing calh5, not calfits, as %s; hera_cal cannot read calh5"
        logger.warning(message, data.name, reader.source.obstacle)
    cut = reader.job.cut
    written = layout if cut is None else joined(layout, cut)
    gains_path = staging.path(outputs.gains)  # staged first, so that it appears last
    model = None
    if outputs.model:
        path = staging.path(outputs.model)
        model = ModelWriter(path, data, written, data.pols, history=history)
        solver.predict(solutions, model)
    reader.kept.clear()

    groups = GroupVisWriter(staging.path(outputs.vis), data, written, history, reader.units)
    for pol, part in solutions.items():
        if part.solved.any():
            groups.write([pol], ALL, ALL, part.group_vis[None], part.nsamples[None])
    if cut is not None:
        for tile, means, nsamples, predicted in average_cut_groups(reader, cut, solutions):
            groups.write([tile.pol], *tile[1:], means[None], nsamples[None], layout.n_groups)
            if model and predicted is not None:
                model.write(*tile, predicted, layout.n_baselines)
    cal = to_uvcal(data, layout, solutions, history, *reader.units)
    write_calibration(cal, gains_path, calh5=outputs.gains.suffix == ".calh5")
    if outputs.exact_gains:
        write_calibration(cal, staging.path(outputs.exact_gains), calh5=True)


def write_beam_files(staging: Staging, paths: list[Path], solution: BeamSolution) -> None:
    """Stage the files of `beam_paths`."""
    if paths:
        write_beams(staging.path(paths[0]), solution)
        write_antenna_table(staging.path(paths[1]), solution.pols)


def beam_solution(job: Job, beams: Beams, key: str | None) -> BeamSolution:
    """The run's beams with its settings; stored beams come back as they were given."""
    if job.stored is not None:
        return job.stored
    return BeamSolution(dict(beams), job.settings.as_dict(), run_history(job, beams, key))


def to_uvcal(
    data: Observation,
    layout: Layout,
    solutions: Mapping[str, Solution],
    history: str,
    gain_scale: str | None,
    pol_convention: str | None,
) -> Any:
    """The solutions as a `UVCal`."""
    gains = {
        pol: PolarizationGains(part.gains, part.solved, part.antenna_chisq, part.chisq)
        for pol, part in solutions.items()
    }
    return build_uvcal(
        data,
        layout.antennas,
        gains,
        history=history,
        gain_scale=gain_scale,
        pol_convention=pol_convention,
    )
