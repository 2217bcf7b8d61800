"""Decide which antennas of one file and polarization to solve, and seed them, from a sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, IntArray, Snapshots
from hera_gencal.calibration.gains import solve_gains
from hera_gencal.calibration.sky import SkySolution
from hera_gencal.geometry.degeneracy import MaxDims, solvable_antennas
from hera_gencal.geometry.groups import antennas_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.removal import without_terms
from hera_gencal.pipeline.reader import blank
from hera_gencal.redcal.seed.dead import find_dead
from hera_gencal.redcal.seed.empty import holds_no_sky
from hera_gencal.redcal.seed.firstcal import Firstcal, firstcal
from hera_gencal.redcal.seed.vetting import better_start
from hera_gencal.settings import Settings

USUAL_Z = 4.0  # redcal_run.py's default
BAD_CHISQ = 3.0  # times the typical antenna's; where that is 1, HERA reads this as bad
UNEXPLAINED = 0.25  # beams explain an antenna if they leave less than this of redcal's excess
WORST_SHARE = 0.5  # of the worst antenna's chi-squared; its partners lie below this
MAD_PER_SIGMA = 0.6745


class Status(IntEnum):
    """What became of an antenna."""

    ACTIVE = 0
    EXCLUDED = 1
    NO_DATA = 2
    DEAD = 3
    UNSOLVABLE = 4
    OUTLIER = 5
    NO_SKY = 6


REASONS = {
    Status.EXCLUDED: "excluded",
    Status.NO_DATA: "no unflagged data",
    Status.DEAD: "dead",
    Status.UNSOLVABLE: "not redundant enough",
    Status.OUTLIER: "high chi-squared",
    Status.NO_SKY: "no sky",
}


@dataclass(frozen=True, eq=False)
class Screen:
    """Each antenna's `Status`, and the gains to start from if there is no seed, or a bad one."""

    status: IntArray
    firstcal: Firstcal | None = None

    @property
    def active(self) -> BoolArray:
        """The antennas to solve."""
        return self.status == Status.ACTIVE

    def mark(self, antennas: BoolArray, reason: Status) -> "Screen":
        """This screen with a new status for `antennas`. One that is out keeps its first reason."""
        status = np.where(antennas & self.active, reason, self.status)
        return replace(self, status=status.astype(np.int8))

    def apply(self, data: Snapshots, layout: Layout) -> None:
        """Zero the weights of the dropped antennas, and their autocorrelations, in place."""
        blank(data.weights, layout, ~self.active[:, None, None])
        if data.autos is not None:
            data.autos[~self.active] = 0


def screen_antennas(
    data: Snapshots,
    layout: Layout,
    excluded: BoolArray,
    seed: ComplexArray | None,
    like: Firstcal | None,
    max_dims: MaxDims,
) -> Screen:
    """Drop the excluded, the dead and the unsolvable, and zero their weights in `data`.

    Without `seed` gains, run firstcal, with the degeneracies of `like` if that is given. A bad
    seed is replaced in the same way, before it can make any antenna look dead.
    """
    screen = Screen(np.zeros(layout.n_antennas, np.int8)).mark(excluded, Status.EXCLUDED)
    screen.apply(data, layout)
    usable = data.weights.max(axis=(1, 2), initial=0) > 0
    screen = screen.mark(~antennas_of(layout, usable), Status.NO_DATA)
    if not screen.active.any():
        return screen
    if holds_no_sky(data, layout, seed):
        return screen.mark(screen.active, Status.NO_SKY)
    rough = firstcal(data, layout, like) if seed is None else better_start(data, layout, seed)
    start = seed if rough is None else rough.gains(data.freqs)
    assert start is not None
    screen, before = replace(screen, firstcal=rough), screen.active
    screen = screen.mark(find_dead(data, layout, start), Status.DEAD)
    screen = _drop_unsolvable(screen, usable, layout, max_dims)
    screen.apply(data, layout)
    if screen.firstcal is not None and (screen.active != before).any():
        # The degeneracies must be those of the antennas that remain.
        screen = replace(screen, firstcal=firstcal(data, layout, like))
    return screen


def drop_outliers(
    screen: Screen,
    data: Snapshots,
    start: ComplexArray,
    layout: Layout,
    instrument: Callable[[], Instrument] | None,
    settings: Settings,
    threads: int,
) -> Screen:
    """Solve by redcal, drop the antennas of high chi-squared, and repeat, as `redcal_run.py` does.

    An antenna stays if the `instrument` explains most of what redcal finds wrong with it: a
    mispointed dish is what we came to measure. Zeroes weights in `data`.
    """
    for rounds_left in reversed(range(settings.max_rerun - 1)):
        screen.apply(data, layout)
        if not screen.active.any():
            break
        chisq = _antenna_chisq(data, layout, start, None, threads)
        bad = _stands_out(chisq, settings.ant_z_thresh)
        if bad.any() and instrument and ((beams := instrument()).has_model or beams.needs_night):
            left = _antenna_chisq(without_terms(data, layout, beams), layout, start, beams, threads)
            bad &= _stands_out(left, settings.ant_z_thresh) & (left - 1 > UNEXPLAINED * (chisq - 1))
        if not bad.any():
            break
        if rounds_left:  # a faulty antenna raises its partners' chi-squared: retry them without it
            bad &= chisq >= WORST_SHARE * chisq[bad].max()
        usable = data.weights.max(axis=(1, 2)) > 0
        screen = screen.mark(bad, Status.OUTLIER)
        screen = _drop_unsolvable(screen, usable, layout, settings.max_dims)
    return screen


def _drop_unsolvable(
    screen: Screen, usable: BoolArray, layout: Layout, max_dims: MaxDims
) -> Screen:
    usable = usable & screen.active[layout.ant1] & screen.active[layout.ant2]
    return screen.mark(~solvable_antennas(layout, usable, max_dims), Status.UNSOLVABLE)


def _antenna_chisq(
    data: Snapshots,
    layout: Layout,
    start: ComplexArray,
    beams: Instrument | None,
    threads: int,
) -> FloatArray:
    """Each antenna's median chi-squared per degree of freedom, NaN where it has none."""
    sky = SkySolution.empty(layout, data.vis.shape[1:], data.vis.dtype)
    solved = solve_gains(data, layout, start, beams, threads=threads, sky=sky).solved
    rows = (row[own & (row > 0)] for row, own in zip(sky.antenna_chisq, solved, strict=True))
    return np.array([np.median(row) if len(row) else np.nan for row in rows])


def _stands_out(chisq: FloatArray, threshold: float | None) -> BoolArray:
    """Where the modified z-score reaches `threshold`. Without one, only gross outliers count."""
    if np.isnan(chisq).all():
        return np.zeros(len(chisq), bool)
    typical = float(np.nanmedian(chisq))
    excess = chisq - typical
    scores = MAD_PER_SIGMA * excess / max(np.nanmedian(np.abs(excess)), 1e-12)
    if threshold is None:
        return (scores >= USUAL_Z) & (chisq > BAD_CHISQ * max(typical, 1))
    return scores >= threshold
