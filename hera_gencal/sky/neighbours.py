"""Predict a group's cells from the visibilities of its neighbours in the uv plane.

The map does not resolve what long baselines see, but it shows where in the field the power lies.
That fixes the covariance of a cell with the neighbouring visibilities, and so their Wiener filter.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray
from hera_gencal.geometry.layout import Layout

COUNT = 13  # a group and two rings of a hexagonal lattice; the next ring adds under 1% in power
REACH = 2.5  # dish diameters; the map's pixels resolve twice this
SAME_OFFSET = 1.0  # metres
UNSHARED = 0.02  # of a visibility's power: what comes from outside the mapped field


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Each group's nearest `groups` (n_groups, COUNT), itself first. Those from n_groups on are
    mirror images, and 2 n_groups is none. Each lies at the one of `offsets` that `steps` names."""

    groups: IntArray
    steps: IntArray
    offsets: FloatArray

    def around(self, vis: ComplexArray) -> ComplexArray:
        """(n_groups, COUNT, n) from `vis` (n_groups, n), which is 0 where there is none."""
        return np.vstack([vis, vis.conj(), 0 * vis[:1]])[self.groups]

    def filters(self, noise: FloatArray, fringes: ComplexArray, powers: FloatArray) -> ComplexArray:
        """(n_groups, n_functions, COUNT): what takes the visibilities `around` to the cells.

        `fringes` (n_offsets, n_pixels) are those of the `offsets`, and `powers` the `pixel_powers`.
        `noise` (n_groups,) is each visibility's variance, with whatever else it holds that its
        neighbours lack, over the power of the sky that they share.
        """
        powers = powers / powers[:, 0].sum()
        among = ((fringes * powers[:, 0]) @ fringes.conj().T)[
            self.steps[:, :, None], self.steps[:, None]
        ]
        own = np.arange(COUNT)
        among[:, own, own] += np.r_[noise, noise, 1e6][self.groups] + UNSHARED
        return np.linalg.solve(among, (fringes @ powers)[self.steps]).conj().mT


def pixel_powers(flux: FloatArray, functions: FloatArray) -> FloatArray:
    """Each pixel's variance times the beam times each of `functions`, which start with the beam.

    A pixel that the map shows empty still has the median's.
    """
    return functions * (functions[:, 0] * (flux**2 + np.median(flux**2)))[:, None]


@lru_cache(maxsize=8)
def neighbours_of(layout: Layout, diameter: float) -> Neighbours:
    """Those of a layout of dishes of this `diameter`."""
    vectors = layout.group_vectors
    both = np.vstack([vectors, -vectors])
    groups = KDTree(both).query(vectors, COUNT, distance_upper_bound=REACH * diameter)[1]
    gaps = (both.take(groups, axis=0, mode="clip") - vectors[:, None]).reshape(-1, 2)
    gaps[groups.ravel() == len(both)] = 0
    steps = np.unique(np.round(gaps / SAME_OFFSET), axis=0, return_inverse=True)[1].ravel()
    offsets = np.column_stack([np.bincount(steps, x) / np.bincount(steps) for x in gaps.T])
    return Neighbours(groups, steps.reshape(groups.shape), offsets)
