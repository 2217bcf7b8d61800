"""Raw samples in small blocks, from a UVH5 file or from a `UVData` object."""

from collections.abc import Iterator
from contextlib import closing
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
from hera_gencal.io.read.data.chunks import Picker, as_slice

BLOCK_SAMPLES = 2**18  # small enough to stay near the cache, large enough to hide the calls
LARGEST_BLOCK = 2**23  # even if the file's chunks must then be read more than once


class Block(NamedTuple):
    """Some rows of a file. `flags` and `nsamples` have shape (polarizations, rows, channels).

    `parts` has a last axis more, for the real and imaginary parts.
    """

    parts: FloatArray
    flags: BoolArray
    nsamples: FloatArray


class Piece(NamedTuple):
    """The `wanted` part of the requested rows, where they lie in the block, and the block."""

    wanted: slice
    rows: IntArray
    block: Block


class MemorySource:
    """The samples of a `UVData` object, which is only ever read."""

    def __init__(self, uvdata: Any) -> None:
        self._uvdata = uvdata
        self.is_double = uvdata.data_array.dtype.itemsize > 8

    def metadata(self) -> Any:
        """A `UVData` without data that the caller may change."""
        return self._uvdata.copy(metadata_only=True)

    def provenance(self) -> tuple[str, str | None]:
        """The history, and the `pol_convention` if there is one."""
        return self._uvdata.history, self._uvdata.pol_convention

    def blocks(self, rows: IntArray, channels: IntArray, pols: IntArray) -> Iterator[Piece]:
        """Pieces that cover `rows`. All three indices ascend and are distinct."""
        uvdata = self._uvdata
        arrays = uvdata.data_array, uvdata.flag_array, uvdata.nsample_array
        step = max(1, BLOCK_SAMPLES // (len(channels) * len(pols)))
        columns = as_slice(channels)
        for start in range(0, len(rows), step):
            part = slice(start, min(start + step, len(rows)))
            which = rows[part] if isinstance(columns, slice) else rows[part, None]
            picked = (np.stack([array[which, columns, pol] for pol in pols]) for array in arrays)
            yield Piece(part, np.arange(len(which)), _block(*picked))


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
        """A `UVData` without data, fit only to be written."""
        from pyuvdata import UVData
        from pyuvdata.uvdata import FastUVH5Meta

        uvdata = UVData()
        with reading(self.path, "UVH5"), offline(), closing(FastUVH5Meta(self.path)) as meta:
            # pyuvdata would compile a function for seconds to number the baselines. Files do not
            # store the numbers, so any distinct ones will do.
            meta.baseline_array = (meta.ant_1_array.astype(np.int64) << 32) + meta.ant_2_array
            uvdata.read_uvh5(meta, read_data=False, run_check=False, run_check_acceptability=False)
        return uvdata

    def provenance(self) -> tuple[str, str | None]:
        """The history, and the `pol_convention` if there is one."""
        with reading(self.path, "UVH5"), h5py.File(self.path, "r") as file:
            header = file["Header"]
            history, convention = (
                bytes(header[key][()]).decode(errors="replace") if key in header else ""
                for key in ("history", "pol_convention")
            )
        return history, convention or None

    def blocks(self, rows: IntArray, channels: IntArray, pols: IntArray) -> Iterator[Piece]:
        """Pieces that cover `rows`. All three indices ascend and are distinct.

        Blocks end where the file's chunks do, so that no chunk is read twice.
        """
        # Without its cache HDF5 reads only the wanted bytes of an uncompressed chunk.
        with reading(self.path, "UVH5"), h5py.File(self.path, "r", rdcc_nbytes=0) as file:
            keys = ("visdata", "flags", "nsamples")
            pickers = [Picker(file["Data"][key], self.pols_first) for key in keys]
            tall = max(picker.tall for picker in pickers)
            per_row = int(channels[-1] - channels[0] + 1) * len(pols)
            spread = (int(rows[-1] - rows[0]) + 1) // len(rows)
            step = max(1, BLOCK_SAMPLES // per_row) * min(spread, 32)
            step = step // tall * tall or max(1, min(tall, LARGEST_BLOCK // per_row))
            edges = [0, *(np.flatnonzero(np.diff(rows // step)) + 1), len(rows)]
            for start, stop in pairwise(edges):
                part = taken = rows[start:stop]
                if 2 * len(part) > part[-1] - part[0]:  # a few gaps cost less to copy than to skip
                    taken = np.arange(part[0], part[-1] + 1)
                picked = (picker.take(taken, channels, pols) for picker in pickers)
                yield Piece(slice(start, stop), np.searchsorted(taken, part), _block(*picked))


def _block(*arrays: Any) -> Block:
    """Visibilities, flags and sample counts in the few types that the kernel is compiled for."""
    vis, flags, nsamples = arrays
    if vis.dtype.kind == "c":
        parts = np.ascontiguousarray(vis).view(vis.real.dtype).reshape(*vis.shape, 2)
    elif vis.dtype == [("r", "i4"), ("i", "i4")]:
        parts = vis.view(np.int32).reshape(*vis.shape, 2)
    else:
        parts = np.stack([vis["r"], vis["i"]], axis=-1)
    if parts.dtype not in (np.int32, np.float32, np.float64):
        parts = parts.astype(np.float64)
    return Block(parts, np.ascontiguousarray(flags, bool), np.ascontiguousarray(nsamples, "f4"))
