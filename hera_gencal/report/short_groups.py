"""Both methods' calibrated means of the short groups, whose delay spectra are compared."""

from typing import NamedTuple

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, BoolArray, ComplexArray, FloatArray, IntArray
from hera_gencal.calibration.sky import SkySolution
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.geometry.layout import Layout
from hera_gencal.numerics.iterative import ratio
from hera_gencal.pipeline.calibrate.solving import Solution
from hera_gencal.redcal.seed.growth import sum_rows

LONGEST = 45.0  # metres: three of HERA's pitches, which hold most of its sensitivity to 21 cm


class GroupMeans(NamedTuple):
    """Weighted means, the noise variance of each, and the number of baselines in it.

    All are (n_short_groups, n_times, n_freqs), and 0 without data.
    """

    vis: ComplexArray
    variance: FloatArray
    counts: FloatArray

    @staticmethod
    def empty(layout: Layout, grid: tuple[int, ...]) -> "GroupMeans":
        """Arrays to fill in, for a `grid` of times and channels."""
        shape = (len(short_groups(layout)), *grid)
        return GroupMeans(np.zeros(shape, complex), np.zeros(shape), np.zeros(shape))


class PairedMeans(NamedTuple):
    """Redcal's means and ours, (2, n_short_groups, n_times, n_freqs), and their noise variance.

    That is 0 unless both have the mean. `horizons` are the groups' lengths in seconds.
    """

    vis: ComplexArray
    variance: FloatArray
    horizons: FloatArray

    @staticmethod
    def of(layout: Layout, redcal: GroupMeans, ours: Solution) -> "PairedMeans":
        """Each with its own noise, in case that redcal's gains flag more antennas."""
        groups = short_groups(layout)
        counts = ours.counts[groups]
        seen = (redcal.variance > 0) & (counts > 0)
        return PairedMeans(
            np.array([redcal.vis, ours.group_vis[groups]]),
            redcal.variance * np.array([seen, seen * redcal.counts / np.maximum(counts, 1)]),
            np.hypot(*layout.group_vectors[groups].T) / SPEED_OF_LIGHT,
        )

    def without(self, snapshots: BoolArray) -> "PairedMeans":
        """The means with some `snapshots` (n_times, n_freqs) flagged."""
        return self._replace(variance=self.variance * ~snapshots)


def short_groups(layout: Layout) -> IntArray:
    """The groups under `LONGEST`."""
    return np.flatnonzero(np.hypot(*layout.group_vectors.T) < LONGEST)


def redcal_means(
    sky: SkySolution,
    weights: FloatArray,
    layout: Layout,
    redcal: ComplexArray,
    ours: ComplexArray,
    live: BoolArray,
) -> GroupMeans:
    """The means in `sky`, which has the gains `redcal`, with the degeneracies of `ours`.

    Neither method measures those, and they scale a spectrum and move it in delay. `weights` are
    the raw data's, and 0 for antennas that are not `live`.
    """
    groups = short_groups(layout)
    rows = np.flatnonzero(np.isin(layout.group, groups))
    i, j, place = layout.ant1[rows], layout.ant2[rows], np.searchsorted(groups, layout.group[rows])
    change = np.where(live, redcal / ours, 1)
    degenerate = change / np.exp(aligned_logs(layout, change, live))
    power = np.abs(np.where(live, redcal, 0) / degenerate) ** 2
    weights = weights[rows] * power[i] * power[j]
    total = sum_rows(weights, place, len(groups))
    variance = ratio(np.ones_like(total), total)
    factor = sum_rows(weights * degenerate[i] * degenerate[j].conj(), place, len(groups)) * variance
    return GroupMeans(sky.group_vis[groups] * factor, variance, sky.counts[groups])
