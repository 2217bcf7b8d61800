"""Hold a polarization's excess until the whole band is known, then subtract its smooth part.

That of every baseline is as large as the data, so it waits in a scratch file.
"""

from collections.abc import Iterator
from itertools import product
from threading import Lock
from typing import IO

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.gains.smooth_part import smooth_part, snapshot_weights
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.medians import row_medians
from hera_gencal.pipeline.apply.target import Target
from hera_gencal.pipeline.apply.tiles import N_PROBES, Excess
from hera_gencal.pipeline.resources.budget import Tile
from hera_gencal.pipeline.resources.runners import Threads

BYTES_PER_SAMPLE = 400  # `low_pass` holds some forty arrays of doubles if no two rows share gaps
MOST_SAMPLES = 2**21  # filtered at once; more would not be faster


class HeldExcess:
    """The `Excess` of one polarization's tiles, in the empty binary stream `scratch`."""

    def __init__(self, target: Target, scratch: IO[bytes]) -> None:
        data = target.data
        self._scratch, self._lock = scratch, Lock()
        self._freqs, self._dtype = data.freqs, np.dtype(data.dtype)
        self._n_rows = len(target.rows.modelled)
        self._offsets: dict[Tile, int] = {}
        self._level = np.zeros((len(data.times), len(data.freqs)))
        self._probes = np.full((N_PROBES, *self._level.shape), np.nan, self._dtype)

    def add(self, tile: Tile, excess: Excess) -> None:
        """Keep a tile's."""
        self._offsets[tile] = self._scratch.tell()
        for time in range(len(tile.times)):
            self._scratch.write(np.ascontiguousarray(excess.values[:, time], self._dtype).data)
        self._probes[: len(excess.probes)][tile.where] = excess.probes
        self._level[tile.where] = excess.level

    def smoothed(self, memory: int, threads: int) -> Iterator[tuple[range, range, ComplexArray]]:
        """Times, rows and their smooth excess (n_rows, n_times, n_freqs), within `memory` bytes."""
        if not (self._offsets and self._n_rows):
            return
        samples = min(memory // (BYTES_PER_SAMPLE * (threads + 1)), MOST_SAMPLES)
        spectra = max(samples // len(self._freqs), 1)
        tall = max(spectra // self._n_rows, 1)
        spans = _spans(len(self._level), tall)
        boxes = list(product(spans, _spans(self._n_rows, spectra)))
        weights = {times: self._weights(times) for times in spans}

        def smooth(_: None, box: tuple[range, range], __: int) -> ComplexArray:
            values = self._read(*box)
            known = np.isfinite(values)
            values[~known] = 0
            return smooth_part(values, known, weights[box[0]], self._freqs) * known

        for box, values in zip(boxes, Threads(threads).map(smooth, None, boxes), strict=True):
            yield *box, values

    def _weights(self, times: range) -> FloatArray:
        """How far each snapshot is trusted. One that interference has bent counts for little."""
        probes, level = self._probes[:, times.start : times.stop], self._level[times]
        usual = row_medians(level, level != 0)[:, None]
        shares = np.nan_to_num(probes) * ratio(np.ones_like(usual), usual)
        return snapshot_weights(shares, np.isfinite(probes), self._freqs)

    def _read(self, times: range, rows: range) -> ComplexArray:
        """The excess as it was added, (n_rows, n_times, n_freqs)."""
        out = np.full((len(rows), len(times), len(self._freqs)), np.nan, self._dtype)
        for (tile, offset), time in product(self._offsets.items(), times):
            if time in tile.times:
                line = len(tile.channels) * self._dtype.itemsize
                first = (time - tile.times.start) * self._n_rows + rows.start
                with self._lock:
                    self._scratch.seek(offset + first * line)
                    part = np.frombuffer(self._scratch.read(len(rows) * line), self._dtype)
                out[:, time - times.start, tile.where[-1]] = part.reshape(len(rows), -1)
        return out


def _spans(length: int, step: int) -> list[range]:
    return [range(start, min(start + step, length)) for start in range(0, length, step)]
