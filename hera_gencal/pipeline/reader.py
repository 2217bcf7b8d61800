"""One file on the run's layout, with every flag turned into zero weight."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, IntArray, Snapshots
from hera_gencal.errors import GencalError
from hera_gencal.geometry.clock import Clock
from hera_gencal.geometry.groups import select_baselines
from hera_gencal.geometry.layout import Layout
from hera_gencal.io.read.exclusions import solar_flags
from hera_gencal.io.read.seed import Seed, read_seed
from hera_gencal.pipeline.job import Input, Job, open_data
from hera_gencal.pipeline.provenance import check_conventions
from hera_gencal.pipeline.resources.budget import Budget, Tile
from hera_gencal.pipeline.resources.runners import Runner
from hera_gencal.redcal.seed.adoption import with_degeneracies_of
from hera_gencal.redcal.seed.firstcal import Firstcal

PROBE_BASELINES = 32
PROBE_TIMES = 32


class Piece(NamedTuple):
    """Data, and the weights that its hidden baselines had."""

    data: Snapshots
    hidden_weights: FloatArray | None


class Reader:
    """A file with its seed. `allowed` (n_times, n_freqs) is what the settings leave to solve."""

    def __init__(self, job: Job, source: Input) -> None:
        self.job, self.source = job, source
        self.observation = data = open_data(source.data, job.settings)
        self.budget = Budget(job, data)
        self.budget.width(1, job.stored.pols.values() if job.stored else [None], kept=False)
        antennas = job.layout.antennas
        self.seed = read_seed(source.seeds, data, antennas) if source.seeds else None
        if self.seed is not None:
            check_conventions(data, self.seed)
        self.reference = self._read_reference() if source.references else None
        self.allowed = self._allowed()
        self.kept: dict[Tile, Piece] = {}
        self.warnings: dict[str, list[str]] = {}  # by polarization, for the log and the history

    def keep(self, tiles: Sequence[Tile], runner: Runner) -> None:
        """Read `tiles`, which cover the file, once and for all."""
        self.kept = dict(zip(tiles, runner.map(_read_tile, self, tiles), strict=True))

    def tile(self, tile: Tile) -> Piece:
        """One tile. The caller may zero more of its weights, and they may stay zero."""
        if tile in self.kept:
            return self.kept[tile]
        return self._read(tile.pol, np.array(tile.times), np.array(tile.channels))

    def sample(self, pol: str, times: IntArray, channels: IntArray) -> Snapshots:
        """A copy of the data at some ascending times and channels."""
        if not self.kept:
            return self._read(pol, times, channels).data
        shape = (self.job.layout.n_baselines, len(times), len(channels))
        vis: ComplexArray = np.empty(shape, self.observation.dtype)
        weights = np.empty(shape, vis.real.dtype)
        for tile, (data, _) in self.kept.items():
            rows, columns = _inside(times, tile.times), _inside(channels, tile.channels)
            places = (times[rows, None] - tile.times.start) * len(tile.channels)
            places = places + channels[columns] - tile.channels.start
            if tile.pol == pol and places.size:
                vis[:, rows, columns] = data.vis.reshape(len(vis), -1).take(places, axis=1)
                weights[:, rows, columns] = data.weights.reshape(len(vis), -1).take(places, axis=1)
        axes = self.job.freqs[channels], self.clock[times]
        return Snapshots(vis, weights, *axes, self._autos_if_needed(pol, times, channels))

    @cached_property
    def clock(self) -> Clock:
        """The file's times."""
        data = self.observation
        return Clock(data.times, data.lsts, 0 * data.times, float(data.location.lat.rad))

    @property
    def units(self) -> tuple[str | None, str | None]:
        """The seed's `gain_scale` and `pol_convention`."""
        return (self.seed.gain_scale, self.seed.pol_convention) if self.seed else (None, None)

    def autos(self, pol: str, times: IntArray, channels: IntArray) -> FloatArray:
        """The raw autocorrelations, and 0 wherever anything flags them."""
        autos = self.observation.read_autos(self.job.layout, pol, times, channels)
        return autos * ~self.flags(pol, times, channels)

    def start(
        self, pol: str, firstcal: Firstcal | None, times: IntArray, channels: IntArray
    ) -> ComplexArray:
        """The gains to start from: `firstcal`'s, or else the seed's, or else 1.

        A file with both has a bad seed, of which only the degeneracies are kept.
        """
        layout = self.job.layout
        gains = np.ones((layout.n_antennas, len(times), len(channels)), complex)
        if firstcal is not None:
            gains *= firstcal.gains(self.job.freqs[channels])
        if self.seed is None:
            return gains
        seed = self.seed.gains[pol].take(times, axis=1).take(channels, axis=2)
        if firstcal is None:
            return seed
        live = firstcal.solved[:, None, None] & ~self.flags(pol, times, channels)
        return with_degeneracies_of(seed, gains, live, layout)

    def coverage(self, pol: str) -> tuple[BoolArray, BoolArray]:
        """Where a sample would find data, by (time, channel) and by (antenna, time).

        A few baselines and the autocorrelations stand for the rest.
        """
        layout, data = self.job.layout, self.observation
        probed = np.zeros(layout.n_baselines, bool)
        probed[np.linspace(0, layout.n_baselines - 1, PROBE_BASELINES).astype(int)] = True
        probe = select_baselines(layout, probed)
        seen = np.zeros_like(self.allowed)
        alive = np.zeros((layout.n_antennas, len(data.times)), bool)
        for first in range(0, len(data.times), PROBE_TIMES):
            times = slice(first, first + PROBE_TIMES)
            if not self.kept:
                seen[times] = data.read(probe, [pol], times)[pol].weights.any(axis=0)
            alive[:, times] = data.read_autos(layout, pol, times).any(axis=2)
        for tile, piece in self.kept.items():
            if tile.pol == pol:
                seen[tile.where] = piece.data.weights[probed].any(axis=0)
        usable = self.allowed
        if not alive.any():
            alive[:] = True
        if self.seed is not None:
            usable = usable & ~self.seed.flags[pol].all(axis=0)
            alive &= ~self.seed.flags[pol].all(axis=2)
        return (usable & seen if (usable & seen).any() else usable), alive

    def _read(self, pol: str, times: IntArray, channels: IntArray) -> Piece:
        layout, hidden = self.job.layout, self.job.hidden
        data = self.observation.read(layout, [pol], times, channels)[pol]
        autos = self._autos_if_needed(pol, times, channels)
        data = replace(data, clock=self.clock[times], autos=autos)
        blank(data.weights, layout, self.flags(pol, times, channels))
        if hidden is None:
            return Piece(data, None)
        hidden_weights = data.weights[hidden]
        data.weights[hidden] = 0
        return Piece(data, hidden_weights)

    def flags(self, pol: str, times: IntArray, channels: IntArray) -> BoolArray:
        """What the settings and the seed flag; it broadcasts to (antenna, time, channel)."""
        flags = ~self.allowed[np.ix_(times, channels)][None]
        if self.seed is None:
            return flags
        return flags | self.seed.flags[pol].take(times, axis=1).take(channels, axis=2)

    def _autos_if_needed(self, pol: str, times: IntArray, channels: IntArray) -> FloatArray | None:
        return self.autos(pol, times, channels) if self.job.may_need_night else None

    @property
    def allowed_channels(self) -> BoolArray:
        """The channels that the settings leave, whatever the time."""
        settings, stored = self.job.settings, self.observation.samples.channel_order
        inside = (stored >= settings.flag_nchan_low) & (
            stored < len(stored) - settings.flag_nchan_high
        )
        return inside & ~self.job.exclusions.channel_flags(self.observation)

    def _allowed(self) -> BoolArray:
        data, settings, exclusions = self.observation, self.job.settings, self.job.exclusions
        times = ~exclusions.time_flags(data)
        if settings.solar_horizon is not None:
            times &= ~solar_flags(data, settings.solar_horizon)
        return times[:, None] & self.allowed_channels

    def _read_reference(self) -> Seed:
        """The reference at the data's own times if it has them, or else its mean over time."""
        arguments = self.source.references, self.observation, self.job.layout.antennas
        try:
            return read_seed(*arguments)
        except GencalError:
            return read_seed(*arguments, any_time=True)


def open_reader(job: Job, source: Input | Reader) -> Reader:
    """A run of one file keeps its reader. Others open each file anew, and let it go."""
    return source if isinstance(source, Reader) else Reader(job, source)


def blank(values: FloatArray, layout: Layout, flags: BoolArray, fill: Any = 0) -> None:
    """Set to `fill` the samples of each baseline where either antenna has `flags`.

    `values` is (n_baselines, n_times, n_freqs) and `flags` broadcasts to (n_antennas, n_times,
    n_freqs). Whole snapshots and whole antennas, the usual cases, cost only what they touch.
    """
    if not flags.any():
        return
    snapshots = np.broadcast_to(flags.all(axis=0), values.shape[1:])
    if snapshots.any():
        values[:, snapshots] = fill
    rest = flags & ~snapshots
    whole = (rest | snapshots).min(axis=(1, 2)) & rest.max(axis=(1, 2))
    if whole.any():
        values[whole[layout.ant1] | whole[layout.ant2]] = fill
    for antenna in np.flatnonzero(rest.any(axis=(1, 2)) & ~whole):
        rows = np.flatnonzero((layout.ant1 == antenna) | (layout.ant2 == antenna))
        values[rows[:, None], *np.nonzero(rest[antenna])] = fill


def _read_tile(reader: Reader, tile: Tile, _: int) -> Piece:
    return reader.tile(tile)


def _inside(indices: IntArray, span: range) -> slice:
    return slice(*np.searchsorted(indices, [span.start, span.stop]))
