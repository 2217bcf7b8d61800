"""A UVH5 file that is filled piece by piece, so that it never has to fit in memory."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray
from hera_gencal.io.guard import AnyPath, offline
from hera_gencal.io.hdf5 import write_through_memory, writing_hdf5
from hera_gencal.io.names import with_utf8_names

CHUNK_ROWS = 2048
CHUNK_CHANNELS = 16  # the solver's block, on which pieces start


class _Piecewise(ABC):
    """What has not been written reads as zero and flagged."""

    @abstractmethod
    def _open(self) -> AbstractContextManager[list[Any]]:
        """The visibilities, nsamples and flags, each (rows, channels, polarizations)."""

    def write(
        self,
        column: int,
        channels: IntArray,
        pieces: Iterator[tuple[IntArray, ComplexArray, FloatArray]],
    ) -> None:
        """Store pieces of (ascending rows, vis, nsamples) in one polarization's column.

        `vis` and `nsamples` have shape (n_rows, n_channels). A sample that is not finite, or
        whose `nsamples` is 0, is flagged.
        """
        with self._open() as datasets:
            for rows, vis, nsamples in pieces:
                good = np.isfinite(vis) & np.isfinite(nsamples) & (nsamples > 0)
                arrays = np.where(good, vis, 0), np.where(good, nsamples, 0), ~good
                for dataset, values in zip(datasets, arrays, strict=True):
                    _store(dataset, rows, channels, column, values.astype(dataset.dtype))

    def subtract(self, column: int, pieces: Iterable[tuple[IntArray, ComplexArray]]) -> None:
        """Take pieces of (ascending rows, their values at every channel) from the visibilities."""
        with self._open() as (vis, _, _):
            for rows, values in pieces:
                box = np.s_[rows[0] : rows[-1] + 1, :, column : column + 1]
                block = vis[box]
                block[rows - rows[0], :, 0] -= values
                vis[box] = block


class PiecewiseFile(_Piecewise):
    """A file. No handle is kept between writes."""

    def __init__(self, path: AnyPath, metadata: Any, dtype: type) -> None:
        """Create the file with the header of `metadata`, a `UVData` without data."""
        self._path = Path(path)
        with offline():
            write_through_memory(path, with_utf8_names(metadata).initialize_uvh5_file)
        shape = (metadata.Nblts, metadata.Nfreqs, metadata.Npols)
        chunks = (min(shape[0], CHUNK_ROWS), min(shape[1], CHUNK_CHANNELS), 1)
        with writing_hdf5(self._path, "r+") as file:
            del file["Data"]
            data = file.create_group("Data")
            data.create_dataset("visdata", shape, dtype, chunks=chunks)
            data.create_dataset("nsamples", shape, "f4", chunks=chunks, compression="lzf")
            data.create_dataset(
                "flags", shape, bool, chunks=chunks, compression="lzf", fillvalue=True
            )

    @contextmanager
    def _open(self) -> Iterator[list[Any]]:
        with writing_hdf5(self._path, "r+") as file:
            yield [file["Data"][key] for key in ("visdata", "nsamples", "flags")]


class PiecewiseData(_Piecewise):
    """The same in memory."""

    def __init__(self, uvdata: Any, dtype: type) -> None:
        """Give data arrays to `uvdata`, which has none."""
        shape = (uvdata.Nblts, uvdata.Nfreqs, uvdata.Npols)
        uvdata.baseline_array = uvdata.antnums_to_baseline(uvdata.ant_1_array, uvdata.ant_2_array)
        self._arrays = [np.zeros(shape, dtype), np.zeros(shape, "f4"), np.ones(shape, bool)]
        uvdata.data_array, uvdata.nsample_array, uvdata.flag_array = self._arrays

    def _open(self) -> AbstractContextManager[list[Any]]:
        return nullcontext(self._arrays)


def row_blocks(rows: IntArray) -> list[IntArray]:
    """Positions in the ascending `rows`, split where the file's chunks end."""
    edges = np.flatnonzero(np.diff(rows // CHUNK_ROWS)) + 1
    return np.split(np.arange(len(rows)), edges) if len(rows) else []


def _store(
    dataset: h5py.Dataset, rows: IntArray, channels: IntArray, column: int, values: FloatArray
) -> None:
    """Write the box around `rows` and `channels`, keeping what it holds of others."""
    low = channels.min()
    box = np.s_[rows[0] : rows[-1] + 1, low : channels.max() + 1, column : column + 1]
    values = values[:, :, None]
    if (np.diff(rows) != 1).any() or (np.diff(channels) != 1).any():
        merged = dataset[box]
        merged[np.ix_(rows - rows[0], channels - low)] = values
        values = merged
    dataset[box] = values
