"""A sky model's file, known by its content, or a pyradiosky `SkyModel`, as sources or pixels."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import h5py

from hera_gencal.errors import GencalError
from hera_gencal.io.guard import existing, first_bytes
from hera_gencal.io.limits import check_fits, check_size
from hera_gencal.io.read.skies.maps import Pixels
from hera_gencal.io.read.skies.spectra import Spectra
from hera_gencal.io.read.skies.table import Catalogue, from_astropy
from hera_gencal.io.read.skies.text import read_text_catalogue
from hera_gencal.io.read.skies.votable import read_votable

HEAD_BYTES = 4096  # room for the comments ahead of a VOTable's first element
SKYH5_COPIES = 3  # of a catalogue's data, as pyradiosky reads it, gives it units and stores it
TEXT_COPIES = 15  # of a text file, once each of its cells is a Python string


@contextmanager
def open_model(source: Any, memory: float) -> Iterator[Catalogue | Pixels]:
    """What the path or `SkyModel` `source` holds. A map stays on disk, to be read in batches."""
    if not isinstance(source, str | PathLike):
        yield _from_pyradiosky(source)
        return
    path = existing(source)
    head = first_bytes(path, HEAD_BYTES)
    if not head.startswith(b"\x89HDF"):
        yield _read_catalogue(path, head, memory)
        return
    with h5py.File(path) as file:
        if "Data/stokes" not in file:
            raise GencalError(f"{path} is an HDF5 file but not a skyh5 sky model: no Data/stokes.")
        if _word(file["Header/component_type"]) == "healpix":
            yield _open_map(path, file["Header"], file["Data/stokes"])
            return
        check_fits(path, SKYH5_COPIES * sum(data.nbytes for data in file["Data"].values()), memory)
    from pyradiosky import SkyModel

    yield _from_pyradiosky(SkyModel.from_skyh5(str(path), run_check=False))


def _read_catalogue(path: Path, head: bytes, memory: float) -> Catalogue:
    if head.startswith(b"SR\0"):  # IDL's save file, in which FHD keeps its catalogues
        from pyradiosky import SkyModel

        model = SkyModel.from_fhd_catalog(str(path), run_check=False)
        return Catalogue(_spectra(model), model.skycoord)
    if head.startswith(b"SIMPLE  ="):
        return _read_fits(path)
    if head.startswith((b"\x1f\x8b", b"PK\x03\x04")):
        raise GencalError(f"{path} is compressed or a spreadsheet; unpack it, or save it as text.")
    if b"<VOTABLE" in head or b"<?xml" in head:
        return read_votable(path)
    check_fits(path, TEXT_COPIES * path.stat().st_size, memory)
    return read_text_catalogue(path)


def _read_fits(path: Path) -> Catalogue:
    from astropy.table import Table

    try:
        table = Table.read(path, format="fits", memmap=True, unit_parse_strict="silent")
    except (OSError, ValueError) as error:
        message = f"{path} is a FITS file with no table that can be read ({error})"
        raise GencalError(f"{message}; a map must be skyh5.") from error
    return from_astropy(path, table)


def _from_pyradiosky(model: Any) -> Catalogue | Pixels:
    from pyradiosky import SkyModel

    if not isinstance(model, SkyModel):
        raise GencalError(f"Expected a sky model's file or a SkyModel, not {type(model).__name__}.")
    if model.stokes is None:
        raise GencalError("The SkyModel object is empty.")
    if model.component_type != "healpix":
        return Catalogue(_spectra(model), model.skycoord)
    order = model.hpx_order or "ring"
    return Pixels(_spectra(model), model.hpx_inds, int(model.nside), order, model.hpx_frame)


def _spectra(model: Any) -> Spectra:
    shape: dict[str, Any] = {"is_map": model.component_type == "healpix"}
    if model.spectral_type == "spectral_index":
        shape |= {"reference": model.reference_frequency.to_value("Hz")}
        shape |= {"index": model.spectral_index}
    elif model.spectral_type != "flat":
        shape["freqs"] = model.freq_array.to_value("Hz")
    return Spectra(model.stokes.value, model.stokes.unit, **shape)


def _open_map(path: Path, header: h5py.Group, stokes: h5py.Dataset) -> Pixels:
    """pyradiosky would load every Stokes parameter of every pixel: gigabytes for a fine map."""
    from astropy.coordinates import SkyCoord
    from astropy.units import Unit

    _, n_freqs, n_pixels = stokes.shape
    check_size(path, "pixels", n_pixels)
    check_size(path, "channels", n_freqs)
    check_size(path, "pixels times frequencies", n_pixels * n_freqs)
    shape: dict[str, Any] = {"is_map": True}
    if (kind := _word(header["spectral_type"])) == "spectral_index":
        reference = header["reference_frequency"]
        shape |= {"reference": reference, "index": header["spectral_index"]}
        shape["hertz"] = Unit(reference.attrs["unit"]).to("Hz")
    elif kind != "flat":
        shape["freqs"] = header["freq_array"][()] * Unit(header["freq_array"].attrs["unit"]).to(
            "Hz"
        )
    if header["hpx_inds"].shape != (n_pixels,) or len(shape.get("freqs", [0])) != n_freqs:
        raise ValueError("its Stokes parameters do not match its pixels and frequencies")
    stored, frame = header.get("hpx_frame", header.get("frame")), {"frame": "icrs"}
    if isinstance(stored, h5py.Group):
        frame = {
            key: _word(stored[key]) for key in ("frame", "equinox", "obstime") if key in stored
        }
    elif stored is not None:
        frame = {"frame": _word(stored)}
    return Pixels(
        Spectra(stokes, Unit(stokes.attrs["unit"]), **shape),
        header["hpx_inds"],
        int(header["nside"][()]),
        _word(header["hpx_order"]) if "hpx_order" in header else "ring",
        SkyCoord(0, 0, unit="rad", **frame).frame.replicate_without_data(),
    )


def _word(dataset: h5py.Dataset) -> str:
    return bytes(dataset[()]).decode()
