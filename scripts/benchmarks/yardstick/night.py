"""One simulated night: its options, its data and its truth."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, Snapshots
from hera_gencal.geometry.clock import DAY
from hera_gencal.geometry.layout import Layout
from hera_gencal.io.write.simulated import to_uvdata
from hera_gencal.simulate.arrays import hera, hexagon
from hera_gencal.simulate.coupling import couple
from hera_gencal.simulate.dishes import TYPICAL_DISHES, draw_dishes
from hera_gencal.simulate.gains import GainErrors, draw_gains
from hera_gencal.simulate.observation import START_JD, Simulation, Stream, Truth, generator
from scripts.benchmarks.yardstick import systematics
from scripts.benchmarks.yardstick.visibilities import Array, sky_matrices

GAINS = GainErrors(delay_ns=20, drift=0.003)
RECEIVER_SHARE, RECEIVER_SCATTER = 0.4, 0.1  # of a quiet sky's power: 100 K beside 250 K
START_LST, HOURS_A_DAY = 21.0, 24 / 365.25  # at `START_JD`, and how far it moves in a day
POLS = ("ee", "nn")


@dataclass(frozen=True)
class Options:
    """`seconds` sets the noise. `coupling` is its rms between neighbours, by hera_sim's `law` or a
    "near_field" one. `reflections`, `crosstalk`, `flagged` and `signal` are fractions: of a gain,
    the autocorrelations, the channels and the noise. Each seed has its own hours of the night.
    Each of the `times` is seen in `repeats` integrations, over which the sky stands still. So
    that it may, they last two `seconds` at most in all, and `nsample` makes up their noise."""

    seed: int = 0
    layout: str = "hexagon"
    antennas: int = 61
    times: int = 12
    repeats: int = 1
    hours: float = 6.0
    channels: int = 64
    low_mhz: float = 150.0
    high_mhz: float = 181.0
    seconds: float = 600.0
    feeds: int = 1
    coupling: float = 0.0
    law: str = "hera_sim"
    reflections: float = 0.0
    crosstalk: float = 0.0
    flagged: float = 0.0
    signal: float = 0.0

    @property
    def cadence(self) -> float:
        """The seconds that an integration lasts."""
        return self.seconds * min(2 / self.repeats, 1)


@dataclass(frozen=True, eq=False)
class Feed:
    """One feed, on the layout's baselines. `ideal` is the data as uncoupled antennas with unit
    gains would see them, with the same noise; `noise` and `signal` are those parts of it.
    `echoes` (n_antennas, 1, n_freqs) is the cables' factor in the gains."""

    simulation: Simulation
    ideal: ComplexArray
    noise: ComplexArray
    signal: ComplexArray
    weights: FloatArray
    coupling: ComplexArray
    echoes: ComplexArray


@dataclass(frozen=True, eq=False)
class Night:
    """`data` is a `UVData`. `flags` marks channels."""

    options: Options
    array: Array
    times: FloatArray
    freqs: FloatArray
    flags: BoolArray
    feeds: dict[str, Feed]
    data: Any

    @property
    def layout(self) -> Layout:
        """The array's layout."""
        return self.array.layout


def simulate_night(options: Options, cache: Path | None = None) -> Night:
    """V = G [(I + X) S (I + X)^H + R] G^H, with noise. Only S takes time, and `cache` keeps it."""
    o, seed = options, options.seed
    side = round((3 + np.sqrt(12 * o.antennas - 3)) / 6)
    layout = hexagon(side) if o.layout == "hexagon" else hera(o.antennas)
    array, n = Array.draw(layout, TYPICAL_DISHES, seed), layout.n_antennas * o.feeds
    since = np.linspace(0, o.hours / 24, o.times)
    times = START_JD + round((7 * seed - START_LST) % 24 / HOURS_A_DAY) + since
    freqs = np.linspace(o.low_mhz, o.high_mhz, o.channels) * 1e6
    inputs = slice(None, None, 2 // o.feeds)
    sky = sky_matrices(array, times, freqs, seed, cache)[..., inputs, inputs].repeat(o.repeats, 0)
    lags = (np.arange(o.repeats) - (o.repeats - 1) / 2) * o.cadence / DAY
    times, since = (np.add.outer(each, lags).ravel() for each in (times, since))

    rng, own = generator(seed, Stream.NOISE), np.arange(n)
    quiet = sky[..., own, own].real.mean(axis=-1).min(axis=0)
    receivers = RECEIVER_SHARE * np.polyval(np.polyfit(freqs, quiet, 1), freqs)[:, None]
    receivers = receivers * rng.lognormal(0, RECEIVER_SCATTER, n)
    power = (sky[..., own, own].real + receivers) / np.sqrt(o.seconds * (freqs[1] - freqs[0]))
    sigma = np.sqrt(power[..., None] * power[..., None, :]).astype(np.float32)
    noise = sigma * systematics.hermitian_noise(rng, sky.shape)
    flags = np.isin(range(o.channels), rng.permutation(o.channels)[: round(o.flagged * o.channels)])
    signal = o.signal * systematics.white_signal(layout, sigma, seed)
    added = noise + systematics.crosstalk(sky, freqs, o.crosstalk, seed)
    coupling = o.coupling * systematics.coupling(layout, freqs, o.feeds, o.law, seed)
    seen = (couple(sky + signal, coupling) if o.coupling else sky + signal) + added
    seen[..., own, own] += receivers

    gains = np.zeros((len(times), len(freqs), n), complex)
    for k in range(o.feeds):
        drawn = draw_gains(layout.n_antennas, START_JD + since, freqs, GAINS, seed, k)
        gains[..., k :: o.feeds] = np.moveaxis(drawn, 0, -1)
    gains *= (echoes := systematics.cable_echoes(n, freqs, o.reflections, seed))
    raw = (seen * gains[..., None] * gains[..., None, :].conj()).astype(np.complex64)

    feeds = {}
    for k, pol in enumerate(POLS[: o.feeds]):
        mine = np.s_[k :: o.feeds]
        pairs = np.s_[..., o.feeds * layout.ant1 + k, o.feeds * layout.ant2 + k]
        vis, ideal, noises, signals, sigmas = (
            np.ascontiguousarray(np.moveaxis(each[pairs], -1, 0))
            for each in (raw, sky + signal + added, noise, signal, sigma)
        )
        true = np.moveaxis(gains[..., mine], -1, 0)
        levels = np.moveaxis(power[..., mine], -1, 0) * np.abs(true) ** 2
        data = Snapshots(vis, ~flags / (levels[layout.ant1] * levels[layout.ant2]), freqs)
        truth = Truth(true, draw_dishes(layout.n_antennas, TYPICAL_DISHES, seed), vis)
        simulation = Simulation(layout, times, data, levels, truth)
        faults = coupling[:, mine, mine], echoes.T[mine, None]
        feeds[pol] = Feed(simulation, ideal, noises, signals, sigmas**-2, *faults)
    return Night(o, array, times, freqs, flags, feeds, _as_uvdata(feeds, raw, flags, o))


def _as_uvdata(feeds: dict[str, Feed], raw: ComplexArray, flags: BoolArray, o: Options) -> Any:
    simulations, count = [feed.simulation for feed in feeds.values()], len(feeds)
    data = to_uvdata(simulations, cross_hands=count == 2)
    first, second = (
        count * np.searchsorted(simulations[0].layout.antennas, ends)
        for ends in (data.ant_1_array, data.ant_2_array)
    )
    time = np.unique(data.time_array, return_inverse=True)[1]
    for column, (a, b) in enumerate([(0, 0), (1, 1), (0, 1), (1, 0)][: data.Npols]):
        data.data_array[..., column] = raw[time, :, first + a, second + b]
    data.data_array[first == second, :, :count] = data.data_array[first == second, :, :count].real
    data.flag_array[:, flags] = True
    data.integration_time[:], data.nsample_array[:] = o.cadence, o.seconds / o.cadence
    return data
