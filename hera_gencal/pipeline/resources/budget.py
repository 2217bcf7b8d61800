"""Cut a file into tiles that fit the memory limit."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from hera_gencal.calibration.bins import Bins
from hera_gencal.calibration.sweep import BLOCK
from hera_gencal.errors import GencalError
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.io.read.data.visibilities import Observation
from hera_gencal.pipeline.job import Job
from hera_gencal.pipeline.resources.footprint import BYTES_PER_ROW, LIBRARY_BYTES
from hera_gencal.terms.beams.cost import working_memory

BYTES_PER_GAIN = 180  # seed, solution, the UVCal, and its copies on the way to a file
BYTES_PER_GROUP = 28  # a group's visibility, count, nsample and non-redundancy, in a tile
BYTES_PER_HELD_GROUP = 20  # and in the whole file, which is smoothed before it is written
BYTES_PER_TILE_GAIN = 128
KEPT_SHARE = 0.35  # of the free memory: a file this small is read once, and kept
KEPT_SHARE_IF_FITTING = 0.1  # the beam fit has better use for the room
TILES_PER_TASK = 2
SMALL_TILE_BLOCKS = 16
LARGEST_TILE = 1_000_000_000  # a larger one saves next to nothing in reading


class Tile(NamedTuple):
    """Part of one polarization, read and solved as one task."""

    pol: str
    times: range
    channels: range

    @property
    def where(self) -> tuple[EllipsisType, slice, slice]:
        """Its index in an array whose last axes are the file's times and channels."""
        times, channels = self.times, self.channels
        return ..., slice(times.start, times.stop), slice(channels.start, channels.stop)


@dataclass(frozen=True)
class Budget:
    """The memory of one process while it works on one file. All sizes are in bytes."""

    job: Job
    observation: Observation

    @property
    def bins(self) -> Bins:
        """The snapshots that share a solve with the beams. A tile holds whole blocks of them."""
        job, data = self.job, self.observation
        modelled = job.settings.model != "redcal"
        if job.stored is not None:
            modelled = any(beams.has_model for beams in job.stored.pols.values())
        return Bins.of(data.times, data.freqs) if modelled else Bins()

    @property
    def free(self) -> int:
        """What is left for visibilities and the solver."""
        data, layout = self.observation, self.job.layout
        gains = len(data.pols) * len(data.antennas) * len(data.times) * len(data.freqs)
        held = BYTES_PER_GAIN * gains + BYTES_PER_ROW * layout.n_baselines * len(data.times)
        groups = BYTES_PER_HELD_GROUP * len(data.pols) * layout.n_groups
        held += groups * len(data.times) * len(data.freqs)
        if self.job.hidden is not None:
            held += 4 * int(self.job.hidden.sum()) * gains // len(data.antennas)
        return int(self.job.settings.memory_bytes - LIBRARY_BYTES - held)

    @property
    def whole(self) -> int:
        """The size of all the file's visibilities and weights."""
        data = self.observation
        return self._read * len(data.pols) * len(data.times) * len(data.freqs)

    @property
    def is_small(self) -> bool:
        """Whether the whole file may stay in memory."""
        settings, n_times = self.job.settings, len(self.observation.times)
        fitting = settings.beams is None and settings.model != "redcal"
        share = KEPT_SHARE_IF_FITTING if fitting else KEPT_SHARE
        return self.whole <= share * self.free and (settings.nInt_to_load or n_times) >= n_times

    def width(self, threads: int, beams: Iterable[Instrument | None], kept: bool) -> int:
        """How many of `threads` can solve at once. Refuses a job that leaves room for none."""
        free = self.free - kept * self.whole
        least = self._working(beams) + self._snapshot * BLOCK * self.bins.size
        if least > free:
            limit = self.job.settings.memory_bytes
            raise GencalError(
                f"{self.observation.name} needs {(limit - free + least) / 1e9 + 0.005:.2f} GB of "
                f"memory, and --max_memory is {limit / 1e9:g} GB"
            )
        return min(threads, free // least)

    def tiles(
        self, beams: Iterable[Instrument | None], at_once: int, n_tasks: int, threads: int
    ) -> list[Tile]:
        """Tiles for `n_tasks` to share evenly, while a process holds `at_once` on `threads`.

        A tile spans every time if it can, so that a mean over time needs no second pass.
        """
        data = self.observation
        n_times, n_freqs = len(data.times), len(data.freqs)
        free = min(self.free - threads * self._working(beams), at_once * LARGEST_TILE)
        high, wide = self.bins.times, BLOCK * self.bins.channels
        n_steps, n_blocks = -(-n_times // high), -(-n_freqs // wide)
        room = max(free // (at_once * self._snapshot * high * min(wide, n_freqs)), 1)
        tall = min(n_steps, room, -(-(self.job.settings.nInt_to_load or n_times) // high))
        rows = -(-n_steps // tall)
        columns = -(-n_blocks // (room // tall))
        if self.is_small:  # more reads cost little, and progress shows
            columns = max(columns, -(-n_blocks * tall // SMALL_TILE_BLOCKS))
        if n_tasks > 1:
            columns = max(columns, -(-TILES_PER_TASK * n_tasks // (rows * len(data.pols))))
            while columns * rows * len(data.pols) % n_tasks and columns < n_blocks:
                columns += 1
        times = (high * np.linspace(0, n_steps, rows + 1).round().astype(int)).clip(max=n_times)
        edges = np.linspace(0, n_blocks, min(columns, n_blocks) + 1).round().astype(int)
        return [
            Tile(pol, range(*span), range(first * wide, min(last * wide, n_freqs)))
            for pol in data.pols
            for span in pairwise(times.tolist())
            for first, last in pairwise(edges.tolist())
        ]

    @property
    def _read(self) -> int:
        """One snapshot's visibilities and weights."""
        return self.job.layout.n_baselines * np.dtype(self.observation.dtype).itemsize * 3 // 2

    @property
    def _snapshot(self) -> int:
        """One snapshot of a tile, with its results. Models wait their turn to be written."""
        job, layout = self.job, self.job.layout
        modelled = job.settings.write_model or job.hidden is not None
        copies = 3.0 if modelled else 1.3
        copies += 0.7 * (job.may_need_night and (modelled or self.is_small))
        results = BYTES_PER_GROUP * layout.n_groups + BYTES_PER_TILE_GAIN * layout.n_antennas
        return int(copies * self._read) + results

    def _working(self, beams: Iterable[Instrument | None]) -> int:
        return max(working_memory(self.job.layout, pol_beams) for pol_beams in beams)
