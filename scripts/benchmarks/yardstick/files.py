"""A night's data and gains as the files that a user would have. Feeds come in the order ee, nn."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pyuvdata import Telescope, UVCal, UVData
from pyuvdata.utils import ECEF_from_ENU

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.geometry.hera import hera_location
from scripts.benchmarks.yardstick.options import POLS, Options
from scripts.benchmarks.yardstick.sky import SIDEREAL_DAY

START_JD, DAY = 2459122.3, 86400.0  # two hours after sunset at HERA
POL_NUMBERS = np.array([-5, -6])


def julian_dates(o: Options) -> FloatArray:
    """The middle of each integration."""
    return START_JD + (o.night * SIDEREAL_DAY + o.seconds * np.arange(o.times)) / DAY


def write_data(
    path: Path,
    o: Options,
    diameter: float,
    vis: Sequence[ComplexArray],
    autos: Sequence[FloatArray],
    flagged: BoolArray,
) -> None:
    """Write a UVH5 file in which each baseline has its lower antenna first."""
    layout, own = o.layout, np.arange(o.layout.n_antennas)
    ends = np.c_[np.r_[layout.ant1, own], np.r_[layout.ant2, own]]
    values = np.concatenate([vis, autos], axis=1)
    values = np.where((ends[:, 0] > ends[:, 1])[:, None, None], values.conj(), values)
    ends.sort(axis=1)
    order = np.lexsort(ends.T[::-1])
    data = UVData.new(
        polarization_array=POL_NUMBERS[: o.feeds],
        times=julian_dates(o),
        antpairs=ends[order],
        do_blt_outer=True,
        time_axis_faster_than_bls=False,
        **_header(o, diameter),
    )
    data.data_array = values[:, order].transpose(2, 1, 3, 0).reshape(-1, o.channels, o.feeds)
    data.flag_array = np.broadcast_to(flagged[:, None], data.data_array.shape).copy()
    data.nsample_array = np.ones(data.data_array.shape, np.float32)
    data.write_uvh5(str(path), run_check=False)


def write_gains(path: Path, o: Options, gains: ComplexArray, flags: BoolArray) -> Path:
    """Write `gains` (feed, antenna, time, channel) as a calfits, with `flags` that broadcast."""
    arrays = {"gain_array": gains, "flag_array": np.broadcast_to(flags, gains.shape)}
    UVCal.new(
        cal_style="redundant",
        gain_convention="divide",
        cal_type="gain",
        jones_array=POL_NUMBERS[: o.feeds],
        time_array=julian_dates(o),
        data={name: array.transpose(1, 3, 2, 0).copy() for name, array in arrays.items()},
        **_header(o, None),
    ).write_calfits(str(path), clobber=True)
    return path


def read_gains(path: Path) -> tuple[ComplexArray, BoolArray]:
    """Gains and flags, (feed, antenna, time, channel)."""
    cal = UVCal.from_file(str(path))
    return cal.gain_array.transpose(3, 0, 2, 1), cal.flag_array.transpose(3, 0, 2, 1)


def read_means(path: Path, o: Options) -> ComplexArray:
    """A file's group means, (feed, group, time, channel). Missing and flagged ones are 0."""
    data, layout = UVData.from_file(str(path), run_check=False), o.layout
    data.data_array[data.flag_array] = 0
    means = np.zeros((o.feeds, layout.n_groups, o.times, o.channels), complex)
    held = set(data.get_antpairs())
    for group, i, j in zip(layout.group, layout.ant1.tolist(), layout.ant2.tolist(), strict=True):
        if (i, j) in held or (j, i) in held:
            means[:, group] = [data.get_data(i, j, pol) for pol in POLS[: o.feeds]]
    return means


def _header(o: Options, diameter: float | None) -> dict[str, Any]:
    layout, location = o.layout, hera_location()
    centre = np.array([axis.to_value("m") for axis in location.geocentric])
    telescope = Telescope.new(
        name="HERA",
        instrument="HERA",
        location=location,
        antenna_positions=ECEF_from_ENU(layout.positions, center_loc=location) - centre,
        antenna_numbers=layout.antennas,
        antenna_names=[f"HH{number}" for number in layout.antennas],
        antenna_diameters=diameter and np.full(layout.n_antennas, diameter),
        x_orientation="east",
        feeds=["x", "y"],
        mount_type="fixed",
        update_from_known=False,
    )
    return {
        "telescope": telescope,
        "update_telescope_from_known": False,
        "freq_array": o.freqs,
        "channel_width": float(o.freqs[1] - o.freqs[0]),
        "integration_time": o.seconds,
    }
