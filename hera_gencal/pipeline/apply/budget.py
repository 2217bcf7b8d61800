"""The memory that correcting a file takes. It holds no solution, and may hold both cross hands."""

from dataclasses import dataclass

import numpy as np

from hera_gencal.pipeline.apply.rows import Rows
from hera_gencal.pipeline.resources.budget import BYTES_PER_TILE_GAIN, Budget

# In visibilities' worth, for each sample.
READ_COPIES = 2.0  # itself, its nsample and its weight
DECOUPLING_COPIES = 1.0
WRITTEN_COPIES = 9.0  # a mean, its count and its excess: as made, waiting, and being written


@dataclass(frozen=True)
class CorrectionBudget(Budget):
    """For tiles of `n_hands` polarizations on `rows`."""

    rows: Rows
    n_hands: int

    @property
    def _snapshot(self) -> int:
        read = READ_COPIES + DECOUPLING_COPIES * self.job.may_need_night
        copies = read * len(self.rows.read) + WRITTEN_COPIES * len(self.rows.written)
        size = copies * self._itemsize + BYTES_PER_TILE_GAIN * len(self.rows.antennas)
        return int(self.n_hands * size)

    @property
    def _itemsize(self) -> int:
        return np.dtype(self.observation.dtype).itemsize
