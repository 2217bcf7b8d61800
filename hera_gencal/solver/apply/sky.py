"""Solve every snapshot's sky for given gains and beams, and say how well it fits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray, Snapshots
from hera_gencal.beams import PolarizationBeams
from hera_gencal.geometry.core import Core, core_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.models.fit import BeamFit
from hera_gencal.numerics.lanes import pack, unpack
from hera_gencal.solver.apply.gains import GainSolution
from hera_gencal.solver.apply.sweep import each_block
from hera_gencal.solver.snapshot.block import Block
from hera_gencal.solver.snapshot.descent import Descent
from hera_gencal.solver.snapshot.quality import chisq_sums, group_visibilities, reduced_chisq
from hera_gencal.solver.snapshot.sky_step import group_means
from hera_gencal.solver.snapshot.snapshot import Solved, solve_with_beams
from hera_gencal.solver.snapshot.spectra import Means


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


def solve_sky(
    data: Snapshots,
    layout: Layout,
    gains: ComplexArray,
    beams: PolarizationBeams | None = None,
    found: GainSolution | None = None,
    *,
    threads: int = 1,
    with_model: bool = False,
) -> SkySolution:
    """The sky and the quality of the fit.

    `found` is the solution that `gains` came from. It says which snapshots `beams` serve, and
    gives their phase slopes, and redcal's gains, by which the outriggers' baselines are fitted.
    """
    grid, real, core = data.vis.shape[1:], data.vis.real.dtype, core_of(layout)
    out = SkySolution(
        group_vis=np.zeros((layout.n_groups, *grid), data.vis.dtype),
        group_variance=np.full((layout.n_groups, *grid), np.inf, real),
        chisq=np.zeros(grid),
        antenna_chisq=np.zeros((layout.n_antennas, *grid), real),
        model=np.full(data.vis.shape, np.nan, data.vis.dtype) if with_model else None,
    )
    modelled = np.ones(grid, bool) if found is None else found.modelled

    def write(block: Block, solved: Solved, part: Core | None, lanes: IntArray, at: Any) -> None:
        """Store the visibilities of some `lanes`, where `part` has data."""
        means, spread = (array[:, lanes] for array in group_visibilities(block, solved))
        known, scale = np.isfinite(spread), block.scale[lanes]
        groups = np.arange(layout.n_groups) if part is None else part.groups
        for array, values in (
            (out.group_vis, means / scale),
            (out.group_variance, spread / scale**2),
        ):
            where = groups[:, None], *at
            array[where] = np.where(known, values, array[where])
        if out.model is not None:
            rows = slice(None) if part is None else np.flatnonzero(part.baselines)[:, None]
            model = _raw_model(block, solved)[:, lanes]
            out.model[(rows, *at)] = np.where(known[block.layout.group], model, np.nan)

    def solve(block: Block, fit: BeamFit | None, time: int, channels: slice) -> None:
        n, inner = channels.stop - channels.start, block if fit is None else block.within(core)
        beamed = inner.used & (fit is not None)
        beamed[:n] &= modelled[time, channels]
        sums, start, slope = np.zeros((2, *block.live.shape)), np.ones_like(block.base), None
        if found is not None:
            redcal = found.redcal[:, time, channels] / block.base[:, :n]
            start[:, :n] = np.where(beamed[:n], redcal, 1)
            slope = np.pad(found.slope[:, time, channels], ((0, 0), (0, len(beamed) - n)))
        if len(lanes := np.flatnonzero(block.used & ~(beamed & core.is_whole))):
            plain = Solved(Descent(group_means(block, pack(start, real)), block.used))
            sums += chisq_sums(block, plain, ~(core.baselines[:, None] & beamed))
            write(block, plain, None, lanes, (time, channels.start + lanes))
        if fit is not None and len(lanes := np.flatnonzero(beamed)):
            means = Means.of(group_means(inner, inner.unit_gains()))
            freq = float(data.freqs[channels].mean())
            solved = solve_with_beams(inner, means, fit, freq, slope_only=True, slope=slope)
            sums[:, core.antennas] += np.where(beamed, chisq_sums(inner, solved), 0)
            write(inner, solved, core, lanes, (time, channels.start + lanes))
        total, by_antenna = reduced_chisq(sums)
        out.chisq[time, channels] = total[:n]
        out.antenna_chisq[:, time, channels] = by_antenna[:, :n]

    each_block(solve, data, layout, gains, beams, threads)
    return out


def _raw_model(block: Block, solved: Solved) -> ComplexArray:
    state, layout = solved.descent.state, block.layout
    gains = np.where(
        block.live, block.base * unpack(state.sloped_gains) / np.sqrt(block.scale), np.nan
    )
    return unpack(state.vis - state.residual) * gains[layout.ant1] * gains[layout.ant2].conj()
