"""A sky model's file, known by its content, as a pyradiosky `SkyModel`."""

from os import PathLike
from pathlib import Path
from typing import Any

from hera_gencal.errors import GencalError
from hera_gencal.io.guard import existing, first_bytes
from hera_gencal.io.read.skies.text import read_text_catalogue
from hera_gencal.io.read.skies.votable import read_votable

HEAD_BYTES = 4096  # room for the comments ahead of a VOTable's first element


def read_model(source: Any) -> Any:
    """The `SkyModel` at the path `source`, or `source` itself if it is one."""
    from pyradiosky import SkyModel

    if isinstance(source, SkyModel):
        if source.stokes is None:
            raise GencalError("The SkyModel object is empty.")
        return source
    if not isinstance(source, str | PathLike):
        raise GencalError(
            f"Expected a sky model's file or a SkyModel, not {type(source).__name__}."
        )
    path = existing(source)
    head = first_bytes(path, HEAD_BYTES)
    if head.startswith(b"\x89HDF"):
        _check_skyh5(path)
        return SkyModel.from_skyh5(str(path), run_check=False)
    if head.startswith(b"SR\0"):  # IDL's save file, in which FHD keeps its catalogues
        return SkyModel.from_fhd_catalog(str(path), run_check=False)
    if head.startswith(b"SIMPLE  ="):
        raise GencalError(f"{path} is a FITS file, which pyradiosky does not read; use skyh5.")
    if head.startswith((b"\x1f\x8b", b"PK\x03\x04")):
        raise GencalError(f"{path} is compressed or a spreadsheet; unpack it, or save it as text.")
    if b"<VOTABLE" in head or b"<?xml" in head:
        return read_votable(path)
    return read_text_catalogue(path)


def _check_skyh5(path: Path) -> None:
    import h5py

    with h5py.File(path) as file:
        if "Data/stokes" not in file:
            raise GencalError(f"{path} is an HDF5 file but not a skyh5 sky model: no Data/stokes.")
