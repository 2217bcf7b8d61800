"""Gains out: a `UVCal`, written as calfits or calh5."""

import logging
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from hera_gencal.io.guard import AnyPath, offline
from hera_gencal.io.hdf5 import write_through_memory
from hera_gencal.io.names import plain_text, with_utf8_names
from hera_gencal.io.read.data.cadence import SAME_TIME
from hera_gencal.io.read.data.visibilities import Observation

logger = logging.getLogger(__name__)

SAME_FREQUENCY = 1e-3  # Hz, pyuvdata's tolerance
FITS_NAME_LENGTH = 8  # pyuvdata cuts antenna names to this, and then cannot match them
SLIGHT_DRIFT = 0.1  # of a step: each gain still lies well within its own integration
DRIFTING = "its times drift from even steps by more than uvcalibrate allows"


class PolarizationGains(NamedTuple):
    """One polarization's solution, shape (n_antennas, n_times, n_freqs).

    `antenna_chisq` has that shape and `chisq` (n_times, n_freqs); both are per degree of freedom.
    """

    gains: ComplexArray
    solved: BoolArray
    antenna_chisq: FloatArray
    chisq: FloatArray


def calfits_obstacle(observation: Observation) -> str | None:
    """Why calfits cannot hold gains for this observation, or None if it can.

    `DRIFTING` comes last, as the one obstacle that does not trouble hera_cal.
    """
    times = observation.times
    if np.ptp(observation.samples.header.windows) > 0:
        return "it has several spectral windows"
    if _unevenness(times) > max(SLIGHT_DRIFT * np.ptp(times) / len(times), 0.9 * SAME_TIME):
        return "its times are not evenly spaced"
    if _unevenness(observation.samples.header.freqs) > 0.9 * SAME_FREQUENCY:
        return "its channels are not evenly spaced"
    if np.ptp(observation.channel_widths) > SAME_FREQUENCY:
        return "its channels differ in width"
    names = "".join(observation.telescope.antenna_names)
    if plain_text(names) != names:
        return "its antenna names are not plain ASCII"
    if _unevenness(np.sort(list(observation.pol_numbers.values()))) > 0:
        return "it mixes linear and circular feeds"
    return DRIFTING if _unevenness(times) > 0.9 * SAME_TIME else None


def build_uvcal(
    observation: Observation,
    antennas: IntArray,
    solutions: Mapping[str, PolarizationGains],
    *,
    history: str = "",
    gain_scale: str | None = None,
    pol_convention: str | None = None,
) -> Any:
    """A `UVCal` for every antenna with data; `solutions` cover the numbers in `antennas`.

    Whatever is unsolved, or not among `antennas`, is 1 and flagged. Channels are stored in the
    data's own order, because pyuvdata and hera_cal apply gains by position.
    """
    _warn_of_unordered_times(observation)
    pols = sorted(solutions, key=lambda pol: -observation.pol_numbers[pol])
    cal = _empty_uvcal(observation, pols)
    cal.history = plain_text(history) + cal.pyuvdata_version_str
    cal.gain_scale, cal.pol_convention = gain_scale, pol_convention
    order = observation.samples.channel_order
    present = np.isin(antennas, observation.antennas)
    rows = np.searchsorted(observation.antennas, np.asarray(antennas)[present])
    for column, pol in enumerate(pols):
        gains, solved, antenna_chisq, chisq = solutions[pol]
        solved = solved & np.isfinite(gains) & (gains != 0)
        quality = np.where(solved & np.isfinite(antenna_chisq), antenna_chisq, 0)
        where = rows[:, None], order, slice(None), column
        cal.gain_array[where] = np.where(solved, gains, 1)[present].swapaxes(1, 2)
        cal.flag_array[where] = ~solved[present].swapaxes(1, 2)
        cal.quality_array[where] = quality[present].swapaxes(1, 2)
        cal.total_quality_array[order, :, column] = np.where(np.isfinite(chisq), chisq, 0).T
    return cal


def write_calibration(cal: Any, path: AnyPath, *, calh5: bool = False) -> None:
    """Write a `UVCal` to a staged path: as calfits, if `calfits_obstacle` found none, or calh5."""
    from astropy.io import fits

    Path(path).unlink(missing_ok=True)
    with offline():
        if calh5:
            write_through_memory(path, partial(with_utf8_names(cal).write_calh5, run_check=False))
            return
        telescope = cal.telescope
        cal.telescope = telescope.copy()
        cal.telescope.name = plain_text(telescope.name)
        cal.telescope.instrument = telescope.instrument and plain_text(telescope.instrument)
        try:
            cal.write_calfits(str(path), run_check=False)
        finally:
            cal.telescope = telescope
        # pyuvdata steps by the integration time or by a rounded first difference, either of which
        # can drift from the data's times by more than `uvcalibrate` allows. It also numbers the
        # window 0, and `uvcalibrate` wants the data's number.
        with fits.open(path, mode="update") as hdus:
            hdus[0].header["CRVAL5"] = hdus["TOTQLTY"].header["CRVAL4"] = int(cal.spw_array[0]) + 1
            for number, axis in ((3, cal.time_array), (4, cal.freq_array)):
                if len(axis) > 1:
                    for hdu, k in ((hdus[0], number), (hdus["TOTQLTY"], number - 1)):
                        hdu.header[f"CRVAL{k}"], hdu.header[f"CDELT{k}"] = _even_steps(axis)
        _restore_names(path, list(map(str, telescope.antenna_names)))


def _restore_names(path: AnyPath, names: list[str]) -> None:
    """Store the antennas' names exactly, as `uvcalibrate` matches them, in a calfits file.

    pyuvdata cuts a long name, and astropy strips trailing blanks as it writes and as it reads. In
    FITS a null ends a string, so such a name is followed by a null, and then by a blank to strip.
    """
    from astropy.io import fits

    stored = [name + "\0 " * name.endswith(" ") for name in names]
    length = max(map(len, stored))
    if stored == names and length <= FITS_NAME_LENGTH:
        return
    with fits.open(path, mode="update") as hdus:
        table = hdus["ANTENNAS"]
        others = [column for column in table.columns if column.name != "ANTNAME"]
        columns = [fits.Column("ANTNAME", f"{length}A", array=names), *others]
        hdus["ANTENNAS"] = fits.BinTableHDU.from_columns(columns, table.header)
    with fits.open(path) as hdus:
        start, width = hdus["ANTENNAS"].fileinfo()["datLoc"], hdus["ANTENNAS"].header["NAXIS1"]
    with Path(path).open("r+b") as file:
        for row, name in enumerate(stored):
            file.seek(start + row * width)
            file.write(name.encode("ascii"))


def output_telescope(observation: Observation) -> Any:
    """A copy of the observation's telescope, with the fields that pyuvdata's writers require."""
    telescope = observation.telescope.copy()
    if telescope.feed_array is None or telescope.feed_angle is None:
        circular = observation.pols[0] in ("ll", "rr")
        telescope.set_feeds_from_x_orientation("east", feeds=list("rl" if circular else "xy"))
    if telescope.mount_type is None:
        mount = "fixed" if telescope.name.upper() == "HERA" else "other"
        telescope.mount_type = [mount] * telescope.Nants
    telescope.instrument = telescope.instrument or telescope.name
    return telescope


def set_frequency_axis(
    target: Any, freqs: FloatArray, widths: FloatArray, windows: IntArray
) -> None:
    """Give a `UVCal` or `UVData` these channels."""
    target.freq_array, target.Nfreqs = freqs.copy(), len(freqs)
    target.channel_width = widths.copy()
    target.flex_spw_id_array = windows.copy()
    target.spw_array = np.array(list(dict.fromkeys(windows.tolist())))
    target.Nspws = len(target.spw_array)


def _empty_uvcal(observation: Observation, pols: list[str]) -> Any:
    """All 1 and flagged. `UVCal.new` would spend a second on sidereal times that we have."""
    from pyuvdata import UVCal

    cal = UVCal()
    cal.telescope = output_telescope(observation)
    cal.cal_type, cal.cal_style, cal.wide_band = "gain", "redundant", False
    cal.gain_convention = "divide"
    header = observation.samples.header
    set_frequency_axis(cal, header.freqs, header.widths, header.windows)
    cal.time_array, cal.Ntimes = observation.times.copy(), len(observation.times)
    cal.lst_array = observation.lsts.copy()
    cal.integration_time = observation.integration_times.copy()
    cal.ant_array, cal.Nants_data = observation.antennas.copy(), len(observation.antennas)
    cal.jones_array, cal.Njones = np.array([observation.pol_numbers[p] for p in pols]), len(pols)
    shape = (cal.Nants_data, cal.Nfreqs, cal.Ntimes, cal.Njones)
    cal.gain_array, cal.flag_array = np.ones(shape, complex), np.ones(shape, bool)
    cal.quality_array, cal.total_quality_array = np.zeros(shape), np.zeros(shape[1:])
    return cal


def _warn_of_unordered_times(observation: Observation) -> None:
    rows = observation.samples.grid.rows[:, :, 0]
    if ((rows[:, 1:] < rows[:, :-1]) & (rows[:, 1:] >= 0)).any():
        logger.warning(
            "The rows of %s are not in time order. pyuvdata applies gains by position, so sort "
            "the data with UVData.reorder_blts before uvcalibrate.",
            observation.name,
        )


def _even_steps(axis: FloatArray) -> tuple[float, float]:
    """The start and the step of a line along the two ends, and midway between the extremes."""
    step = (axis[-1] - axis[0]) / max(len(axis) - 1, 1)
    off = axis - axis[0] - step * np.arange(len(axis))
    return float(axis[0] + (off.max() + off.min()) / 2), float(step)


def _unevenness(axis: FloatArray) -> float:
    """The largest departure from `_even_steps`."""
    start, step = _even_steps(axis)
    return float(np.abs(axis - start - step * np.arange(len(axis))).max())
