"""Find the antennas that do not see the sky."""

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, Snapshots
from hera_gencal.geometry.groups import select_baselines
from hera_gencal.geometry.layout import Layout
from hera_gencal.redcal.seed.empty import rest_of_group, unit
from hera_gencal.redcal.seed.growth import antenna_sums
from hera_gencal.redcal.seed.thinning import sufficient_baselines

DEAD_COHERENCE = 0.1  # of what the antenna's redundant partners show; a mispointed dish keeps more
SIGNIFICANCE = 6.0  # errors; a night tests a million antennas, and chance should condemn none
SPARSE = 0.25  # of the median antenna's samples; ordinary flags never take so many from one alone


def find_dead(data: Snapshots, layout: Layout, gains: ComplexArray) -> BoolArray:
    """Antennas whose baselines do not follow their groups, given rough `gains`.

    Only phases count, and not the antenna's own, so a weak gain, a bad seed or a mispointed dish
    raises no alarm. The shortfall must be significant, so neither does a faint sky. An antenna
    with few samples (its autocorrelation is mostly zero, say) must instead prove that it is alive.
    """
    present = (data.weights > 0) & (data.vis != 0)
    partners = np.maximum(antenna_sums(layout, np.ones(layout.n_baselines)), 1)
    samples = antenna_sums(layout, present.mean(axis=(1, 2))) / partners
    keep = sufficient_baselines(layout, present.any(axis=(1, 2)), data.vis[0].size)
    if not keep.any():
        return np.zeros(layout.n_antennas, bool)
    layout = select_baselines(layout, keep)
    turns = unit(gains).astype(np.complex64)
    phasors = unit(data.vis[keep]).astype(np.complex64) * present[keep]
    phasors = phasors * turns.conj()[layout.ant1] * turns[layout.ant2]
    seen, expected, error = _coherence(phasors, layout)
    incoherent = (seen < DEAD_COHERENCE * expected) & (expected - seen > SIGNIFICANCE * error)
    sparse = samples < SPARSE * np.median(samples[samples > 0])
    proven = (seen > DEAD_COHERENCE * expected) & (seen > SIGNIFICANCE / 2 * error)
    return incoherent | (sparse & ~proven)


def _coherence(phasors: ComplexArray, layout: Layout) -> tuple[FloatArray, FloatArray, FloatArray]:
    """How well each antenna's baselines agree on its phase; a live one's value; and its error.

    A baseline's vote is its phasor times the conjugate mean of the others in its group. The
    statistic sums vote_a conj(vote_b) over pairs of an antenna's baselines, in each snapshot.
    """
    others, n_others = rest_of_group(phasors, layout)
    present = (phasors != 0) * (n_others > 1).astype(np.float32)
    votes = present * phasors * others.conj() / np.maximum(n_others, 1)

    # A live antenna's mean vote is the mean product of two other baselines of the group.
    agreement = (present * (np.abs(others) ** 2 - n_others)).sum(axis=(1, 2))
    n_pairs = (present * n_others * (n_others - 1)).sum(axis=(1, 2))
    live_vote = present * (agreement / np.maximum(n_pairs, 1))[:, None, None]

    total = antenna_sums(layout, votes)
    noise = antenna_sums(layout, np.abs(votes) ** 2)
    live_total = antenna_sums(layout, live_vote) ** 2
    seen = np.abs(total) ** 2 - noise
    expected = live_total - antenna_sums(layout, live_vote**2)
    variance = noise**2 + 2 * noise * live_total
    return seen.sum(axis=(1, 2)), expected.sum(axis=(1, 2)), np.sqrt(variance.sum(axis=(1, 2)))
