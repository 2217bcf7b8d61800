"""Every snapshot's group visibilities, and how well it fits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, Snapshots
from hera_gencal.calibration.sweep import each_block
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.numerics.lanes import unpack
from hera_gencal.redcal.snapshot import kernels
from hera_gencal.redcal.snapshot.block import Block
from hera_gencal.redcal.snapshot.descent import Descent
from hera_gencal.redcal.snapshot.quality import chisq_sums, mean_beam_visibilities, reduced_chisq
from hera_gencal.redcal.snapshot.sky_step import State, group_means
from hera_gencal.redcal.snapshot.spectra import Means
from hera_gencal.terms.beams.models.fit import BeamFit
from hera_gencal.terms.beams.snapshot import Solved, solve_with_beams


@dataclass(frozen=True, eq=False)
class SkySolution:
    """The last two axes of each array are time and frequency.

    `group_vis` is the weighted mean of each group's `counts` calibrated baselines. `excess` is the
    modelled non-redundancy in it, for the groups of the core, and `support` the share of the short
    groups' power that the sky's map predicts, or 0 without one. `chisq` and `antenna_chisq` are per
    degree of freedom, and 0 where there is none; each antenna has `dof` of those. `model` has
    every baseline, gains included, and is NaN where it cannot be predicted. `baseline_excess` is
    each one's modelled non-redundancy, calibrated. The last two are kept only on request.
    """

    group_vis: ComplexArray
    counts: FloatArray
    excess: ComplexArray
    chisq: FloatArray
    antenna_chisq: FloatArray
    dof: FloatArray
    support: FloatArray
    model: ComplexArray | None = None
    baseline_excess: ComplexArray | None = None

    @staticmethod
    def empty(
        layout: Layout,
        grid: tuple[int, ...],
        dtype: Any,
        *,
        with_model: bool = False,
        with_excess: bool = False,
    ) -> "SkySolution":
        """Arrays to fill in, for a `grid` of times and channels."""
        every = (layout.n_baselines, *grid)
        return SkySolution(
            group_vis=np.zeros((layout.n_groups, *grid), dtype),
            counts=np.zeros((layout.n_groups, *grid), np.float32),
            excess=np.zeros((len(core_of(layout).groups), *grid), dtype),
            chisq=np.zeros(grid),
            antenna_chisq=np.zeros((layout.n_antennas, *grid), np.float32),
            dof=np.zeros((layout.n_antennas, *grid), np.float32),
            support=np.zeros(grid, np.float32),
            model=np.full(every, np.nan, dtype) if with_model else None,
            baseline_excess=np.zeros(every, dtype) if with_excess else None,
        )

    @property
    def sums(self) -> FloatArray:
        """Each antenna's chi-squared and degrees of freedom."""
        return np.array([self.antenna_chisq * self.dof, self.dof])

    def record(
        self,
        block: Block,
        redcal: State,
        beamed: tuple[Block, Solved] | None,
        time: int,
        channels: slice,
    ) -> None:
        """Store one block: its plain means, and the solution of its core with the beams."""
        n, core = channels.stop - channels.start, core_of(block.layout)
        plain = Solved(Descent(redcal, block.used))
        counts = kernels.group_sums(redcal.wiring, (redcal.weights > 0).astype(block.dtype))
        means = unpack(redcal.sky) / block.scale.astype(block.dtype)
        self.group_vis[:, time, channels], self.counts[:, time, channels] = (
            means[:, :n],
            counts[:, :n],
        )
        served = np.zeros_like(block.used) if beamed is None else beamed[0].used
        sums = np.zeros((2, *block.live.shape))
        if (block.used & ~(served & core.is_whole)).any():
            sums += chisq_sums(block, plain, ~(core.baselines[:, None] & served))
        if self.model is not None:
            model = np.where((counts > 0)[block.layout.group], _raw_model(block, plain), np.nan)
            self.model[:, time, channels] = model[:, :n]
        if beamed is not None:
            inner, solved = beamed
            sums[:, core.antennas] += np.where(served, chisq_sums(inner, solved), 0)
            clean, seen, each = mean_beam_visibilities(
                inner, solved, self.baseline_excess is not None
            )
            excess = np.where(seen, means[core.groups] - clean / block.scale, 0)
            self.excess[:, time, channels] = np.nan_to_num(excess[:, :n])
            self.support[time, channels] = solved.support
            if self.baseline_excess is not None:
                self.baseline_excess[core.baselines, time, channels] = (each / block.scale)[:, :n]
            if self.model is not None:
                model = np.where(seen[inner.layout.group], _raw_model(inner, solved), np.nan)
                self.model[core.baselines, time, channels] = model[:, :n]
        self.dof[:, time, channels] = sums[1, :, :n]
        total, by_antenna = reduced_chisq(sums)
        self.chisq[time, channels], self.antenna_chisq[:, time, channels] = (
            total[:n],
            by_antenna[:, :n],
        )


def solve_sky(
    data: Snapshots,
    layout: Layout,
    gains: ComplexArray,
    beams: Instrument | None = None,
    slope: FloatArray | None = None,
    *,
    threads: int = 1,
    with_model: bool = False,
    with_excess: bool = False,
) -> SkySolution:
    """The sky and the quality of the fit under given `gains`.

    `slope` is `GainSolution.slope`, if these gains were solved here; otherwise it is searched for.
    """
    core, keep = core_of(layout), {"with_model": with_model, "with_excess": with_excess}
    out = SkySolution.empty(layout, data.vis.shape[1:], data.vis.dtype, **keep)

    def solve(block: Block, fit: BeamFit | None, time: int, channels: slice) -> None:
        plain, beamed = group_means(block, block.unit_gains()), None
        if fit is not None and (inner := block.within(core)).used.any():
            means = Means.of(plain if core.is_whole else group_means(inner, inner.unit_gains()))
            freq, start = float(data.freqs[channels].mean()), None
            if slope is not None:
                start = np.zeros((2, len(block.used)))
                start[:, : channels.stop - channels.start] = slope[:, time, channels]
            beamed = inner, solve_with_beams(inner, means, fit, freq, slope_only=True, slope=start)
        out.record(block, plain, beamed, time, channels)

    each_block(solve, data, layout, gains, beams, threads)
    return out


def _raw_model(block: Block, solved: Solved) -> ComplexArray:
    state, layout = solved.descent.state, block.layout
    gains = np.where(
        block.live, block.base * unpack(state.sloped_gains) / np.sqrt(block.scale), np.nan
    )
    return unpack(state.vis - state.residual) * gains[layout.ant1] * gains[layout.ant2].conj()
