"""Choose the few baselines and channels that seeding and screening need."""

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray, IntArray
from hera_gencal.geometry.degeneracy import degeneracies
from hera_gencal.geometry.groups import redundant_baselines
from hera_gencal.geometry.layout import Layout

CHEAP_SAMPLES = 300_000  # visibilities that cost less to use than to choose among
BASELINES_PER_ANTENNA = 8  # so that an antenna's good partners outvote a few dead ones
SEED_CHANNELS = 96  # stray peaks in delay then stand at about a tenth of the true one


def sufficient_baselines(layout: Layout, usable: BoolArray, n_snapshots: int) -> BoolArray:
    """Whole groups that tie the antennas together as firmly as all `usable` baselines do.

    The largest groups have the most signal. Others, drawn at random, join distant parts. Baselines
    that are alone in their group are left out.
    """
    usable = redundant_baselines(layout, usable)
    if usable.sum() * n_snapshots <= CHEAP_SAMPLES:
        return usable
    sizes = np.bincount(layout.group[usable], minlength=layout.n_groups)
    # The fourth power lets a few small groups, which are the long ones, pass the large.
    chance = sizes * np.random.default_rng(0).uniform(size=len(sizes)) ** 4
    places = [_place_in_line(layout, usable, merit) for merit in (sizes, chance)]
    n_free = degeneracies(layout, usable).phase.shape[1]
    quota = max(BASELINES_PER_ANTENNA, CHEAP_SAMPLES // (2 * n_snapshots * layout.n_antennas))
    while True:
        keep = usable & (np.minimum(*places) < quota)[layout.group]
        if degeneracies(layout, keep).phase.shape[1] <= n_free:
            return keep
        quota *= 2


def seed_channels(usable: BoolArray) -> IntArray:
    """Channels spread over the band, irregularly, so that no delay has an alias."""
    channels = np.flatnonzero(usable)
    if len(channels) <= SEED_CHANNELS:
        return channels
    edges = np.linspace(0, len(channels), SEED_CHANNELS + 1).astype(int)
    return channels[np.random.default_rng(0).integers(edges[:-1], edges[1:])]


def _place_in_line(layout: Layout, usable: BoolArray, merit: FloatArray) -> IntArray:
    """For each group, the fewest better baselines that any of its antennas has."""
    antennas = np.concatenate([layout.ant1[usable], layout.ant2[usable]])
    groups = np.tile(layout.group[usable], 2)
    rank = np.argsort(np.argsort(-merit, kind="stable"))
    order = np.argsort(antennas * layout.n_groups + rank[groups])
    antennas, groups = antennas[order], groups[order]
    places = np.full(layout.n_groups, len(antennas))
    np.minimum.at(places, groups, np.arange(len(antennas)) - np.searchsorted(antennas, antennas))
    return places
