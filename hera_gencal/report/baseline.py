"""Redcal's side of the comparison: how its gains fit, and how it predicts hidden baselines."""

from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, Snapshots
from hera_gencal.calibration.gains import solve_gains
from hera_gencal.calibration.sky import solve_sky
from hera_gencal.geometry.layout import Layout
from hera_gencal.io.read.seed import Seed
from hera_gencal.pipeline.reader import Reader, blank
from hera_gencal.pipeline.resources.runners import Progress
from hera_gencal.pipeline.single import Solved
from hera_gencal.report.short_groups import GroupMeans, redcal_means

TILES_OF_ROOM = 4  # a tile, its copies and its models


@dataclass(frozen=True, eq=False)
class RedcalFit:
    """`chisq`, `antenna_chisq` and `held_out` as in the pipeline's `Solution`, and its `means`."""

    chisq: FloatArray
    antenna_chisq: FloatArray
    held_out: FloatArray
    means: GroupMeans | None = None


def judge_redcal(
    reader: Reader,
    seeds: tuple[Seed, Seed],
    solutions: tuple[Solved, Solved],
    hidden: BoolArray,
    progress: Progress,
) -> dict[str, RedcalFit]:
    """Score the first of redcal's `seeds` as it stands; refit the second without the `hidden`.

    `solutions` are ours, with and without them. Redcal gets our antennas, less any that it flags.
    """
    (redcal, start), (ours, trial) = seeds, solutions
    layout, threads = ours.layout, reader.job.settings.n_threads
    fits = {
        pol: RedcalFit(
            np.zeros_like(part.chisq),
            np.zeros_like(part.antenna_chisq),
            np.full_like(trial.pols[pol].held_out, np.nan),
            GroupMeans.empty(layout, part.chisq.shape),
        )
        for pol, part in ours.pols.items()
    }
    tiles = reader.budget.tiles([None], TILES_OF_ROOM, 1, threads)
    for k, tile in enumerate(tiles):
        progress("scoring redcal", k / len(tiles))
        fit, where, blind = fits[tile.pol], tile.where, trial.pols[tile.pol]
        gains, flags = redcal.gains[tile.pol][where], redcal.flags[tile.pol][where]
        data = reader.tile(tile).data
        unseen = Snapshots(data.vis, data.weights.copy(), data.freqs)
        own = ours.pols[tile.pol]
        live = own.solved[where] & ~flags
        blank(data.weights, layout, ~live)
        sky = solve_sky(data, layout, gains, threads=threads)
        fit.chisq[where], fit.antenna_chisq[where] = sky.chisq, sky.antenna_chisq
        means = redcal_means(sky, data.weights, layout, gains, own.gains[where], live)
        for whole, part in zip(fit.means or (), means, strict=True):
            whole[where] = part
        if hidden.any():
            blank(unseen.weights, layout, start.flags[tile.pol][where] | ~blind.solved[where])
            starts = [start.gains[tile.pol][where], blind.gains[where]]
            fit.held_out[where] = predict_hidden(unseen, layout, hidden, starts, threads)
    return fits


def predict_hidden(
    data: Snapshots, layout: Layout, hidden: BoolArray, starts: list[ComplexArray], threads: int = 1
) -> FloatArray:
    """Redcal's chi-squared on each `hidden` sample, or NaN. Zeroes their weights in `data`.

    Each snapshot keeps the start that fits the other baselines best, so that redcal never loses by
    a poor seed. Of a start that saw the hidden ones, only its choice among local minima survives.
    """
    weights = data.weights[hidden]
    data.weights[hidden] = 0
    held_out = np.full(weights.shape, np.nan, np.float32)
    lowest = np.full(weights.shape[1:], np.inf)
    for start in starts:
        found = solve_gains(data, layout, start, threads=threads)
        blank(data.weights, layout, ~found.solved)
        sky = solve_sky(data, layout, found.gains, threads=threads, with_model=True)
        assert sky.model is not None
        blank(sky.model, layout, ~found.solved, np.nan)
        chisq = weights * np.abs(data.vis[hidden] - sky.model[hidden]) ** 2
        better = (sky.chisq < lowest) & found.solved.any(axis=0)
        held_out[:, better] = np.where(weights > 0, chisq, np.nan)[:, better]
        lowest[better] = sky.chisq[better]
    return held_out
