"""Which of a file's baselines are read, and which of them make up each baseline that is written."""

from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import IntArray
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.io.read.data.visibilities import Observation, baseline_numbers
from hera_gencal.redcal.averaging import Runs


@dataclass(frozen=True, eq=False)
class Rows:
    """`read` and `written` are pairs of antenna numbers, and `runs` leads from one to the other.

    `read` begins with the layout's baselines, and goes on with the autocorrelation of each of
    `antennas`, among which the layout's are at `inner`. `written` is in the file's order.
    The beams correct those of it at `corrected`, whose places in the sky solution are `modelled`.
    """

    antennas: IntArray
    inner: IntArray
    read: IntArray
    written: IntArray
    runs: Runs
    corrected: IntArray
    modelled: IntArray


def plan_rows(data: Observation, layout: Layout, all_baselines: bool) -> Rows:
    """Every baseline of the file, or else the first of each group and one autocorrelation."""
    antennas, grid = np.union1d(data.antennas, layout.antennas), data.samples.grid
    pairs, core = baseline_numbers(layout), core_of(layout)
    read = np.vstack([pairs, np.stack([antennas, antennas], axis=1)])
    if all_baselines:
        outside = np.setdiff1d(np.arange(len(grid.pairs)), grid.find(*read.T))
        read = np.vstack([read, grid.pairs[outside]])
        edges, inside = np.arange(len(read) + 1), np.flatnonzero(core.baselines)
    else:
        edges, inside = np.r_[layout.group_start, len(read)], core.groups
    present = np.flatnonzero(grid.find(*read.T) >= 0)
    kept, first = np.unique(np.searchsorted(edges, present, side="right") - 1, return_index=True)
    order = np.argsort(grid.rows.max(axis=(1, 2))[grid.find(*read[present[first]].T)])
    kept, written = kept[order], read[present[first[order]]]
    corrected = np.flatnonzero(np.isin(kept, inside))
    modelled = kept[corrected]
    if not all_baselines:
        modelled = np.searchsorted(core.groups, modelled)
    runs = Runs.of(*np.searchsorted(antennas, read.T), edges[kept], edges[kept + 1])
    inner = np.searchsorted(antennas, layout.antennas)
    return Rows(antennas, inner, read, written, runs, corrected, modelled)
