"""Find where the gains jump: a restart of the correlator, a flip of sign, a change of level.

The sky changes all the baselines of a group alike, and a gain changes those of one antenna. So the
raw data show a jump, whatever any seed says, and on a few short groups and channels.
"""

from functools import lru_cache

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, IntArray, Snapshots
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.geometry.groups import select_baselines
from hera_gencal.geometry.layout import Layout
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.medians import row_medians
from hera_gencal.redcal.seed.growth import antenna_sums

PROBE_BASELINES = 8  # for each antenna, so that one's flip moves no neighbour by a `JUMP`
PROBE_CHANNELS = 8  # their median ignores interference in three
# Of a gain. Unlike dishes pass for 0.1 of a change, or for up to 0.9 once a new source rules the
# sky from a sidelobe. A flip gives 2.
JUMP, JUMP_UNDER_A_NEW_SKY = 0.35, 1.0
SCRAMBLED = 0.3  # of the power that should follow its groups; after a restart, one baseline's share
SIGNIFICANCE = 3.0  # standard errors of the noise, beyond that
LEVEL_JUMP = 0.1  # in the logarithm of an autocorrelation, beyond what the sky can do
NEW_SKY_HOURS = 0.3  # in x of these, a source on the beam's flank fades by exp(-x - x^2)
EXACT = 1e12  # the weight of a product of gains
MOST_STATES = 8  # in one file or run. More are a fault of the data, and not worth their cost


@lru_cache(maxsize=8)
def probed(layout: Layout) -> BoolArray:
    """The baselines of the largest groups, which are watched for jumps."""
    sizes = np.diff(layout.group_start)
    order = np.argsort(-sizes, kind="stable")
    before = np.cumsum(sizes[order]) - sizes[order]
    return np.isin(layout.group, order[before < PROBE_BASELINES * layout.n_antennas])


def states_of(probe: Snapshots, layout: Layout) -> IntArray:
    """For each time of the `probed` baselines, a number that it shares with those of like gains.

    Gains may return to an earlier state, as after a burst of interference. A time without data
    keeps the state before it.
    """
    states, latest, state = np.zeros(probe.vis.shape[1], int), dict[int, int](), 0
    counts = np.count_nonzero(probe.weights, axis=(0, 2))
    for time in range(len(states)):
        if counts[time]:
            likely = sorted(latest, key=lambda each: -latest[each])
            same = (x for x in likely if not jumped(probe, layout, latest[x], time).any())
            state = next(same, len(latest) if len(latest) < MOST_STATES else state)
            # A time that lacks antennas would hide their jumps from the next.
            if counts[time] >= counts[latest.get(state, time)] or time > latest[state] + 2:
                latest[state] = time
        states[time] = state
    return states


def jumped(probe: Snapshots, layout: Layout, early: int, late: int) -> BoolArray:
    """The antennas whose gains differ between two times of the `probed` baselines."""
    assert probe.clock is not None
    before, after = (probe.at_times(slice(time, time + 1)) for time in (early, late))
    gap = 24 * abs(probe.clock.times[late] - probe.clock.times[early]) / NEW_SKY_HOURS
    found = _changes(before, after, layout) > min(JUMP + gap**2, JUMP_UNDER_A_NEW_SKY)
    if before.autos is not None and after.autos is not None:
        known = ((before.autos > 0) & (after.autos > 0))[:, 0]
        steps = np.log(np.where(known, ratio(after.autos, before.autos)[:, 0], 1))
        found |= np.abs(row_medians(steps, known)) > LEVEL_JUMP + gap + gap**2
    return found


def calibrates(gains: ReferenceGains, probe: Snapshots, layout: Layout) -> bool:
    """Whether the `probed` baselines are redundant under `gains`."""
    assert probe.clock is not None
    grid, known = gains.grid(probe.clock.times, probe.freqs), (gains.known > 0)[:, None, None]
    return not (_changes(_probe_of(grid, known, layout), probe, layout) > JUMP).any()


def alike(first: ComplexArray, second: ComplexArray, live: BoolArray, layout: Layout) -> bool:
    """Whether no jump lies between two solutions (antenna, channel), in any degeneracies."""
    ratios = np.where(live, first / second, 1)
    ratios /= np.exp(ratio(np.log(np.abs(ratios)).sum(axis=0), live.sum(axis=0)))
    probes = (_probe_of(x[:, None], live[:, None], layout) for x in (ratios**0, ratios))
    return not (_changes(next(probes), next(probes), layout) > JUMP_UNDER_A_NEW_SKY).any()


@lru_cache(maxsize=8)
def probe_layout(layout: Layout) -> Layout:
    """`layout` with only the `probed` baselines."""
    return select_baselines(layout, probed(layout))


def _probe_of(gains: ComplexArray, live: BoolArray, layout: Layout) -> Snapshots:
    """What `gains` (antenna, time, channel) give on the `probed` baselines, without noise."""
    i, j = layout.ant1[probed(layout)], layout.ant2[probed(layout)]
    vis = gains[i] * gains[j].conj()
    return Snapshots(vis, np.broadcast_to(EXACT * (live[i] & live[j]), vis.shape), np.zeros(0))


def _changes(before: Snapshots, after: Snapshots, layout: Layout) -> FloatArray:
    """How far each antenna's baselines do not follow their groups from `before` to `after`.

    It is infinite for all if most of the signal no longer does.
    """
    layout, n = probe_layout(layout), layout.n_antennas
    weights, starts = after.weights.astype(float) * (before.weights > 0), layout.group_start[:-1]
    overlap, power = weights * after.vis * before.vis.conj(), weights * np.abs(before.vis) ** 2
    factors = ratio(np.add.reduceat(overlap, starts), np.add.reduceat(power, starts))[layout.group]
    overlap, power = overlap * factors.conj(), power * np.abs(factors) ** 2
    seen, counts = weights > 0, np.count_nonzero(weights, axis=0)
    totals = [(x.weights * np.abs(x.vis) ** 2 * seen).sum(axis=0) for x in (before, after)]
    signal = ratio(np.prod([(total - counts).clip(0) for total in totals], axis=0), totals[0])
    if np.mean((power.sum(axis=0) < SCRAMBLED * signal)[counts > 0].tolist() or 0) > 0.5:
        return np.full(n, np.inf)
    overlap, power = antenna_sums(layout, overlap), antenna_sums(layout, power)
    beyond = np.abs(ratio(overlap, power) - 1) - SIGNIFICANCE * np.sqrt(ratio(2 + 0 * power, power))
    return row_medians(beyond.reshape(n, -1), power.reshape(n, -1) > 0)
