"""Write HDF5 so that a full disk is an ordinary `OSError`.

Once one of its writes has failed, HDF5 cannot close the file and may crash the interpreter. So it
is given file objects that never fail it.
"""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from hera_gencal.io.guard import AnyPath


@contextmanager
def writing_hdf5(path: AnyPath, mode: str = "w", **options: Any) -> Iterator[h5py.File]:
    """Like `h5py.File(path, mode, **options)`, for the modes "w" and "r+"."""
    with _PatientFile(path, {"w": "w+", "r+": "r+"}[mode]) as stream:
        try:
            with h5py.File(stream, mode, rdcc_nbytes=0, **options) as file:
                yield file
        finally:
            if stream.failure is not None:
                raise stream.failure


def write_through_memory(path: AnyPath, writer: Callable[[Any], None]) -> None:
    """Store what a pyuvdata HDF5 writer, which takes a file name, would write."""
    Path(path).unlink(missing_ok=True)
    image = _NamedBuffer(path)
    writer(image)
    Path(path).write_bytes(image.getbuffer())


class _PatientFile(io.FileIO):
    """Keeps its first failure for later, and writes nothing after it."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


class _NamedBuffer(io.BytesIO):
    """pyuvdata asks whether the name exists, and h5py then takes it for a file object."""

    def __init__(self, path: AnyPath) -> None:
        super().__init__()
        self._path = os.fspath(path)

    def __fspath__(self) -> str:
        return self._path
