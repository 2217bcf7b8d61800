"""The array without its outriggers: the part to which beams are fitted.

An outrigger's baselines lie in groups of one to three, which cannot show how a visibility depends
on the beam. They would also make up most of the sky's cells, and so most of the work.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hera_gencal.arrays import BoolArray, IntArray
from hera_gencal.geometry.groups import select_antennas
from hera_gencal.geometry.layout import Layout

OUTRIGGER_SHARE = 0.15  # its median group size is under this share of the typical antenna's


@dataclass(frozen=True, eq=False)
class Core:
    """The core's `layout`, and which of the whole array's antennas, baselines and groups it has."""

    layout: Layout
    antennas: BoolArray
    baselines: BoolArray
    groups: IntArray

    @property
    def is_whole(self) -> bool:
        """Whether the array has no outriggers."""
        return bool(self.antennas.all())


@lru_cache(maxsize=8)
def core_of(layout: Layout) -> Core:
    """The core of an array."""
    sizes = np.tile(np.diff(layout.group_start)[layout.group], 2)
    ends = np.r_[layout.ant1, layout.ant2]
    counts = np.bincount(ends, minlength=layout.n_antennas)
    ordered = np.r_[sizes[np.lexsort((sizes, ends))], 0]
    medians = ordered[np.cumsum(counts) - counts + counts // 2]
    antennas = (medians >= OUTRIGGER_SHARE * np.median(medians)) | (counts == 0)
    baselines = antennas[layout.ant1] & antennas[layout.ant2]
    inner = layout if antennas.all() else select_antennas(layout, antennas)
    return Core(inner, antennas, baselines, np.unique(layout.group[baselines]))
