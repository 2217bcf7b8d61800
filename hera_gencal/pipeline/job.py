"""What all the files of a run share, from their headers alone."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray, IntArray
from hera_gencal.errors import GencalError
from hera_gencal.geometry.groups import build_layout, left_out
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import BeamSolution
from hera_gencal.io.guard import existing
from hera_gencal.io.read import exclusions as excluding
from hera_gencal.io.read.data.visibilities import Observation, open_visibilities
from hera_gencal.io.write.calibration import calfits_obstacle
from hera_gencal.pipeline.provenance import warn_if_corrected
from hera_gencal.pipeline.resources.footprint import check_header_fits
from hera_gencal.pipeline.resources.runners import Runner, Threads
from hera_gencal.pipeline.stored import SAME_CHANNEL, stored_beams
from hera_gencal.settings import Settings
from hera_gencal.terms.beams.cost import FitOptions, check_memory

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Input:
    """One file, or one that is open already, with its seeds and its gauge references.

    `obstacle` says why calfits cannot hold its gains, and `start` is its first time (JD).
    """

    data: Path | Observation
    name: str
    start: float
    obstacle: str | None
    seeds: tuple[Any, ...]
    references: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Job:
    """The settings and axes of a run. `layout` covers the antennas of every file.

    `stored` holds the beams of `--beams`. No stage of the fit sees the baselines in `hidden`.
    `cut` has the same antennas, and the groups that the cuts on length keep out of `layout`.
    """

    settings: Settings
    layout: Layout
    freqs: FloatArray
    pols: tuple[str, ...]
    diameter: float | None
    exclusions: excluding.Exclusions
    stored: BeamSolution | None
    hidden: BoolArray | None = None
    cut: Layout | None = None

    @property
    def may_need_night(self) -> bool:
        """Whether a term is taken out of the raw data, or may come to be."""
        return any(asked != "off" for asked in self.settings.switches.values())


@dataclass(frozen=True, eq=False)
class _Header:
    name: str
    antennas: IntArray
    positions: FloatArray
    pairs: IntArray
    freqs: FloatArray
    pols: tuple[str, ...]
    diameter: float | None
    start: float
    obstacle: str | None


def open_data(data: Any, settings: Settings) -> Observation:
    """`data`, a path or a `UVData`, as an `Observation` if it is not one yet."""
    if isinstance(data, Observation):
        return data
    if isinstance(data, str | PathLike):
        check_header_fits(existing(data, directory_ok=True), settings.memory_bytes)
    return open_visibilities(
        data, upsample=settings.upsample, downsample=settings.downsample, pols=settings.pols
    )


def survey(
    sources: Sequence[Any], settings: Settings, runner: Runner | None = None
) -> tuple[Job, list[Input]]:
    """Check that the files belong together and that the job is possible. Keeps their order.

    A lone source may be anything that `open_data` takes, and stays open.
    """
    if len(sources) == 1:
        sources, runner = [open_data(sources[0], settings)], None
    for message in settings.idle():
        logger.warning("%s", message)
    named, exclusions = _read_exclusions(settings)
    seeds, references = _assign(settings.cal, sources), _assign(settings.gauge_reference, sources)
    inputs: list[Input] = []
    array = _Array(settings.bl_error_tol)
    for k, header in enumerate((runner or Threads(1)).map(_read_header, settings, sources)):
        array.add(header)
        facts = header.name, header.start, header.obstacle
        inputs.append(Input(sources[k], *facts, seeds[k], references[k]))
    first, pols = array.first, tuple(sorted(array.pols))
    if settings.flag_nchan_low + settings.flag_nchan_high >= len(first.freqs):
        raise GencalError(
            f"--flag_nchan_low and --flag_nchan_high leave none of the {len(first.freqs)} channels"
        )
    if absent := sorted({number for number, _ in named.antennas} - array.positions.keys()):
        logger.warning("--ex_ants names antennas that have no data: %s", absent)
    layout, cut = _layouts(array, settings)
    stored = None
    if settings.beams is None:
        check_memory(layout, fit_options(settings, settings.memory_bytes))
    else:
        stored = stored_beams(settings, layout, pols, first.freqs)
    diameter = settings.diameter or first.diameter
    return Job(settings, layout, first.freqs, pols, diameter, exclusions, stored, cut=cut), inputs


def fit_options(settings: Settings, memory: int) -> FitOptions:
    """The settings that the beam fit reads, with `memory` bytes to use."""
    asked = settings.model, settings.order, settings.solver
    return FitOptions(*asked, settings.n_threads, memory, settings.switches, settings.effort)


class _Array:
    """The antennas, baselines and polarizations of the files seen so far."""

    first: _Header

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.positions: dict[int, FloatArray] = {}
        self.pols: set[str] = set()
        self.pairs: IntArray = np.zeros((0, 2), int)

    def add(self, header: _Header) -> None:
        if not self.positions:
            self.first, self.pairs = header, header.pairs
        first = self.first
        apart = f"{header.name} cannot share a run with {first.name}"
        if header.freqs.shape != first.freqs.shape or (
            np.abs(header.freqs - first.freqs).max() > SAME_CHANNEL
        ):
            raise GencalError(f"{apart}: their frequencies differ")
        for number, place in zip(header.antennas.tolist(), header.positions, strict=True):
            moved = np.linalg.norm(self.positions.setdefault(number, place) - place)
            if moved > self.tolerance:
                raise GencalError(f"{apart}: antenna {number} has moved by {moved:.1f} m")
        if not np.array_equal(header.pairs, self.pairs):
            self.pairs = np.unique(np.vstack([self.pairs, header.pairs]), axis=0)
        self.pols.update(header.pols)


def _layouts(array: _Array, settings: Settings) -> tuple[Layout, Layout | None]:
    """The baselines to solve, and those that the cuts on length leave out, if any."""
    geometry = list(array.positions), list(array.positions.values()), array.pairs
    whole = build_layout(*geometry, bl_error_tol=settings.bl_error_tol)
    if settings.min_bl_cut is None and settings.max_bl_cut is None:
        return whole, None
    layout = build_layout(
        *geometry,
        bl_error_tol=settings.bl_error_tol,
        min_bl_cut=settings.min_bl_cut,
        max_bl_cut=settings.max_bl_cut,
    )
    cut = left_out(whole, layout)
    return layout, cut if cut.n_baselines else None


def _read_header(settings: Settings, source: Path | Observation, _: int) -> _Header:
    data = open_data(source, settings)
    warn_if_corrected(data, settings)
    axes = data.antennas, data.positions, data.pairs, data.freqs, data.pols
    return _Header(data.name, *axes, data.diameter, data.times[0], calfits_obstacle(data))


def _assign(cals: tuple[Any, ...], sources: Sequence[Path | Observation]) -> list[tuple[Any, ...]]:
    """Each file's solutions: those named after it, or else the one in its place, or else all."""
    if len(sources) == 1 or len(cals) <= 1:
        return [cals] * len(sources)
    stems = [source.stem + "." for source in sources if isinstance(source, Path)]
    named = [tuple(cal for cal in cals if cal.name.startswith(stem)) for stem in stems]
    if all(named):
        if unused := sorted(set(cals).difference(*named)):
            logger.warning("no input is named like %s: not used", ", ".join(map(str, unused)))
        return named
    return [(cal,) for cal in cals] if len(cals) == len(sources) else [cals] * len(sources)


def _read_exclusions(settings: Settings) -> tuple[excluding.Exclusions, excluding.Exclusions]:
    """What `--ex_ants` names outright, and everything that is excluded."""
    found, words = excluding.read_metrics(settings.metrics_files), []
    for entry in settings.ex_ants:
        if isinstance(entry, Path):
            found |= excluding.read_antenna_list(entry)
        else:
            words.append(str(entry))
    named = excluding.parse_antennas(" ".join(words), "--ex_ants")
    if settings.a_priori_ex_ants_yaml:
        found |= excluding.read_a_priori(settings.a_priori_ex_ants_yaml)
    return named, found | named
