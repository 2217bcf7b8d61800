"""Solve every snapshot's gains, or its sky, with the beams held fixed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, IntArray, Snapshots
from hera_gencal.beams import PolarizationBeams
from hera_gencal.geometry.layout import Layout
from hera_gencal.models.fit import BeamFit
from hera_gencal.solver.block import Block, gather_block
from hera_gencal.solver.descent import CLOSER, EXACT, Descent, solve_redcal
from hera_gencal.solver.lanes import LANES, unpack
from hera_gencal.solver.parallel import thread_map, useful_threads
from hera_gencal.solver.quality import group_visibilities, reduced_chisq
from hera_gencal.solver.sky_step import group_means
from hera_gencal.solver.snapshot import Solved, solve_with_beams
from hera_gencal.solver.spectra import Means

BLOCK = LANES
MAX_DEPARTURE = 0.9  # from redcal's gains, as a fraction, beyond which they are kept
MAX_BLOCK_WIDTH = 0.06  # of the frequency; a block has the beams of its middle channel


@dataclass(frozen=True, eq=False)
class GainSolution:
    """`gains` and `solved` are (n_antennas, n_times, n_freqs); unsolved gains are 1.

    `converged` and `iterations` are (n_times, n_freqs). `redcal` holds the gains that identical
    beams would give.
    """

    gains: ComplexArray
    solved: BoolArray
    converged: BoolArray
    iterations: IntArray
    redcal: ComplexArray


@dataclass(frozen=True, eq=False)
class SkySolution:
    """The last two axes of each array are time and frequency.

    `group_vis` is calibrated, and its `group_variance` is infinite where a group has no data.
    `chisq` and `antenna_chisq` are per degree of freedom, and 0 where there is none. `model` has
    every baseline, gains included, and is NaN where it cannot be predicted.
    """

    group_vis: ComplexArray
    group_variance: FloatArray
    chisq: FloatArray
    antenna_chisq: FloatArray
    model: ComplexArray | None


def solve_gains(
    data: Snapshots,
    layout: Layout,
    start: ComplexArray,
    beams: PolarizationBeams | None = None,
    *,
    threads: int = 1,
) -> GainSolution:
    """The gains under `beams`, or redcal's without, with the standard degeneracies of `start`."""
    shape = (layout.n_antennas, *data.vis.shape[1:])
    gains, solved = np.ones(shape, data.vis.dtype), np.zeros(shape, bool)
    redcal = gains.copy()
    converged, iterations = np.zeros(shape[1:], bool), np.zeros(shape[1:], int)

    def solve(block: Block, fit: BeamFit | None, time: int, channels: slice) -> None:
        first = solve_redcal(block, EXACT if fit is None else CLOSER)
        plain = relative = block.without_degeneracies(first.state.gains)
        done, steps = first.converged, first.iterations
        if fit is not None:
            freq = float(data.freqs[channels].mean())
            found = solve_with_beams(block, Means.of(first.state), fit, freq)
            relative = block.without_degeneracies(found.descent.state.gains)
            kept = found.suits(first.state) & (np.abs(relative / plain - 1) < MAX_DEPARTURE).all(0)
            relative, steps = np.where(kept, relative, plain), found.descent.iterations
            done = np.where(kept, found.descent.converged, done)
        n = channels.stop - channels.start
        good = block.live & np.isfinite(relative).all(axis=0)
        gains[:, time, channels] = np.where(good, block.base * relative, 1)[:, :n]
        redcal[:, time, channels] = np.where(good, block.base * plain, 1)[:, :n]
        solved[:, time, channels] = good[:, :n]
        converged[time, channels] = done[:n]
        iterations[time, channels] = steps[:n]

    _each_block(solve, data, layout, start, beams, threads)
    return GainSolution(gains, solved, converged, iterations, redcal)


def solve_sky(
    data: Snapshots,
    layout: Layout,
    gains: ComplexArray,
    beams: PolarizationBeams | None = None,
    *,
    threads: int = 1,
    with_model: bool = False,
) -> SkySolution:
    """The sky and the quality of the fit, for given `gains`."""
    grid, real = data.vis.shape[1:], data.vis.real.dtype
    vis = np.zeros((layout.n_groups, *grid), data.vis.dtype)
    variance = np.full(vis.shape, np.inf, real)
    chisq, antenna_chisq = np.zeros(grid), np.zeros((layout.n_antennas, *grid), real)
    model = np.full(data.vis.shape, np.nan, data.vis.dtype) if with_model else None

    def solve(block: Block, fit: BeamFit | None, time: int, channels: slice) -> None:
        state = group_means(block, block.unit_gains())
        options = [(Solved(Descent(state, block.used, np.zeros(LANES, int))), block.used)]
        if fit is not None:
            freq = float(data.freqs[channels].mean())
            found = solve_with_beams(block, Means.of(state), fit, freq, slope_only=True)
            suited = found.suits(state)
            options = [(options[0][0], block.used & ~suited), (found, block.used & suited)]
        for solved, mask in options:
            if not mask.any():
                continue
            lanes = np.flatnonzero(mask)
            where = channels.start + lanes
            total, by_antenna = reduced_chisq(block, solved)
            chisq[time, where], antenna_chisq[:, time, where] = total[lanes], by_antenna[:, lanes]
            means, spread = group_visibilities(block, solved)
            vis[:, time, where] = (means / block.scale)[:, lanes]
            variance[:, time, where] = (spread / block.scale**2)[:, lanes]
            if model is not None:
                model[:, time, where] = _raw_model(block, solved, np.isfinite(spread))[:, lanes]

    _each_block(solve, data, layout, gains, beams, threads)
    return SkySolution(vis, variance, chisq, antenna_chisq, model)


def _raw_model(block: Block, solved: Solved, known_groups: BoolArray) -> ComplexArray:
    state, layout = solved.descent.state, block.layout
    gains = np.where(
        block.live, block.base * unpack(state.sloped_gains) / np.sqrt(block.scale), np.nan
    )
    model = unpack(state.vis - state.residual) * gains[layout.ant1] * gains[layout.ant2].conj()
    return np.where(known_groups[layout.group], model, np.nan)


def _each_block(
    solve: Callable[[Block, BeamFit | None, int, slice], None],
    data: Snapshots,
    layout: Layout,
    gains: ComplexArray,
    beams: PolarizationBeams | None,
    threads: int,
) -> None:
    """Call `solve` on every block that has data."""
    data = Snapshots(np.ascontiguousarray(data.vis), np.ascontiguousarray(data.weights), data.freqs)
    gains = np.broadcast_to(gains, (layout.n_antennas, *data.vis.shape[1:]))
    spans = list(channel_blocks(data.freqs, layout, beams))

    def task(item: tuple[int, tuple[slice, BeamFit | None]]) -> None:
        time, (span, fit) = item
        channels = np.arange(span.start, span.stop)
        block = gather_block(data, layout, gains, np.full(len(channels), time), channels)
        if block.used.any():
            solve(block, fit, time, span)

    items = [(t, span) for span in spans for t in range(data.vis.shape[1])]
    thread_map(task, items, useful_threads(layout, threads))


def channel_blocks(
    freqs: FloatArray, layout: Layout, beams: PolarizationBeams | None
) -> Iterator[tuple[slice, BeamFit | None]]:
    """Runs of channels that share their beams, and the fit for the layout's antennas in each."""
    fits: list[BeamFit | None] = [None]
    band = np.zeros(len(freqs), int)
    if beams is not None:
        rows, band = beams.rows(layout.antennas), beams.band_index(freqs)
        placed = {label: fit.for_antennas(rows) for label, fit in beams.fits.items()}
        fits = [placed.get(each.label) for each in beams.bands]
    start = 0
    for stop in range(1, len(freqs) + 1):
        fit = fits[band[start]]
        if (
            stop % BLOCK == 0
            or stop == len(freqs)
            or fits[band[stop]] is not fit
            or (fit is not None and freqs[stop] > freqs[start] * (1 + MAX_BLOCK_WIDTH))
        ):
            yield slice(start, stop), fit
            start = stop
