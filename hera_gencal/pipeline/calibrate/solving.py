"""Solve one file: each tile's snapshots, then the band as a whole, then the gauge."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.calibration.binned import solve_binned
from hera_gencal.calibration.correcting import corrects_visibilities
from hera_gencal.calibration.gains import GainSolution
from hera_gencal.calibration.sky import SkySolution, solve_sky
from hera_gencal.gains.correction import gauged, settle
from hera_gencal.gains.gauge.gauge import TimeMean
from hera_gencal.gains.gauge.smoothing import smooth_gains
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.removal import decoupled
from hera_gencal.pipeline.learn.seeding import Beams, Screens
from hera_gencal.pipeline.reader import Reader, blank
from hera_gencal.pipeline.resources.budget import Tile
from hera_gencal.pipeline.resources.runners import Cluster, Progress, Runner, Threads
from hera_gencal.redcal.seed.growth import sum_rows

Reference: TypeAlias = tuple[ComplexArray, BoolArray]  # gains, and where they are known
Sink: TypeAlias = Callable[[Tile, ComplexArray], None]  # takes a tile's model of every baseline

SKY_ARRAYS = ("group_vis", "counts", "excess", "chisq", "antenna_chisq")


class Solution(NamedTuple):
    """One polarization. Every array's last two axes are (n_times, n_freqs).

    It begins with the fields of a `GainSolution`, and goes on with some of a `SkySolution`.
    `held_out` has a first axis of hidden baselines, and holds weight |data - prediction|^2, or NaN
    without data or prediction.
    """

    gains: ComplexArray
    solved: BoolArray
    converged: BoolArray
    redcal: ComplexArray
    modelled: BoolArray
    variance: FloatArray
    slope: FloatArray
    group_vis: ComplexArray
    counts: FloatArray
    chisq: FloatArray
    antenna_chisq: FloatArray
    held_out: FloatArray

    @property
    def found(self) -> GainSolution:
        """The gains' part."""
        return GainSolution(*self[: len(GainSolution._fields)])

    @property
    def filled(self) -> BoolArray:
        """The snapshots whose own solve with the beams failed, and whose neighbours serve."""
        return self.solved.any(axis=0) & ~self.modelled

    def held_out_sums(self, layout: Layout, hidden: BoolArray) -> tuple[FloatArray, FloatArray]:
        """The sum and the count of `held_out` over each antenna's hidden baselines."""
        ends, known = (layout.ant1[hidden], layout.ant2[hidden]), ~np.isnan(self.held_out)
        sums, counts = (
            np.add(*(sum_rows(values, end, layout.n_antennas) for end in ends))
            for values in (np.where(known, self.held_out, 0), known.astype(np.float32))
        )
        return sums, counts


@dataclass(frozen=True, eq=False)
class _Work:
    """What the tiles of one pass share. The model's pass also has the `final` gains."""

    reader: Reader
    screens: Screens
    beams: Beams
    final: Mapping[str, GainSolution] | None = None


class FileSolver:
    """Runs the passes over one file, on `threads` of this process or on a cluster."""

    def __init__(
        self,
        reader: Reader,
        screens: Screens,
        beams: Beams,
        threads: int,
        cluster: Cluster | None = None,
    ) -> None:
        beams = {pol: screen.instrument(beams[pol]) for pol, screen in screens.items()}
        self._work = _Work(reader, screens, beams)
        budget, models = reader.budget, list(beams.values())
        self._runner: Runner
        if cluster is not None:
            self._runner = cluster
            tiles = budget.tiles(models, 1, cluster.width, cluster.threads)
        else:
            width = budget.width(threads, models, bool(reader.kept))
            self._runner = Threads(width)
            tiles = list(reader.kept) or budget.tiles(models, width, width, width)
        self._tiles = [
            t for t in tiles if screens[t.pol].active.any() and reader.allowed[t.where].any()
        ]

    def solve(self, progress: Progress) -> dict[str, Solution]:
        """All but the gauge, from one read of the data."""
        reader, beams = self._work.reader, self._work.beams
        job, data, solutions, done = reader.job, reader.observation, {}, 0
        grid, n_hidden = (
            (len(data.times), len(data.freqs)),
            0 if job.hidden is None else job.hidden.sum(),
        )
        progress("solving", 0)
        for pol in data.pols:
            found = GainSolution.unsolved((job.layout.n_antennas, *grid), complex)
            sky = SkySolution.empty(job.layout, grid, data.dtype)
            tiles = [tile for tile in self._tiles if tile.pol == pol]
            for tile, parts in zip(
                tiles, self._runner.map(_solve_tile, self._work, tiles), strict=True
            ):
                for array, part in zip(_arrays(found, sky), parts, strict=True):
                    array[tile.where] = part
                progress("solving", (done := done + 1) / len(self._tiles))
            if beams[pol].has_model:
                wary = job.settings.gauge in ("time", "frequency")
                corrects = corrects_visibilities(beams[pol], job.settings.correct_beams)
                means = sky if corrects else None
                found = settle(found, means, job.layout, beams[pol], job.freqs, wary=wary)
            held_out = np.full((n_hidden, *grid), np.nan, np.float32)
            solutions[pol] = Solution(
                *found, sky.group_vis, sky.counts, sky.chisq, sky.antenna_chisq, held_out
            )
        return solutions

    def finish(
        self,
        progress: Progress,
        sink: Sink | None = None,
        first: Mapping[str, Solution] | None = None,
        night: Mapping[str, Reference] | None = None,
    ) -> dict[str, Solution]:
        """The final solution. A `sink` and hidden baselines need the model, and a second read.

        `first` is the result of `solve`, and `night` the time mean of a run of several files.
        """
        solutions = dict(first or self.solve(progress))
        for pol, solution in solutions.items():
            if self._work.beams[pol].has_model and solution.solved.any():
                solutions[pol] = solution._replace(gains=self._gauged(pol, solution.found, night))
        if sink is None and self._work.reader.job.hidden is None:
            return solutions
        work = replace(self._work, final={pol: each.found for pol, each in solutions.items()})
        for k, (model, held_out) in enumerate(self._runner.map(_model_tile, work, self._tiles)):
            tile = self._tiles[k]
            solutions[tile.pol].held_out[tile.where] = held_out
            if sink is not None:
                sink(tile, model)
            progress("predicting every baseline", (k + 1) / len(self._tiles))
        return solutions

    def _gauged(
        self, pol: str, found: GainSolution, night: Mapping[str, Reference] | None
    ) -> ComplexArray:
        reader, beams = self._work.reader, self._work.beams[pol]
        layout, freqs, gauge = reader.job.layout, reader.job.freqs, reader.job.settings.gauge
        if gauge == "none":
            return found.gains
        if gauge == "frequency":
            return smooth_gains(found, layout, beams, freqs)
        if reader.reference is not None:
            reference = reader.reference.gains[pol], ~reader.reference.flags[pol]
        elif night is not None:
            reference = night[pol]
        else:
            mean = TimeMean(layout, freqs)
            mean.add(found)
            reference = mean.reference()
        return gauged(found, reference, layout, beams, freqs)


def _solve_tile(work: _Work, tile: Tile, threads: int) -> list[ComplexArray]:
    reader, screen, beams = work.reader, work.screens[tile.pol], work.beams[tile.pol]
    layout, data = reader.job.layout, reader.tile(tile).data
    screen.apply(data, layout)
    start = reader.start(tile.pol, screen.firstcal, *map(np.array, tile[1:]))
    data = decoupled(data, layout, beams, overwrite=not reader.kept)
    return _arrays(*solve_binned(data, layout, start, beams, reader.budget.bins, threads))


def _model_tile(work: _Work, tile: Tile, threads: int) -> tuple[ComplexArray, FloatArray]:
    """The model of every baseline under the final gains, and its misfit on the hidden ones."""
    assert work.final is not None
    job, beams = work.reader.job, work.beams[tile.pol]
    found = GainSolution(*(array[tile.where] for array in work.final[tile.pol]))
    raw, hidden_weights = work.reader.tile(tile)
    blank(raw.weights, job.layout, ~found.solved)
    data = decoupled(raw, job.layout, beams)
    arguments = job.layout, found.gains, beams, found.slope
    model = solve_sky(data, *arguments, threads=threads, with_model=True).model
    assert model is not None
    if data is not raw:
        model += raw.vis - data.vis
    blank(model, job.layout, ~found.solved, np.nan)
    if hidden_weights is None:
        return model, np.zeros((0, *model.shape[1:]))
    chisq = hidden_weights * np.abs(raw.vis[job.hidden] - model[job.hidden]) ** 2
    return model, np.where(hidden_weights > 0, chisq, np.nan)


def _arrays(found: GainSolution, sky: SkySolution) -> list[ComplexArray]:
    return [*found, *(getattr(sky, name) for name in SKY_ARRAYS)]
