"""Solve one file tile by tile: gains, then the gauge, then the sky."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, Snapshots
from hera_gencal.geometry.layout import Layout
from hera_gencal.io.write.products import effective_samples
from hera_gencal.pipeline.learn.screening import has_model
from hera_gencal.pipeline.learn.seeding import Beams, Screens
from hera_gencal.pipeline.reader import Reader, blank
from hera_gencal.pipeline.resources.budget import Tile
from hera_gencal.pipeline.resources.runners import Cluster, Progress, Runner, Threads
from hera_gencal.solver.apply.gains import GainSolution, solve_gains
from hera_gencal.solver.apply.gauge.gauge import TimeMean, fix_gauge, lean_on_redcal
from hera_gencal.solver.apply.gauge.smoothing import smooth_gains
from hera_gencal.solver.apply.sky import solve_sky
from hera_gencal.solver.seed.growth import sum_rows

Reference: TypeAlias = tuple[ComplexArray, BoolArray]  # gains, and where they are known


class Solution(NamedTuple):
    """One polarization. Every array's last two axes are (n_times, n_freqs).

    It begins with the fields of a `GainSolution`. `antenna_chisq` has a first axis of antennas.
    `held_out` has one of hidden baselines, and holds weight |data - prediction|^2, or NaN without
    data or prediction.
    """

    gains: ComplexArray
    solved: BoolArray
    converged: BoolArray
    redcal: ComplexArray
    modelled: BoolArray
    variance: FloatArray
    slope: FloatArray
    antenna_chisq: FloatArray
    chisq: FloatArray
    held_out: FloatArray

    @property
    def found(self) -> GainSolution:
        """The gains' part."""
        return GainSolution(*self[: len(GainSolution._fields)])

    def held_out_sums(self, layout: Layout, hidden: BoolArray) -> tuple[FloatArray, FloatArray]:
        """The sum and the count of `held_out` over each antenna's hidden baselines."""
        ends, known = (layout.ant1[hidden], layout.ant2[hidden]), ~np.isnan(self.held_out)
        sums, counts = (
            np.add(*(sum_rows(values, end, layout.n_antennas) for end in ends))
            for values in (np.where(known, self.held_out, 0), known.astype(np.float32))
        )
        return sums, counts


class Products(NamedTuple):
    """A tile's visibilities, which go straight to their files."""

    group_vis: ComplexArray
    nsamples: FloatArray
    model: ComplexArray | None


Sink: TypeAlias = Callable[[Tile, Products], None]


@dataclass(frozen=True, eq=False)
class _Work:
    """What the tiles of one pass share. `first` holds the gains if an earlier pass solved them."""

    reader: Reader
    screens: Screens
    beams: Beams
    first: Mapping[str, Solution] | None = None
    references: Mapping[str, Reference] | None = None
    gains_only: bool = False
    with_products: bool = False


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
        self._work = _Work(reader, screens, beams)
        budget, models = reader.budget, list(beams.values())
        self._runner: Runner
        if cluster is not None:
            self._runner = cluster
            self._tiles = budget.tiles(models, 1, cluster.width, cluster.threads)
        else:
            width = budget.width(threads, models, bool(reader.kept))
            self._runner = Threads(width)
            self._tiles = list(reader.kept) or budget.tiles(models, width, width, width)

    def gains(self, progress: Progress) -> dict[str, Solution]:
        """The gains from which the time or frequency gauge starts, without chi-squared."""
        return self._run(replace(self._work, gains_only=True), None, progress, "solving gains")

    def finish(
        self,
        progress: Progress,
        sink: Sink | None = None,
        first: Mapping[str, Solution] | None = None,
        night: Mapping[str, Reference] | None = None,
    ) -> dict[str, Solution]:
        """The final solution: in one pass, unless a gauge needs all the gains first.

        `first` is the result of `gains`, and `night` the time mean of a run of several files.
        """
        reader, beams = self._work.reader, self._work.beams
        job, data = reader.job, reader.observation
        gauged = [pol for pol in data.pols if has_model(beams[pol])]
        references = night
        if reader.reference is not None:
            given = reader.reference
            references = {pol: (given.gains[pol], ~given.flags[pol]) for pol in gauged}
        elif gauged and job.settings.gauge == "frequency":
            first = self.gains(progress)
            for pol in gauged:
                first[pol].gains[:] = smooth_gains(
                    first[pol].found, job.layout, beams[pol], job.freqs
                )
        elif gauged and job.settings.gauge == "time" and night is None:
            first = self.gains(progress)
            references = {pol: _time_mean(reader, first[pol]) for pol in gauged}
        work = replace(self._work, first=first, references=references, with_products=bool(sink))
        return self._run(work, sink, progress, "solving the sky" if first else "solving")

    def _run(
        self, work: _Work, sink: Sink | None, progress: Progress, stage: str
    ) -> dict[str, Solution]:
        data = work.reader.observation
        whole = {pol: _unsolved(work.reader, len(data.times), len(data.freqs)) for pol in data.pols}
        tiles = [
            tile
            for tile in self._tiles
            if work.screens[tile.pol].active.any() and work.reader.allowed[tile.where].any()
        ]
        progress(stage, 0)
        for k, (solution, products) in enumerate(self._runner.map(_solve_tile, work, tiles)):
            tile = tiles[k]
            for array, part in zip(whole[tile.pol], solution, strict=True):
                array[tile.where] = part
            if sink and products:
                sink(tile, products)
            progress(stage, (k + 1) / len(tiles))
        return whole


def _solve_tile(work: _Work, tile: Tile, threads: int) -> tuple[Solution, Products | None]:
    reader, screen, beams = work.reader, work.screens[tile.pol], work.beams[tile.pol]
    job, layout = reader.job, reader.job.layout
    data, hidden_weights = reader.tile(tile)
    screen.apply(data, layout)
    if work.first is not None:
        solution = Solution(*(array[tile.where].copy() for array in work.first[tile.pol]))
    else:
        start = reader.start(tile.pol, screen.firstcal, *map(np.array, tile[1:]))
        found = solve_gains(data, layout, start, beams, threads=threads)
        _drop_spared(found, screen.spared, data, layout, start, threads)
        if work.gains_only:
            found = found._replace(gains=lean_on_redcal(found, layout, beams, data.freqs))
        solution = _unsolved(reader, len(tile.times), len(tile.channels))
        solution = solution._replace(**found._asdict())
    if work.gains_only or not solution.solved.any():
        return solution, None

    gains = _gauged(work, tile, solution, data)
    blank(data.weights, layout, ~solution.solved)
    with_model = job.hidden is not None or (work.with_products and job.settings.write_model)
    sky = solve_sky(
        data,
        layout,
        gains,
        beams,
        solution.found,
        threads=threads,
        with_model=with_model,
    )
    solution = solution._replace(gains=gains, antenna_chisq=sky.antenna_chisq, chisq=sky.chisq)
    if sky.model is not None:
        blank(sky.model, layout, ~solution.solved, np.nan)
        if hidden_weights is not None:
            chisq = hidden_weights * np.abs(data.vis[job.hidden] - sky.model[job.hidden]) ** 2
            solution = solution._replace(held_out=np.where(hidden_weights > 0, chisq, np.nan))
    if not work.with_products:
        return solution, None
    nsamples = effective_samples(data, layout, gains, sky.group_variance)
    return solution, Products(sky.group_vis, nsamples, sky.model)


def _drop_spared(
    found: GainSolution,
    spared: BoolArray,
    data: Snapshots,
    layout: Layout,
    start: ComplexArray,
    threads: int,
) -> None:
    """Solve the snapshots that kept redcal again, without its outliers. Changes `found` and `data`.

    Redcal's gain for such an antenna can be wrong by a large factor, and bends the others.
    """
    again = ~found.modelled & found.solved[spared].any(axis=0)
    if again.any():
        blank(data.weights, layout, spared[:, None, None] & again)
        plain = solve_gains(data, layout, start, threads=threads)
        for array, other in zip(found, plain, strict=True):
            array[..., again] = other[..., again]


def _gauged(work: _Work, tile: Tile, solution: Solution, data: Snapshots) -> ComplexArray:
    job, beams = work.reader.job, work.beams[tile.pol]
    if work.references is None or not has_model(beams):
        return solution.gains
    _, times, channels = tile.where
    reference, known = (
        array[:, times if array.shape[1] > 1 else slice(None), channels]
        for array in work.references[tile.pol]
    )
    gains, solved = solution.gains, solution.solved & solution.modelled
    return fix_gauge(gains, solved, reference, known, job.layout, beams, data.freqs)


def _time_mean(reader: Reader, solution: Solution) -> Reference:
    mean = TimeMean(reader.job.layout, reader.job.freqs)
    mean.add(solution.found)
    return mean.reference()


def _unsolved(reader: Reader, n_times: int, n_freqs: int) -> Solution:
    hidden = reader.job.hidden
    shape = (reader.job.layout.n_antennas, n_times, n_freqs)
    return Solution(
        *GainSolution.unsolved(shape, complex),
        antenna_chisq=np.zeros(shape, np.float32),
        chisq=np.zeros(shape[1:]),
        held_out=np.full((0 if hidden is None else hidden.sum(), *shape[1:]), np.nan, np.float32),
    )
