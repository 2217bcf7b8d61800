"""Pick rows, channels and polarizations out of one dataset of a UVH5 file.

HDF5 copies a selection that crosses many small chunks almost sample by sample. Whole chunks are
taken from it instead, and cut by numpy.
"""

from collections.abc import Iterator
from itertools import pairwise, product
from math import prod
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hera_gencal.arrays import IntArray

SMALLEST_TILE = 2048  # samples; a smaller chunk costs more to ask for than HDF5 takes to cut it
CHANNEL_GAP = 256  # unwanted channels that are cheaper to read than to skip
SPARSE = 16  # rows are read one by one if fewer than one in this many are wanted
PLAIN_RATIO = 16  # a chunk that shrank this much is nearly constant, and likely to come again
REMEMBERED = 8  # such chunks: flags and nsamples, each whole and cut by the array's edges


class Picker:
    """Reads one of `visdata`, `flags` and `nsamples`, in whichever shape the file stores it."""

    def __init__(self, dataset: h5py.Dataset, pols_first: bool) -> None:
        self._dataset, self._pols_first = dataset, pols_first
        self._dtype = dataset.dtype
        self._window = (0,) * (dataset.ndim - 3)
        self._shape = self._in_order(dataset.shape)
        self._chunks = dataset.chunks
        self.tile = self._in_order(self._chunks or dataset.shape)
        self.tall = self.tile[0] if self._chunks else 1
        self._by_chunk = (
            self._chunks is not None
            and prod(self._chunks) >= SMALLEST_TILE
            and dataset.id.get_type() == h5py.h5t.py_create(self._dtype, logical=True)
        )
        self._filtered = dataset.id.get_create_plist().get_nfilters() > 0
        self._decoded: dict[tuple[Any, ...], NDArray[Any]] = {}

    def take(self, rows: IntArray, channels: IntArray, pols: IntArray) -> NDArray[Any]:
        """The samples at ascending, distinct indices, shape (n_pols, n_rows, n_channels)."""
        out = np.empty((len(pols), len(rows), len(channels)), self._dtype)
        sparse = SPARSE * len(rows) <= rows[-1] - rows[0]
        if self._by_chunk and (self._filtered or not sparse):
            self._take_chunks(out, rows, channels, pols)
        else:
            self._take_boxes(out, rows, channels, pols, sparse)
        return out

    def _take_chunks(
        self, out: NDArray[Any], rows: IntArray, channels: IntArray, pols: IntArray
    ) -> None:
        tall, wide, deep = self.tile
        for (row, to_rows, at_rows), (pol, to_pols, at_pols), (channel, to, at) in product(
            _tiles(rows, tall), _tiles(pols, deep), _tiles(channels, wide)
        ):
            picked = self._chunk(row, channel, pol)[at_rows][:, at][:, :, at_pols]
            _copy(picked.transpose(2, 0, 1), out[to_pols, to_rows, to])

    def _take_boxes(
        self, out: NDArray[Any], rows: IntArray, channels: IntArray, pols: IntArray, sparse: bool
    ) -> None:
        box_rows = rows if sparse else slice(rows[0], rows[-1] + 1)
        at_rows = slice(None) if sparse else as_slice(rows - rows[0])
        deep = 1 if self._pols_first and self._chunks is None else self.tile[2]
        edges = [0, *(np.flatnonzero(np.diff(channels) > CHANNEL_GAP) + 1), len(channels)]
        for (pol, to_pols, at_pols), (start, stop) in product(_tiles(pols, deep), pairwise(edges)):
            low, high = channels[start], channels[stop - 1]
            box = self._box(box_rows, slice(low, high + 1), slice(pol, pol + deep))
            picked = box[at_rows][:, as_slice(channels[start:stop] - low)][:, :, at_pols]
            _copy(picked.transpose(2, 0, 1), out[to_pols, :, start:stop])

    def _chunk(self, *corner: int) -> NDArray[Any]:
        """The chunk that starts at (row, channel, polarization), with its axes in that order."""
        box = [
            slice(start, min(start + size, end))
            for start, size, end in zip(corner, self.tile, self._shape, strict=True)
        ]
        try:
            skipped, raw = self._dataset.id.read_direct_chunk(self._stored(*corner))
        except (RuntimeError, OSError):  # never written: HDF5 knows the fill value
            return self._box(*box)
        if not self._filtered:
            chunk = np.frombuffer(raw, self._dtype).reshape(self._stored(*self.tile, window=()))
            return chunk.transpose(0, 2, 1) if self._pols_first else chunk
        if len(raw) * PLAIN_RATIO > prod(self.tile) * self._dtype.itemsize:
            return self._box(*box)
        key = (skipped, raw, *(part.stop - part.start for part in box))
        if key not in self._decoded:
            if len(self._decoded) == REMEMBERED:
                del self._decoded[next(iter(self._decoded))]
            self._decoded[key] = self._box(*box)
        return self._decoded[key]

    def _box(self, rows: Any, channels: slice, pols: slice) -> NDArray[Any]:
        box = self._dataset[self._stored(rows, channels, pols)]
        return box.transpose(0, 2, 1) if self._pols_first else box

    def _stored(self, row: Any, channel: Any, pol: Any, window: Any = None) -> tuple[Any, ...]:
        """(row, channel, polarization) in the order of the file's axes."""
        last = (pol, channel) if self._pols_first else (channel, pol)
        return (row, *(self._window if window is None else window), *last)

    def _in_order(self, shape: tuple[int, ...]) -> tuple[int, int, int]:
        """A stored shape as (rows, channels, polarizations)."""
        middle, last = shape[-2:]
        return (shape[0], last, middle) if self._pols_first else (shape[0], middle, last)


def as_slice(index: IntArray) -> slice | IntArray:
    """A slice, which numpy copies far faster, if the ascending, distinct `index` has no gap."""
    first, last = int(index[0]), int(index[-1])
    return slice(first, last + 1) if last - first == len(index) - 1 else index


def _copy(source: NDArray[Any], target: NDArray[Any]) -> None:
    """Copy as bytes, a line at a time: numpy is slow on short lines and on compound types."""
    count = source.shape[-1] if source.strides[-1] == source.itemsize else 1
    raw = np.dtype((np.void, source.itemsize * count))
    target.view(raw)[...] = source.view(raw)


def _tiles(index: IntArray, size: int) -> Iterator[tuple[int, slice, slice | IntArray]]:
    """For each tile that `index` touches: its start, the part of `index` in it, and where."""
    edges = [0, *(np.flatnonzero(np.diff(index // size)) + 1).tolist(), len(index)]
    for start, stop in pairwise(edges):
        origin = int(index[start]) // size * size
        yield origin, slice(start, stop), as_slice(index[start:stop] - origin)
