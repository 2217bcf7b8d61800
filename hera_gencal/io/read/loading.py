"""Know a file's kind by its content, and load whole the kinds that are left to pyuvdata."""

import logging
from functools import partial
from pathlib import Path
from typing import Any

import h5py

from hera_gencal.errors import GencalError
from hera_gencal.io.guard import AnyPath, existing, first_bytes, offline, reading
from hera_gencal.io.read.data.conjugation import is_conjugated
from hera_gencal.io.read.data.miriad import check_miriad, is_miriad

logger = logging.getLogger(__name__)

CONJUGATED = "%s has every uvw reversed: its visibilities are conjugated, as pyuvdata does."


def is_plain_uvh5(path: Path) -> bool:
    """Whether the chunked reader can take the file, whatever its name ends in."""
    if path.is_dir() or not first_bytes(path).startswith(b"\x89HDF"):
        return False
    with reading(path, "UVH5"), h5py.File(path, "r") as file:
        if "Data/visdata" in file:
            return "Header/flex_spw_polarization_array" not in file
        kind = (
            "calibration solutions; see --cal" if "Header/cal_type" in file else "no visibilities"
        )
    raise GencalError(f"{path} is not a UVH5 file: it holds {kind}.")


def read_uvdata(path: Path) -> Any:
    """Any visibility file as a `UVData`, with pyuvdata's repair of the sign but not its checks."""
    from astropy.io import fits
    from pyuvdata import UVData

    with reading(path, "visibilities"), offline():
        start = b"" if path.is_dir() else first_bytes(path)
        if start.startswith(b"SIMPLE") and not (keys := fits.getheader(path)).get("GROUPS"):
            kind = "calibration solutions; see --cal" if "CALTYPE" in keys else "no visibilities"
            raise GencalError(f"{path} is not a UVFITS file: it holds {kind}.")
        file_type = {b"SIMP": "uvfits", b"\x89HDF": "uvh5"}.get(start[:4])
        if is_miriad(path):
            check_miriad(path)
        elif file_type is None and not any((path / n).exists() for n in ("OBSERVATION", "in_read")):
            raise GencalError(f"{path} is not a visibility file (UVH5, UVFITS, MIRIAD or MS).")
        uvdata = UVData.from_file(
            str(path), file_type=file_type, run_check=False, run_check_acceptability=False
        )
        centres = map(uvdata.phase_center_catalog.get, set(uvdata.phase_center_id_array.tolist()))
        projected = any(centre["cat_type"] != "unprojected" for centre in centres)
        if is_conjugated(uvdata.telescope, partial(getattr, uvdata), projected):
            logger.warning(CONJUGATED, path.name)
            uvdata.uvw_array *= -1
            uvdata.data_array.imag *= -1
        return uvdata


def read_uvcal(path: AnyPath, *, with_lsts: bool = True) -> Any:
    """A calfits or calh5 file as a `UVCal`, known by its content and not by its name.

    calfits stores no sidereal times, and pyuvdata takes a second to load the tables for them.
    """
    from astropy.io import fits
    from pyuvdata import UVCal
    from pyuvdata.uvcal.calfits import CALFITS

    file = existing(path, directory_ok=True)
    start = b"" if file.is_dir() else first_bytes(file)
    with reading(file, "calfits or calh5"), offline():
        if start.startswith(b"\x89HDF"):
            with h5py.File(file, "r") as opened:
                file_type = "calh5" if "Header/cal_type" in opened else None
        else:
            keys = fits.getheader(file) if start.startswith(b"SIMPLE") else {}
            file_type = "calfits" if "CALTYPE" in keys else None
            unoriented = file_type and "XORIENT" not in keys
            if unoriented and "POLTYA" not in fits.getdata(file, "ANTENNAS").names:
                raise GencalError(
                    f"{file} does not say where its x feeds point; set XORIENT in its header."
                )
        if file_type is None:
            raise GencalError(f"{file} holds no calibration solutions: it is not calfits or calh5.")
        if file_type == "calfits" and not with_lsts:
            cal = CALFITS()
            cal.set_lsts_from_time_array = lambda **_: None
            cal.read_calfits(str(file), run_check=False)
            del cal.set_lsts_from_time_array
            return cal
        return UVCal.from_file(
            str(file), file_type=file_type, run_check=False, run_check_acceptability=False
        )
