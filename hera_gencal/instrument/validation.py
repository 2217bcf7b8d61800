"""Baselines that are hidden from a fit, to judge it by."""

import numpy as np

from hera_gencal.arrays import BoolArray
from hera_gencal.geometry.degeneracy import degeneracies
from hera_gencal.geometry.groups import redundant_baselines
from hera_gencal.geometry.layout import Layout

SMALLEST_GROUPS = (5, 4, 3)  # the second and third serve only where the first yields too few
MIN_LEFT_ON_ANTENNA = 3  # baselines, so that its gain is still well measured
FRACTIONS, WANTED = (0.1, 0.2), 60  # a small array gives up more, to reach this many baselines
VALIDATION_SEED = 20_240  # any that a user's own test of the result is unlikely to share


def validation_set(layout: Layout, usable: BoolArray) -> BoolArray:
    """The baselines by which a run decides what to use."""
    fraction = float(np.clip(WANTED / max(usable.sum(), 1), *FRACTIONS))
    return hold_out(layout, usable, fraction, VALIDATION_SEED)


def hold_out(layout: Layout, usable: BoolArray, fraction: float = 0.1, seed: int = 0) -> BoolArray:
    """A random `fraction` of the usable baselines, such that the others can still predict them.

    A group gives up at most one baseline in five. What is left of a smaller group cannot measure
    how its visibility changes with the beam, so its predictions would test the prior, not the fit.
    """
    candidates = np.flatnonzero(redundant_baselines(layout, usable))
    sizes = np.bincount(layout.group[candidates], minlength=layout.n_groups)
    wanted = round(fraction * usable.sum())
    smallest = next((n for n in SMALLEST_GROUPS if (sizes // n).sum() >= wanted / 2), 3)
    quota = (sizes // smallest).tolist()
    ends = np.r_[layout.ant1[candidates], layout.ant2[candidates]]
    on_antenna = np.bincount(ends, minlength=layout.n_antennas).tolist()
    chosen: list[int] = []
    for b in np.random.default_rng(seed).permutation(candidates):
        if len(chosen) >= wanted:
            break
        group, i, j = layout.group[b], layout.ant1[b], layout.ant2[b]
        if quota[group] and min(on_antenna[i], on_antenna[j]) > MIN_LEFT_ON_ANTENNA:
            chosen.append(b)
            quota[group] -= 1
            on_antenna[i] -= 1
            on_antenna[j] -= 1
    allowed = _n_degeneracies(layout, usable)
    while True:
        hidden = np.zeros(layout.n_baselines, bool)
        hidden[chosen] = True
        if not chosen or _n_degeneracies(layout, usable & ~hidden) == allowed:
            return hidden
        chosen.pop()


def _n_degeneracies(layout: Layout, usable: BoolArray) -> int:
    found = degeneracies(layout, usable)
    return int(found.amplitude.shape[1] + found.phase.shape[1])
