"""Correct one tile: undo the coupling, divide by the gains, and model the non-redundancy."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, Snapshots
from hera_gencal.calibration.correcting import corrects_visibilities, hold_back
from hera_gencal.calibration.sky import solve_sky
from hera_gencal.geometry.core import core_of
from hera_gencal.instrument.removal import remove_across, without_terms
from hera_gencal.io.read.data.hands import read_hands
from hera_gencal.pipeline.apply.target import Target
from hera_gencal.pipeline.resources.budget import Tile
from hera_gencal.redcal.averaging import Antennas, calibrated_means, noise_weights

N_PROBES = 32  # groups by which a snapshot is judged; the shortest, which have the most baselines


class Excess(NamedTuple):
    """The modelled non-redundancy, block by block, and NaN where there is none.

    `values` is that of the corrected rows. `probes` is that of a few groups, and `level`
    (n_times, n_freqs) the rms of their visibilities.
    """

    values: ComplexArray
    probes: ComplexArray
    level: FloatArray


@dataclass(frozen=True, eq=False)
class Corrected:
    """`vis` and `nsamples` are (n_hands, n_written, n_times, n_freqs); `vis` still has `excess`."""

    vis: ComplexArray
    nsamples: FloatArray
    excess: Excess | None


def hands_of(tile: Tile) -> tuple[str, ...]:
    """A tile of a cross hand holds the other too, since reversing a baseline swaps them."""
    return tuple(dict.fromkeys([tile.pol, tile.pol[::-1]]))


def correct_tile(target: Target, tile: Tile, threads: int) -> Corrected:
    """The task for one tile."""
    rows, hands = target.rows, hands_of(tile)
    vis, nsamples = read_hands(target.data, rows.read, hands, tile.times, tile.channels)
    feeds = {feed: target.antennas(2 * feed, tile) for feed in set(tile.pol)}
    excess = None
    if len(hands) == 1:
        excess = _parallel_hand(target, tile, vis[0], nsamples[0], feeds[tile.pol[0]], threads)
    else:
        _cross_hands(target, tile, vis, nsamples, feeds)
    if target.form == "uncalibrated":
        feeds = {k: feed._replace(gains=np.ones_like(feed.gains)) for k, feed in feeds.items()}
    means, counts = zip(
        *(
            calibrated_means(rows.runs, vis[k], nsamples[k], feeds[first], feeds[second])
            for k, (first, second) in enumerate(map(tuple, hands))
        ),
        strict=True,
    )
    del vis, nsamples
    if len(hands) == 2:
        return Corrected(np.stack(means), np.stack(counts), None)
    if excess is not None:
        excess.values[counts[0][rows.corrected] == 0] = np.nan
    means[0].imag[np.equal(*rows.written.T)] = 0  # pyuvdata refuses even a rounding error there
    return Corrected(means[0][None], counts[0][None], excess)


def _parallel_hand(
    target: Target,
    tile: Tile,
    vis: ComplexArray,
    nsamples: FloatArray,
    feed: Antennas,
    threads: int,
) -> Excess | None:
    """Decouple `vis` in place, and model what unlike beams add to it."""
    rows, layout, beams = target.rows, target.job.layout, target.beams[tile.pol]
    corrects = corrects_visibilities(beams, target.job.settings.correct_beams)
    if not beams.needs_night and not corrects:
        return None
    _, times, channels = tile.where
    n, autos = layout.n_baselines, None
    if beams.needs_night:
        autos = np.abs(vis[n + rows.inner], dtype=float) * (feed.precision[rows.inner] > 0)
    weights = noise_weights(rows.runs, nsamples[:n], feed, feed)
    data = Snapshots(vis[:n], weights, target.job.freqs[channels], target.clock[times], autos)
    if beams.needs_night:
        without_terms(data, layout, beams, overwrite=True)
    if not corrects:
        return None
    gains, grid, bins = feed.gains[rows.inner], weights.shape[1:], target.bins
    if bins.size > 1:
        data, gains = bins.means(data, layout, gains, feed.precision[rows.inner] > 0, beams)
    arguments = data, layout, gains, beams.at_depth(bins.size)
    sky = solve_sky(*arguments, threads=threads, with_excess=target.all_baselines)
    groups = core_of(layout).groups
    sky.excess[sky.counts[groups] == 0] = np.nan
    probes = sky.excess[:N_PROBES].copy()
    hold_back(sky, layout, target.job.settings.correct_beams)
    values = sky.excess if sky.baseline_excess is None else sky.baseline_excess
    level = np.sqrt(np.mean(np.abs(sky.group_vis[groups[:N_PROBES]], dtype=float) ** 2, axis=0))
    excess = Excess(values[rows.modelled], probes, level)
    return Excess(*(bins.spread(part, grid) for part in excess)) if bins.size > 1 else excess


def _cross_hands(
    target: Target, tile: Tile, vis: ComplexArray, nsamples: FloatArray, feeds: dict[str, Antennas]
) -> None:
    """Take the terms out of both hands of `vis`, in place."""
    rows, layout = target.rows, target.job.layout
    instruments = [target.beams[2 * feed] for feed in tile.pol]
    if not any(each.needs_night for each in instruments):
        return
    n, (a, b) = layout.n_baselines, (feeds[feed] for feed in tile.pol)
    _, times, channels = tile.where
    autos = vis[0, n + rows.inner] * (a.precision * b.precision > 0)[rows.inner]
    axes = target.job.freqs[channels], target.clock[times], autos
    hands = [
        Snapshots(vis[k, :n], noise_weights(rows.runs, nsamples[k, :n], *ends), *axes)
        for k, ends in enumerate([(a, b), (b, a)])
    ]
    remove_across(hands, layout, instruments)
