"""Notice a seed whose phases are too far off to start from."""

import numpy as np

from hera_gencal.arrays import ComplexArray, Snapshots
from hera_gencal.geometry.groups import select_baselines
from hera_gencal.geometry.layout import Layout
from hera_gencal.redcal.seed.empty import (
    FAINTEST,
    SIGNIFICANCE,
    group_coherence,
    rest_of_group,
    unit,
)
from hera_gencal.redcal.seed.firstcal import Firstcal, firstcal
from hera_gencal.redcal.seed.growth import antenna_sums
from hera_gencal.redcal.seed.thinning import sufficient_baselines

# Radians, rms. Dishes' errors and coupling move omnical's phases by 0.1, and from twice this limit
# the gain solve ends in poor minima.
BAD_PHASE = 0.45
GLANCE = 16  # channels; with a vote from every antenna in each, they measure a tenth of that


def better_start(data: Snapshots, layout: Layout, seed: ComplexArray) -> Firstcal | None:
    """Our own firstcal, if the gains `seed` are far worse than it. A good seed gets only a glance.

    Both are judged by how well the phases within each group agree. Noise and non-redundancy lower
    that for both alike, and an rms error of s radians in the gains by a factor exp(-2 s^2). One
    flipped antenna is enough, since the gain solve seldom turns it round.
    """
    present = (data.weights > 0) & (data.vis != 0)
    keep = sufficient_baselines(layout, present.any(axis=(1, 2)), data.vis[0].size)
    if not keep.any():
        return None
    some = select_baselines(layout, keep)

    def phasors(gains: ComplexArray, channels: slice) -> ComplexArray:
        turns = unit(gains[..., channels]).astype(np.complex64)
        vis = data.vis[keep, :, channels] * present[keep, :, channels]
        return unit(vis) * turns.conj()[some.ant1] * turns[some.ant2]

    agree, flipped = _glance(phasors(seed, slice(None, None, -(-len(data.freqs) // GLANCE))), some)
    if agree and not flipped:
        return None
    rough = firstcal(data, layout)
    (theirs, _), (ours, error) = (
        group_coherence(phasors(gains, slice(None)), some)
        for gains in (seed, rough.gains(data.freqs))
    )
    is_far = flipped or theirs < np.exp(-2 * BAD_PHASE**2) * ours
    return rough if is_far and ours - theirs > SIGNIFICANCE * error else None


def _glance(phasors: ComplexArray, layout: Layout) -> tuple[bool, bool]:
    """Whether the antennas' phases agree on the whole, and whether any is over a quarter turn off.

    A baseline votes for its antennas' phases by its phasor against the others of its group. Of
    the power that an antenna's votes share, a part exp(-s^2) is common to all antennas.
    """
    others, n_others = rest_of_group(phasors, layout)
    votes = phasors * others.conj() / np.maximum(n_others, 1)
    total = antenna_sums(layout, votes)
    chance = antenna_sums(layout, (np.abs(votes) ** 2).sum(axis=(1, 2)))
    shared = np.sum(np.abs(total) ** 2) - chance.sum()
    common = total.real.sum(axis=0) ** 2 / np.maximum(np.count_nonzero(total, axis=0), 1)
    agree = common.sum() > np.exp(-(BAD_PHASE**2)) * shared
    flipped = total.real.sum(axis=(1, 2)) < -SIGNIFICANCE * np.sqrt(chance)
    return bool(agree and group_coherence(phasors, layout)[0] > FAINTEST), bool(flipped.any())
