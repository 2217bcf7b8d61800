"""Solve one file: each tile's snapshots, then the band as a whole, then the gauge."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.calibration.binned import solve_binned
from hera_gencal.calibration.correcting import corrects_visibilities, hold_back
from hera_gencal.calibration.gains import GainSolution
from hera_gencal.calibration.sky import SkySolution, solve_sky
from hera_gencal.gains.correction import gauged, settle
from hera_gencal.gains.gauge.smoothing import smooth_gains
from hera_gencal.gains.gauge.time_mean import TimeMean, at_each_time
from hera_gencal.instrument.removal import without_terms
from hera_gencal.io.write.products import ModelWriter
from hera_gencal.pipeline.driver import Driver
from hera_gencal.pipeline.learn.seeding import Beams, Screens
from hera_gencal.pipeline.means import group_means
from hera_gencal.pipeline.reader import Reader, blank
from hera_gencal.pipeline.resources.budget import Tile
from hera_gencal.pipeline.tonight import for_file

Reference: TypeAlias = tuple[ComplexArray, BoolArray]  # gains, and where they are known

SKY_ARRAYS = ("group_vis", "counts", "excess", "chisq", "antenna_chisq")


class Solution(NamedTuple):
    """One polarization. Every array's last two axes are (n_times, n_freqs).

    It begins with the fields of a `GainSolution`, and goes on with some of a `SkySolution`.
    `nsamples` are the effective ones of `group_vis`.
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
    nsamples: FloatArray
    held_out: FloatArray

    @property
    def found(self) -> GainSolution:
        """The gains' part."""
        return GainSolution(*self[: len(GainSolution._fields)])

    @property
    def filled(self) -> BoolArray:
        """The snapshots whose own solve with the beams failed, and whose neighbours serve."""
        return self.solved.any(axis=0) & ~self.modelled


@dataclass(frozen=True, eq=False)
class _Work:
    """What the tiles of one pass share. The model's pass also has the `final` gains."""

    reader: Reader
    screens: Screens
    beams: Beams
    final: Mapping[str, GainSolution] | None = None


class FileSolver:
    """The passes over one file: `solve`, then `gauged`, then `predict` if the model is wanted."""

    def __init__(self, reader: Reader, screens: Screens, beams: Beams, driver: Driver) -> None:
        found = {k: for_file(reader, k, screens[k], beams[k], driver.threads) for k in screens}
        beams = {pol: tonight.instrument for pol, tonight in found.items()}
        reader.warnings = {pol: tonight.warnings for pol, tonight in found.items()}
        self._work = _Work(reader, screens, beams)
        self.reader, self.driver = reader, driver
        tiling = driver.tiling(reader.budget, list(beams.values()), list(reader.kept))
        self._tiling = tiling.only(
            lambda tile: screens[tile.pol].active.any() and reader.allowed[tile.where].any()
        )

    def solve(self) -> dict[str, Solution]:
        """All but the gauge, from one read of the data."""
        return {pol: self._solve(pol) for pol in self.reader.observation.pols}

    def _solve(self, pol: str) -> Solution:
        job, data, beams = self.reader.job, self.reader.observation, self._work.beams[pol]
        grid = len(data.times), len(data.freqs)
        found = GainSolution.unsolved((job.layout.n_antennas, *grid), complex)
        sky = SkySolution.empty(job.layout, grid, data.dtype)
        nsamples = np.zeros_like(sky.counts)
        own = self._tiling.only(lambda tile: tile.pol == pol)
        for tile, parts in self.driver.each_tile(f"solving {pol}", _solve_tile, self._work, own):
            for array, part in zip([*_arrays(found, sky), nsamples], parts, strict=True):
                array[tile.where] = part
        if beams.has_model:
            wary = job.settings.gauge in ("time", "frequency")
            means = sky if corrects_visibilities(beams, job.settings.correct_beams) else None
            found = settle(found, means, job.layout, beams, job.freqs, wary=wary)
        n_hidden = 0 if job.hidden is None else job.hidden.sum()
        held_out = np.full((n_hidden, *grid), np.nan, np.float32)
        quality = sky.chisq, sky.antenna_chisq, nsamples, held_out
        return Solution(*found, sky.group_vis, sky.counts, *quality)

    def gauged(
        self, solutions: Mapping[str, Solution], night: Mapping[str, Reference] | None = None
    ) -> dict[str, Solution]:
        """The final solutions. `night` is the gains' mean over a run of several files."""
        final = dict(solutions)
        for pol, solution in solutions.items():
            if self._work.beams[pol].has_model and solution.solved.any():
                final[pol] = solution._replace(gains=self._gauged(pol, solution.found, night))
        return final

    def predict(self, solutions: Mapping[str, Solution], out: ModelWriter | None = None) -> None:
        """Read the data again, fill in each `held_out`, and write the model of every baseline."""
        work = replace(self._work, final={pol: each.found for pol, each in solutions.items()})
        models = self.driver.each_tile("predicting every baseline", _model_tile, work, self._tiling)
        for tile, (model, held_out) in models:
            solutions[tile.pol].held_out[tile.where] = held_out
            if out is not None:
                out.write(*tile, model)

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
            reference = at_each_time(*night[pol], found, layout)
        else:
            mean = TimeMean(layout, freqs)
            mean.add(found)
            reference = at_each_time(*mean.reference(), found, layout)
        return gauged(found, reference, layout, beams, freqs)


def _solve_tile(work: _Work, tile: Tile, threads: int) -> list[ComplexArray]:
    reader, screen, beams = work.reader, work.screens[tile.pol], work.beams[tile.pol]
    layout, data = reader.job.layout, reader.tile(tile).data
    screen.apply(data, layout)
    start = reader.start(tile.pol, screen.firstcal, *map(np.array, tile[1:]))
    data = without_terms(data, layout, beams, overwrite=not reader.kept)
    found, sky = solve_binned(data, layout, start, beams, reader.budget.bins, threads)
    hold_back(sky, layout, reader.job.settings.correct_beams)
    _, nsamples = group_means(reader.observation, tile, data, layout, found.redcal, found.solved)
    return [*_arrays(found, sky), nsamples]


def _model_tile(work: _Work, tile: Tile, threads: int) -> tuple[ComplexArray, FloatArray]:
    """The model of every baseline under the final gains, and its misfit on the hidden ones."""
    assert work.final is not None
    job, beams = work.reader.job, work.beams[tile.pol]
    found = GainSolution(*(array[tile.where] for array in work.final[tile.pol]))
    raw, hidden_weights = work.reader.tile(tile)
    blank(raw.weights, job.layout, ~found.solved)
    data = without_terms(raw, job.layout, beams)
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
