"""What a visibility file says of itself, in the file's own order."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hera_gencal.arrays import FloatArray, IntArray
from hera_gencal.errors import GencalError
from hera_gencal.io.guard import reading
from hera_gencal.io.limits import check_size
from hera_gencal.io.read.data.conjugation import is_conjugated


@dataclass(frozen=True, eq=False)
class Header:
    """The metadata that calibration needs.

    A row is one baseline at one time. Per row: `ant1`, `ant2` (numbers), `times` (JD),
    `durations` (s), `lsts` (rad, None if not stored) and `w` (m: the path removed by phasing,
    None for unprojected data). Per channel: `freqs`, `widths` (Hz) and `windows`. `pol_numbers`
    are pyuvdata's, and `telescope` is a `pyuvdata.Telescope` that belongs to this header.
    `conjugated` means that the samples are stored as the conjugates of what pyuvdata reads.
    """

    telescope: Any
    ant1: IntArray
    ant2: IntArray
    times: FloatArray
    durations: FloatArray
    lsts: FloatArray | None
    w: FloatArray | None
    freqs: FloatArray
    widths: FloatArray
    windows: IntArray
    pol_numbers: IntArray
    vis_units: str
    conjugated: bool = False


def header_of_uvdata(uvdata: Any) -> Header:
    """The header of a `UVData` object."""
    projected = _projected_rows(uvdata.phase_center_catalog, uvdata.phase_center_id_array)
    return Header(
        telescope=uvdata.telescope.copy(),
        ant1=np.asarray(uvdata.ant_1_array, np.int64),
        ant2=np.asarray(uvdata.ant_2_array, np.int64),
        times=np.asarray(uvdata.time_array, float),
        durations=np.asarray(uvdata.integration_time, float),
        lsts=uvdata.lst_array,
        w=uvdata.uvw_array[:, 2] * projected if projected.any() else None,
        freqs=np.asarray(uvdata.freq_array, float),
        widths=np.abs(np.asarray(uvdata.channel_width, float)),
        windows=np.asarray(uvdata.flex_spw_id_array),
        pol_numbers=np.asarray(uvdata.polarization_array),
        vis_units=str(uvdata.vis_units),
    )


def header_of_uvh5(path: Path) -> Header:
    """The checked header of a UVH5 file, without the astrometry that `UVData.read` would do."""
    from pyuvdata import Telescope
    from pyuvdata.uvdata import FastUVH5Meta

    declared_rows(path)
    meta = FastUVH5Meta(path)
    try:
        group = meta.header
        telescope = Telescope.from_hdf5(meta, run_check=False)
        pol_numbers = np.asarray(group["polarization_array"], np.int64)
        telescope.update_params_from_known_telescopes(
            warn=False,
            run_check=False,
            x_orientation=meta.x_orientation,
            polarization_array=pol_numbers,
            override_known_params=False,
        )
        freqs = np.asarray(group["freq_array"], float).ravel()
        times = np.asarray(group["time_array"], float)
        if meta.phase_center_catalog is None:
            projected = np.full(len(times), group["phase_type"][()] == b"phased")
        else:
            ids = group["phase_center_id_array"][()]
            projected = _projected_rows(meta.phase_center_catalog, ids)
        only_window = np.ravel(group.get("spw_array", 0))[0]
        windows = group.get("flex_spw_id_array", np.full(len(freqs), only_window))
        header = Header(
            telescope=telescope,
            ant1=np.asarray(group["ant_1_array"], np.int64),
            ant2=np.asarray(group["ant_2_array"], np.int64),
            times=times,
            durations=_spread(group["integration_time"], len(times)),
            lsts=group["lst_array"][()] if "lst_array" in group else None,
            w=group["uvw_array"][()][:, 2] * projected if projected.any() else None,
            freqs=freqs,
            widths=np.abs(_spread(group["channel_width"], len(freqs))),
            windows=np.asarray(windows, np.int64),
            pol_numbers=pol_numbers,
            vis_units=str(meta.vis_units),
        )
        check_header(str(path), header)
        # pyuvdata works out anew the uvw of phased files from before its catalogue of centres.
        if meta.phase_center_catalog is None and projected.any():
            return header
        conjugated = is_conjugated(telescope, group.get, bool(projected.any()))
        return replace(header, conjugated=conjugated)
    finally:
        meta.close()


def check_header(name: str, header: Header) -> None:
    """Refuse a header that contradicts itself or holds impossible values."""
    check_size(name, "antennas", len(header.telescope.antenna_numbers))
    check_size(name, "channels", len(header.freqs))
    check_size(name, "baseline-times", len(header.times))
    lengths = {len(header.ant1), len(header.ant2), len(header.times), len(header.durations)}
    if len(lengths) > 1:
        raise GencalError(
            f"{name} has an inconsistent header: {len(header.ant1)} baselines are listed "
            f"against {len(header.times)} times."
        )
    for what, values, count in (
        ("channel widths", header.widths, len(header.freqs)),
        ("window numbers", header.windows, len(header.freqs)),
        ("sidereal times", header.lsts, len(header.times)),
    ):
        if values is not None and len(values) != count:
            raise GencalError(
                f"{name} has an inconsistent header: {len(values)} {what} in place of {count}."
            )
    for what, values in (
        ("times", header.times),
        ("integration times", header.durations),
        ("frequencies", header.freqs),
        ("channel widths", header.widths),
    ):
        if not (np.isfinite(values).all() and (values >= 0).all() and values.any()):
            raise GencalError(f"{name} has {what} that are missing, negative or not finite.")
    if len(np.unique(header.freqs)) < len(header.freqs):
        raise GencalError(f"{name} holds the same frequency twice; keep one of its windows.")
    unknown = np.setdiff1d(np.union1d(header.ant1, header.ant2), header.telescope.antenna_numbers)
    if len(unknown):
        raise GencalError(f"{name} has data but no position for antennas {unknown.tolist()}.")


def declared_rows(path: Path) -> int:
    """The rows of a UVH5 file, once its shapes are within the limits. No array is loaded."""
    with reading(path, "UVH5"), h5py.File(path, "r") as file:
        group = file["Header"]
        check_size(path, "antennas", group["antenna_numbers"].size)
        check_size(path, "channels", group["freq_array"].size)
        keys = "time_array", "ant_1_array", "ant_2_array", "integration_time"
        rows = max(int(group[key].size) for key in keys)
    check_size(path, "baseline-times", rows)
    return rows


def _spread(dataset: h5py.Dataset, length: int) -> FloatArray:
    """Old files store one number where new ones store an array."""
    values = np.asarray(dataset, float).ravel()
    return np.full(length, values[0]) if len(values) == 1 else values


def _projected_rows(catalog: dict[int, dict[str, Any]], ids: IntArray) -> IntArray:
    phased = [key for key, centre in catalog.items() if centre["cat_type"] != "unprojected"]
    return np.isin(ids, phased)
