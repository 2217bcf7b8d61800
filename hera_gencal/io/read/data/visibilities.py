"""Open a visibility file or a `UVData` object, and read it in the solver's order."""

import logging
from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray, IntArray, Snapshots
from hera_gencal.errors import GencalError
from hera_gencal.geometry.layout import Layout
from hera_gencal.io import feeds
from hera_gencal.io.guard import existing, offline, reading
from hera_gencal.io.read.data.cadence import build_grid, nearest
from hera_gencal.io.read.data.gather import Samples
from hera_gencal.io.read.data.header import Header, check_header, header_of_uvdata, header_of_uvh5
from hera_gencal.io.read.data.noise import NoiseModel
from hera_gencal.io.read.data.sources import FileSource, MemorySource
from hera_gencal.io.read.loading import CONJUGATED, is_plain_uvh5, read_uvdata

logger = logging.getLogger(__name__)

Selection: TypeAlias = slice | Sequence[int] | IntArray

ALL = slice(None)
SIDEREAL_TURNS_PER_DAY = 1.00273790935
# Autocorrelations in this range keep |V|^2, the weights and their sums well inside float32.
SINGLE_PRECISION_RANGE = (1e-8, 1e12)


class Observation:
    """One file's visibilities, on ascending times and frequencies.

    `antennas` are the numbers of those with data, ascending, and `positions` their (east, north,
    up) in metres. `pairs` (n, 2) lists the cross-correlations, lower number first. Per time:
    `times` (JD), `lsts` (rad), `integration_times` (s). Per channel: `freqs`, `channel_widths`
    (Hz). `pols` names the parallel hands by physical feed and `pol_numbers` gives pyuvdata's
    number for each; `ignored_pols` are those that were not asked for. `diameter` is in metres, or
    None if the file does not say. `location` is an astropy `EarthLocation`, and `path` is None for
    an object in memory.
    """

    def __init__(
        self,
        path: Path | None,
        header: Header,
        source: FileSource | MemorySource,
        upsample: bool,
        pols: Sequence[str] = (),
    ) -> None:
        self.path = path
        self.name = path.name if path else "the UVData object"
        self.telescope = header.telescope
        self.location = header.telescope.location
        self.vis_units = header.vis_units
        self.x_orientation = feeds.x_orientation(header.telescope)
        columns = _parallel_columns(self.name, header, self.x_orientation)
        self.ignored_pols = _not_among(self.name, pols, list(columns), self.x_orientation)
        columns = {pol: k for pol, k in columns.items() if pol not in self.ignored_pols}
        self.pols = tuple(columns)
        self.pol_numbers = {pol: int(header.pol_numbers[k]) for pol, k in columns.items()}

        grid = build_grid(self.name, header, upsample=upsample)
        self.antennas = np.unique(grid.pairs)
        self.pairs = grid.pairs[grid.pairs[:, 0] != grid.pairs[:, 1]]
        if len(self.pairs) == 0:
            raise GencalError(f"{self.name} holds only autocorrelations.")
        self.positions, self.diameter = _dishes(self.name, header.telescope, self.antennas)
        self.times, self.integration_times = grid.times, grid.durations

        order = np.argsort(header.freqs)
        self.freqs, self.channel_widths = header.freqs[order], header.widths[order]
        pol_columns = np.array(list(columns.values()))
        self.samples = Samples(source, header, grid, self.antennas, order, pol_columns)
        self._noise = NoiseModel(self.name, self.samples)

    @cached_property
    def lsts(self) -> FloatArray:
        """Local sidereal time of each solution time, in radians."""
        from pyuvdata.utils import get_lst_for_time

        header = self.samples.header
        if header.lsts is None:
            with offline():
                return get_lst_for_time(self.times, telescope_loc=self.location)
        stored, rows = np.unique(header.times, return_index=True)
        row = rows[nearest(stored, self.times)]
        turns = (self.times - header.times[row]) * SIDEREAL_TURNS_PER_DAY
        return (header.lsts[row] + 2 * np.pi * turns) % (2 * np.pi)

    @cached_property
    def dtype(self) -> type:
        """The type that `read` gives: the file's precision, unless its units need double."""
        if self.samples.source.is_double:
            return np.complex128
        for time in range(len(self.times)):
            powers = self._noise.at(time).values
            if powers.any():
                low, high = SINGLE_PRECISION_RANGE
                return np.complex64 if low < np.median(powers[powers > 0]) < high else np.complex128
        return np.complex64

    def read(
        self, layout: Layout, pols: Sequence[str], times: Selection = ALL, channels: Selection = ALL
    ) -> dict[str, Snapshots]:
        """Unprojected visibilities and their weights on the layout's baselines, in one pass.

        `channels` must ascend. Baselines and antennas that the file lacks get zero weight.
        """
        time_index, channel_index = self.indices(times, channels)
        pol_index = np.array([self._pol_index(pol) for pol in pols], np.int64)
        dtype = self.dtype
        inverse = np.array([self.inverse_powers(pol, times, channels) for pol in pols])
        vis, weights = self.samples.gather(
            baseline_numbers(layout), time_index, channel_index, pol_index, inverse, dtype
        )
        freqs = self.freqs[channel_index]
        return {pol: Snapshots(vis[k], weights[k], freqs) for k, pol in enumerate(pols)}

    def inverse_powers(self, pol: str, times: Selection, channels: Selection) -> FloatArray:
        """The noise model's 1 / V_ii, (n_antennas, n_times, n_freqs); 0 where it is unknown."""
        time_index, channel_index = self.indices(times, channels)
        inverse = np.zeros((len(self.antennas), len(time_index), len(channel_index)))
        for k, time in enumerate(time_index):
            powers = self._noise.at(int(time)).values[self._pol_index(pol)][:, channel_index]
            np.divide(1, powers, out=inverse[:, k], where=powers > 0)
        return inverse

    def has_autos(self, pol: str, times: Selection, channels: Selection) -> BoolArray:
        """Where `inverse_powers` is of an antenna's own autocorrelation, and no estimate."""
        time_index, channel_index = self.indices(times, channels)
        spectra = (self._noise.at(int(time)).measured[self._pol_index(pol)] for time in time_index)
        return np.stack([spectrum[:, channel_index] for spectrum in spectra], axis=1)

    def read_autos(
        self, layout: Layout, pol: str, times: Selection = ALL, channels: Selection = ALL
    ) -> FloatArray:
        """Autocorrelations (n_antennas, n_times, n_freqs); 0 where flagged, bad or missing."""
        time_index, channel_index = self.indices(times, channels)
        column = self._pol_index(pol)
        present = np.isin(layout.antennas, self.antennas)
        where = np.ix_(np.searchsorted(self.antennas, layout.antennas[present]), channel_index)
        autos = np.zeros((layout.n_antennas, len(time_index), len(channel_index)))
        for k, time in enumerate(time_index):
            values, measured = self._noise.at(int(time))
            autos[present, k] = values[column][where] * measured[column][where]
        return autos

    def indices(self, times: Selection, channels: Selection) -> tuple[IntArray, IntArray]:
        """Selections of times and channels as index arrays."""
        return _as_indices(times, len(self.times)), _as_indices(channels, len(self.freqs))

    def _pol_index(self, pol: str) -> int:
        if pol not in self.pols:
            raise GencalError(f"{self.name} has no {pol} data, only {' and '.join(self.pols)}.")
        return self.pols.index(pol)


def baseline_numbers(layout: Layout) -> IntArray:
    """The antenna numbers of a layout's baselines, shape (n_baselines, 2)."""
    return np.stack([layout.antennas[layout.ant1], layout.antennas[layout.ant2]], axis=1)


def open_visibilities(
    data: Any, *, upsample: bool = False, downsample: bool = False, pols: Sequence[str] = ()
) -> Observation:
    """Open a path or a `UVData`. Of a UVH5 file only the header is read; others are read whole.

    Baseline-dependent averaging is brought to the longest integration, as `downsample` asks
    outright, or with `upsample` to the shortest. With `pols`, only those feeds are used.
    """
    if upsample and downsample:
        raise GencalError("Choose one of --upsample and --downsample.")
    if not isinstance(data, str | PathLike):
        return _open_uvdata(None, data, upsample, pols)
    path = existing(data, directory_ok=True)
    if not is_plain_uvh5(path):
        return _open_uvdata(path, read_uvdata(path), upsample, pols)
    with reading(path, "UVH5"), offline():
        header = header_of_uvh5(path)
        if header.conjugated:
            logger.warning(CONJUGATED, path.name)
        shape = (len(header.times), len(header.freqs), len(header.pol_numbers))
        return Observation(path, header, FileSource.open(path, shape), upsample, pols)


def _open_uvdata(
    path: Path | None, uvdata: Any, upsample: bool, pols: Sequence[str]
) -> Observation:
    from pyuvdata import UVData

    if not isinstance(uvdata, UVData):
        raise GencalError(f"Expected a path or a UVData object, not {type(uvdata).__name__}.")
    if uvdata.metadata_only:
        raise GencalError("The UVData object holds no visibilities; read it with its data.")
    with offline():
        if uvdata.flex_spw_polarization_array is not None:
            uvdata = uvdata.copy()
            uvdata.remove_flex_pol()
        header = header_of_uvdata(uvdata)
        check_header(str(path or "The UVData object"), header)
        return Observation(path, header, MemorySource(uvdata), upsample, pols)


def _parallel_columns(name: str, header: Header, orientation: str | None) -> dict[str, int]:
    """The file's column of each parallel hand, by name."""
    from pyuvdata.utils import polnum2str

    hands, numbers = feeds.parallel_hands(orientation), header.pol_numbers.tolist()
    columns = {hands[number]: k for k, number in enumerate(numbers) if number in hands}
    if not columns:
        held = ", ".join(polnum2str(numbers, x_orientation=orientation))
        raise GencalError(f"{name} has no parallel-hand polarization (ee or nn), only {held}.")
    if orientation is None and {"ee", "nn"} & set(columns):
        logger.warning("%s does not say where its x feeds point: taking them to be east.", name)
    return dict(sorted(columns.items()))


def _not_among(
    name: str, asked: Sequence[str], held: list[str], orientation: str | None
) -> tuple[str, ...]:
    """The parallel hands of `held` that are not `asked` for, by physical feed or by label."""
    wanted = {feeds.pol_of_feed(feeds.parse_feed(pol), orientation) for pol in asked} or set(held)
    if absent := sorted(wanted.difference(held)):
        message = f"{name} has no {' or '.join(absent)} data, only {' and '.join(held)}"
        if wanted.isdisjoint(held):
            raise GencalError(f"{message}; see --pols.")
        logger.warning("%s.", message)
    return tuple(pol for pol in held if pol not in wanted)


def _dishes(name: str, telescope: Any, antennas: IntArray) -> tuple[FloatArray, float | None]:
    """East, north and up of the given antennas, and their typical diameter."""
    order = np.argsort(telescope.antenna_numbers)
    index = order[np.searchsorted(telescope.antenna_numbers, antennas, sorter=order)]
    positions = telescope.get_enu_antpos()[index]
    if not np.isfinite(positions).all():
        raise GencalError(f"{name} has antenna positions that are not finite.")
    if telescope.antenna_diameters is None:
        return positions, 14.0 if telescope.name.upper() == "HERA" else None
    diameter = float(np.median(telescope.antenna_diameters[index]))
    return positions, diameter if diameter > 0 else None


def _as_indices(selection: Selection, length: int) -> IntArray:
    index = selection if isinstance(selection, slice) else np.asarray(selection, np.int64)
    return np.arange(length)[index]
