"""Solve every snapshot's gains, with the beams held fixed."""

from typing import Any, NamedTuple

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, Snapshots
from hera_gencal.calibration.sky import SkySolution
from hera_gencal.calibration.sweep import each_block
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.numerics.lanes import pack, unpack
from hera_gencal.redcal.snapshot.block import Block
from hera_gencal.redcal.snapshot.descent import CLOSER, EXACT, Goal, solve_redcal
from hera_gencal.redcal.snapshot.quality import gain_variance
from hera_gencal.redcal.snapshot.sky_step import group_means
from hera_gencal.redcal.snapshot.spectra import Means
from hera_gencal.terms.beams.models.fit import BeamFit
from hera_gencal.terms.beams.snapshot import solve_with_beams


class GainSolution(NamedTuple):
    """`gains` and `solved` are (n_antennas, n_times, n_freqs); unsolved gains are 1.

    `redcal` holds the gains that identical beams would give, as outriggers' always are. `converged`
    and `modelled` are (n_times, n_freqs); a snapshot is `modelled` if its own solve with the beams
    counts. `variance` is that of each such log gain, and otherwise 0. `slope`,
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
    beams: Instrument | None = None,
    *,
    threads: int = 1,
    sky: SkySolution | None = None,
    goal: Goal = EXACT,
) -> GainSolution:
    """The gains under `beams`, or redcal's without, with the standard degeneracies of `start`.

    Each snapshot stands alone; `settling` joins them. A `sky` is filled in on the way. `goal` is
    for redcal where no beams follow it.
    """
    out = GainSolution.unsolved((layout.n_antennas, *data.vis.shape[1:]), data.vis.dtype)
    core = core_of(layout)

    def solve(block: Block, fit: BeamFit | None, time: int, channels: slice) -> None:
        first = solve_redcal(block, goal if fit is None else CLOSER)
        plain = block.without_degeneracies(unpack(first.state.gains))
        good = block.live & np.isfinite(plain).all(axis=0)
        plain, n = np.where(good, plain, 1), channels.stop - channels.start
        change, done, counts = np.ones_like(plain), first.converged, block.used
        redcal = group_means(block, pack(plain, block.dtype)) if fit or sky else first.state
        beamed = None
        if fit is not None and (inner := block.within(core)).used.any():
            own = redcal if core.is_whole else group_means(inner, redcal.gains[core.antennas])
            found = solve_with_beams(inner, Means.of(own), fit, float(data.freqs[channels].mean()))
            state, beamed = found.descent.state, (inner, found)
            moves = inner.without_degeneracies(unpack(state.gains) / unpack(own.gains))
            counts = inner.used & np.isfinite(moves).all(axis=0)
            change[core.antennas] = np.where(counts, moves, 1)
            done = np.where(inner.used, found.descent.converged, done)
            out.slope[:, time, channels] = np.where(counts, state.slope, 0)[:, :n]
            variance = np.where(counts, gain_variance(inner, state), 0)
            out.variance[core.antennas, time, channels] = variance[:, :n]
        out.gains[:, time, channels] = np.where(good, block.base * plain * change, 1)[:, :n]
        out.redcal[:, time, channels] = np.where(good, block.base * plain, 1)[:, :n]
        out.solved[:, time, channels] = good[:, :n]
        out.converged[time, channels], out.modelled[time, channels] = done[:n], counts[:n]
        if sky is not None:
            sky.record(block, redcal, beamed, time, channels)

    each_block(solve, data, layout, start, beams, threads)
    return out
