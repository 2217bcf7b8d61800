"""Raw samples in small blocks, from a UVH5 file or from a `UVData` object."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import hdf5plugin  # noqa: F401  (registers the correlator's bitshuffle filter)
import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray, IntArray
from hera_gencal.errors import GencalError
from hera_gencal.io.guard import offline, reading

BLOCK_SAMPLES = 2**20  # small enough to stay near the cache, large enough to hide the calls
CHANNEL_GAP = 32  # unwanted channels that are cheaper to read than to skip


class Block(NamedTuple):
    """Part of a file. `flags` and `nsamples` have shape (rows, channels, polarizations).

    `parts` has a last axis more, for the real and imaginary parts. `wanted` is the part of the
    requested rows that is here, and `rows` says where each lies in the block. Requested channel
    `targets[k]` lies at `channels[k]`, and requested polarization p at `pols[p]`.
    """

    parts: FloatArray
    flags: BoolArray
    nsamples: FloatArray
    wanted: slice
    rows: IntArray
    targets: IntArray
    channels: IntArray
    pols: IntArray


class MemorySource:
    """The samples of a `UVData` object, which is only ever read."""

    def __init__(self, uvdata: Any) -> None:
        self._uvdata = uvdata
        self.is_double = uvdata.data_array.dtype.itemsize > 8

    def metadata(self) -> Any:
        """A `UVData` without data that the caller may change."""
        return self._uvdata.copy(metadata_only=True)

    def blocks(self, rows: IntArray, channels: IntArray, pols: IntArray) -> Iterator[Block]:
        """Blocks that cover the ascending, distinct `rows` at the given channels."""
        uvdata = self._uvdata
        span = slice(channels.min(), channels.max() + 1)
        step = max(1, BLOCK_SAMPLES // ((span.stop - span.start) * uvdata.Npols))
        for start in range(0, len(rows), step):
            wanted = slice(start, min(start + step, len(rows)))
            vis, flags, nsamples = (
                array[rows[wanted], span]
                for array in (uvdata.data_array, uvdata.flag_array, uvdata.nsample_array)
            )
            yield Block(
                *_kernel_types(vis, flags, nsamples),
                wanted,
                np.arange(len(vis)),
                np.arange(len(channels)),
                channels - span.start,
                pols,
            )


@dataclass(frozen=True)
class FileSource:
    """The samples of a UVH5 file. No handle is kept, so it can be sent to a worker."""

    path: Path
    is_double: bool
    pols_first: bool  # some correlator files are stored (row, polarization, channel)

    @classmethod
    def open(cls, path: Path, shape: tuple[int, int, int]) -> "FileSource":
        """Check that the data have the header's `shape`: (rows, channels, polarizations)."""
        with h5py.File(path, "r") as file:
            vis = file["Data/visdata"]
            stored = vis.shape[:1] + vis.shape[-2:]
            alike = all(file["Data"][key].shape == vis.shape for key in ("flags", "nsamples"))
            one_window = vis.ndim == 3 or (vis.ndim == 4 and vis.shape[1] == 1)
            if not (alike and one_window and stored in (shape, (shape[0], shape[2], shape[1]))):
                raise GencalError(
                    f"{path} holds data of shape {vis.shape}; its header says {shape}."
                )
            if vis.dtype.kind != "c" and vis.dtype.names != ("r", "i"):
                raise GencalError(f"{path} holds visibilities of type {vis.dtype}, not complex.")
            return cls(path.absolute(), vis.dtype.itemsize > 8, stored != shape)

    def metadata(self) -> Any:
        """A `UVData` without data that the caller may change."""
        from pyuvdata import UVData

        with reading(self.path, "UVH5"), offline():
            return UVData.from_file(
                str(self.path),
                file_type="uvh5",
                read_data=False,
                run_check=False,
                run_check_acceptability=False,
            )

    def blocks(self, rows: IntArray, channels: IntArray, pols: IntArray) -> Iterator[Block]:
        """Blocks that cover the ascending, distinct `rows` at the given channels.

        Blocks end where the file's chunks do, so that no chunk is decompressed twice.
        """
        with reading(self.path, "UVH5"), h5py.File(self.path, "r") as file:
            datasets = [file["Data"][key] for key in ("visdata", "flags", "nsamples")]
            chunks = [self._in_order(data.chunks) for data in datasets if data.chunks]
            tall, wide, _ = np.max([(1, 1, 1), *chunks], axis=0)
            pol_span = self._pol_span(datasets, pols)
            for targets in _runs(channels, max(CHANNEL_GAP, wide)):
                span = slice(channels[targets[0]], channels[targets[-1]] + 1)
                per_row = (span.stop - span.start) * (pol_span.stop - pol_span.start)
                step = max(1, BLOCK_SAMPLES // per_row)
                step = step // tall * tall or min(tall, 8 * step)
                for wanted, selection, local in _row_blocks(rows, step):
                    arrays = (self._read(data, selection, span, pol_span) for data in datasets)
                    yield Block(
                        *_kernel_types(*arrays),
                        wanted,
                        local,
                        targets,
                        channels[targets] - span.start,
                        pols - pol_span.start,
                    )

    def _in_order(self, shape: tuple[int, ...]) -> tuple[int, int, int]:
        """A stored shape as (rows, channels, polarizations)."""
        middle, last = shape[-2:]
        return (shape[0], last, middle) if self.pols_first else (shape[0], middle, last)

    def _pol_span(self, datasets: list[h5py.Dataset], pols: IntArray) -> slice:
        """The polarizations to read: HDF5 is slow to pick single ones out of a chunk."""
        vis = datasets[0]
        depth = 1 if self.pols_first else (vis.chunks or vis.shape)[-1]
        stop = min(self._in_order(vis.shape)[2], (pols.max() // depth + 1) * depth)
        return slice(pols.min() // depth * depth, stop)

    def _read(self, dataset: h5py.Dataset, rows: Any, channels: slice, pols: slice) -> FloatArray:
        window = (0,) * (dataset.ndim - 3)
        if self.pols_first:
            return dataset[(rows, *window, pols, channels)].transpose(0, 2, 1)
        return dataset[(rows, *window, channels, pols)]


def _runs(channels: IntArray, gap: int) -> list[IntArray]:
    """Positions in `channels`, in the file's order, split wherever more than `gap` are skipped."""
    order = np.argsort(channels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(channels[order]) > gap) + 1)


def _row_blocks(rows: IntArray, step: int) -> Iterator[tuple[slice, Any, IntArray]]:
    """For each stretch of `step` rows: the part of `rows` in it, what to read, and where they land."""
    edges = [0, *(np.flatnonzero(np.diff(rows // step)) + 1), len(rows)]
    for start, stop in pairwise(edges):
        part = rows[start:stop]
        if 8 * len(part) > part[-1] - part[0]:
            yield slice(start, stop), slice(part[0], part[-1] + 1), part - part[0]
        else:
            yield slice(start, stop), part, np.arange(len(part))


def _kernel_types(*arrays: Any) -> tuple[FloatArray, BoolArray, FloatArray]:
    """Visibilities, flags and sample counts in the few types that the kernel is compiled for."""
    vis, flags, nsamples = arrays
    part = vis.real.dtype if vis.dtype.kind == "c" else vis.dtype["r"]
    parts = np.ascontiguousarray(vis).view(part).reshape(*vis.shape, 2)
    if part not in (np.int32, np.float32, np.float64):
        parts = parts.astype(np.float64)
    return parts, np.ascontiguousarray(flags, bool), np.ascontiguousarray(nsamples, np.float32)
