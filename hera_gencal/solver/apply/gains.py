"""Solve every snapshot's gains, with the beams held fixed."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, Snapshots
from hera_gencal.beams import PolarizationBeams
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.models.fit import BeamFit
from hera_gencal.numerics.lanes import unpack
from hera_gencal.solver.apply.sweep import each_block
from hera_gencal.solver.snapshot.block import Block
from hera_gencal.solver.snapshot.descent import CLOSER, EXACT, solve_redcal
from hera_gencal.solver.snapshot.quality import gain_variance
from hera_gencal.solver.snapshot.restart import restarted
from hera_gencal.solver.snapshot.sky_step import State, group_means
from hera_gencal.solver.snapshot.snapshot import solve_with_beams
from hera_gencal.solver.snapshot.spectra import Means

MAX_DEPARTURE = 0.9  # from redcal's gains, as a fraction, beyond which they are kept


class GainSolution(NamedTuple):
    """`gains` and `solved` are (n_antennas, n_times, n_freqs); unsolved gains are 1.

    `redcal` holds the gains that identical beams would give. `modelled` and `converged` are
    (n_times, n_freqs); a snapshot that is not `modelled` has kept redcal's gains, as outriggers
    always do. `variance` is that of each modelled log gain, and otherwise 0. `slope`,
    (2, n_times, n_freqs), is the phase slope that the beams need and the gains leave out.
    """

    gains: ComplexArray
    solved: BoolArray
    converged: BoolArray
    redcal: ComplexArray
    modelled: BoolArray
    variance: FloatArray
    slope: FloatArray

    @staticmethod
    def unsolved(shape: tuple[int, ...], dtype: Any) -> "GainSolution":
        """Arrays to fill in, for gains of this `shape`."""
        return GainSolution(
            gains=np.ones(shape, dtype),
            solved=np.zeros(shape, bool),
            converged=np.zeros(shape[1:], bool),
            redcal=np.ones(shape, np.complex64),
            modelled=np.zeros(shape[1:], bool),
            variance=np.zeros(shape, np.float32),
            slope=np.zeros((2, *shape[1:])),
        )


def solve_gains(
    data: Snapshots,
    layout: Layout,
    start: ComplexArray,
    beams: PolarizationBeams | None = None,
    *,
    threads: int = 1,
) -> GainSolution:
    """The gains under `beams`, or redcal's without, with the standard degeneracies of `start`."""
    out = GainSolution.unsolved((layout.n_antennas, *data.vis.shape[1:]), data.vis.dtype)
    core = core_of(layout)

    def solve(block: Block, fit: BeamFit | None, time: int, channels: slice) -> None:
        goal = EXACT if fit is None else CLOSER
        first = restarted(block, solve_redcal(block, goal), goal)
        plain = block.without_degeneracies(unpack(first.state.gains))
        change, done, n = np.ones_like(plain), first.converged, channels.stop - channels.start
        if fit is not None and (inner := block.within(core)).used.any():
            redcal = first.state
            if not core.is_whole:
                redcal = group_means(inner, redcal.gains[core.antennas])
            freq, near = float(data.freqs[channels].mean()), partial(_near, inner, redcal)
            found = solve_with_beams(inner, Means.of(redcal), fit, freq, usable=near)
            state = found.descent.state
            kept = inner.used & found.suits(redcal) & near(state)
            change[core.antennas] = np.where(kept, _moves(inner, redcal, state), 1)
            done = np.where(kept, found.descent.converged, done)
            out.modelled[time, channels] = kept[:n]
            out.slope[:, time, channels] = np.where(kept, state.slope, 0)[:, :n]
            variance = np.where(kept, gain_variance(inner, state), 0)
            out.variance[core.antennas, time, channels] = variance[:, :n]
        good = block.live & np.isfinite(plain).all(axis=0)
        out.gains[:, time, channels] = np.where(good, block.base * plain * change, 1)[:, :n]
        out.redcal[:, time, channels] = np.where(good, block.base * plain, 1)[:, :n]
        out.solved[:, time, channels] = good[:, :n]
        out.converged[time, channels] = done[:n]

    each_block(solve, data, layout, start, beams, threads)
    return out


def _moves(block: Block, redcal: State, state: State) -> ComplexArray:
    return block.without_degeneracies(unpack(state.gains) / unpack(redcal.gains))


def _near(block: Block, redcal: State, state: State) -> BoolArray:
    return np.asarray((np.abs(_moves(block, redcal, state) - 1) < MAX_DEPARTURE).all(axis=0))
