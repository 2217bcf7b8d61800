"""The history of a calibration file, without its gains."""

from pathlib import Path

import h5py

from hera_gencal.io.guard import first_bytes, reading


def calibration_history(path: Path) -> str:
    """The history of a calfits or calh5 file. FITS breaks lines of more than 72 characters."""
    from astropy.io import fits

    with reading(path, "calfits or calh5"):
        if not first_bytes(path).startswith(b"\x89HDF"):
            return str(fits.getheader(path).get("HISTORY", ""))
        with h5py.File(path, "r") as file:
            return bytes(file["Header/history"][()]).decode(errors="replace")
