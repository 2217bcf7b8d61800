"""One simulated night: its data, as a file, and its truth."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.geometry.layout import Layout
from scripts.benchmarks.yardstick import files, systematics
from scripts.benchmarks.yardstick.antennas import Antennas
from scripts.benchmarks.yardstick.cache import Arrays, cached_arrays, cached_folder, load, save
from scripts.benchmarks.yardstick.dishes import Dishes, ScatteringDishes
from scripts.benchmarks.yardstick.options import POLS, Options, Scene, Stream, complex_normal
from scripts.benchmarks.yardstick.visibilities import interpolated, observe
from scripts.benchmarks.yardstick.wires import WireDishes, Yagis

# Parts of the cache's keys. Raise the first with any change to the antennas or the sky, and the
# second with any other change to a night or to its peer.
SCENE_VERSION, NIGHT_VERSION = 1, 1
RECEIVER_SHARE, RECEIVER_SCATTER = 0.4, 0.1  # of a quiet sky at 165 MHz: 100 K beside 250 K


@dataclass(frozen=True, eq=False)
class Feed:
    """One feed of V = G [(1 + X) S (1 + X)^H + C + R + noise] G^H, where X is hera_sim's, if any.

    Arrays are (baseline, antenna or group of the layout, time, channel), and in Jy but for the
    data, `vis` and `autos`. `sky` is S and `crosstalk` is C. `ideal` is what identical, uncoupled
    antennas see of the sky and the white `signal`, and `noise` the groups' mean noise.
    `coupling` is X (channel, antenna, antenna), and `receivers` is R (antenna, channel).
    `pointing` is that of `Antennas`, and `spread` (channel) that of `observe`.
    """

    vis: ComplexArray
    autos: FloatArray
    gains: ComplexArray
    sky: ComplexArray
    crosstalk: ComplexArray
    ideal: ComplexArray
    signal: ComplexArray
    noise: ComplexArray
    coupling: ComplexArray
    receivers: FloatArray
    pointing: FloatArray
    spread: FloatArray


@dataclass(frozen=True, eq=False)
class Night:
    """`path` is the UVH5 file. Its flags cover the channels `flagged`, and not the `lines`."""

    options: Options
    layout: Layout
    path: Path
    feeds: dict[str, Feed]
    flagged: BoolArray
    lines: BoolArray

    @property
    def clean(self) -> BoolArray:
        """The channels that are left once a pipeline has also found the `lines`."""
        return ~(self.flagged | self.lines)


def simulate_night(options: Options, cache: Path) -> Night:
    """The night of these `options`, from the `cache` if it is there."""
    pols, (flagged, lines) = POLS[: options.feeds], systematics.transmitters(options)

    def fill(folder: Path) -> None:
        feeds = [_feed(options, k, cache) for k in range(options.feeds)]
        for pol, arrays in zip(pols, feeds, strict=True):
            (folder / pol).mkdir()
            save(folder / pol, arrays)
        vis, autos = ([arrays[name] for arrays in feeds] for name in ("vis", "autos"))
        diameter = _antennas(options.scene, 0, cache).diameter
        files.write_data(folder / "night.uvh5", options, diameter, vis, autos, flagged)

    key = SCENE_VERSION, NIGHT_VERSION, options
    folder = cached_folder(cache, f"night{options.seed}", key, fill)
    feeds = {pol: Feed(**load(folder / pol)) for pol in pols}
    return Night(options, options.layout, folder / "night.uvh5", feeds, flagged, lines)


def group_means(layout: Layout, vis: ComplexArray, autos: FloatArray) -> ComplexArray:
    """Each group's mean, weighted by the noise that the calibrated `autos` predict."""
    weights, starts = 1 / (autos[layout.ant1] * autos[layout.ant2]), layout.group_start[:-1]
    return np.add.reduceat(vis * weights, starts) / np.add.reduceat(weights, starts)


def _antennas(scene: Scene, feed: int, cache: Path) -> Antennas:
    if scene.kind in ("dishes", "scattering"):
        return (Dishes if scene.kind == "dishes" else ScatteringDishes)(scene, feed)
    return Yagis(scene, cache) if scene.kind == "yagis" else WireDishes(scene, cache)


def _feed(o: Options, feed: int, cache: Path) -> Arrays:
    layout, freqs, antennas = o.layout, o.freqs, _antennas(o.scene, feed, cache)
    key = SCENE_VERSION, o.scene, feed
    seen = cached_arrays(cache, f"sky{o.seed}", key, lambda: observe(o.scene, antennas))
    pairs, ideal, spread = (
        interpolated(seen["freqs"], seen[name], freqs) for name in ("pairs", "ideal", "spread")
    )
    n, own = layout.n_antennas, np.arange(layout.n_antennas)
    first, second = np.triu_indices(n)
    cross, auto = np.s_[..., layout.ant1, layout.ant2], np.s_[..., own, own]
    matrices = np.zeros((o.times, o.channels, n, n), np.complex64)
    matrices[..., second, first] = pairs.swapaxes(0, 1).conj()
    matrices[..., first, second] = pairs.swapaxes(0, 1)
    sky, level = matrices[cross], matrices[auto].real.mean(axis=-1).min(axis=0)

    sizes, slopes = o.generator(Stream.RECEIVERS, feed).normal(0, RECEIVER_SCATTER, (2, n))
    receivers = RECEIVER_SHARE * np.interp(165e6, freqs, level) * np.exp(sizes)
    receivers = receivers * (freqs[:, None] / 165e6) ** slopes
    samples = o.seconds * (freqs[1] - freqs[0])

    signal = complex_normal(o.generator(Stream.SIGNAL, feed), o.times, o.channels, layout.n_groups)
    signal *= (o.signal * (level + receivers.mean(axis=1)) / np.sqrt(samples))[:, None]
    matrices[cross] += signal[..., layout.group]
    matrices[..., layout.ant2, layout.ant1] = matrices[cross].conj()
    for channel in np.flatnonzero(np.any(systematics.transmitters(o), axis=0)).tolist():
        matrices[:, channel] += systematics.interference(o, channel, level[channel])
    coupling = systematics.coupling(o, antennas, feed)
    mixing = (np.eye(n) + coupling).astype(np.complex64)
    matrices = mixing @ matrices @ mixing.conj().mT

    rng, autos = o.generator(Stream.NOISE, feed, o.night), matrices[auto].real + receivers
    crosstalk = systematics.crosstalk(o, autos, feed)
    noise = np.sqrt(autos[..., layout.ant1] * autos[..., layout.ant2] / samples)
    noise = noise * complex_normal(rng, *noise.shape)
    autos *= 1 + rng.standard_normal(autos.shape) / np.sqrt(samples)
    gains = systematics.gains(o, feed)
    vis = (matrices[cross] + crosstalk + noise) * gains[..., layout.ant1]
    vis *= gains[..., layout.ant2].conj()

    waterfalls = {
        "vis": vis.astype(np.complex64),
        "autos": (autos * np.abs(gains) ** 2).astype(np.float32),
        "gains": gains,
        "sky": sky,
        "crosstalk": crosstalk,
        "ideal": ideal.swapaxes(0, 1) + signal,
        "signal": signal,
    }
    return {name: np.moveaxis(array, -1, 0) for name, array in waterfalls.items()} | {
        "noise": group_means(layout, np.moveaxis(noise, -1, 0), np.moveaxis(autos, -1, 0)),
        "coupling": coupling,
        "receivers": receivers.T,
        "pointing": antennas.pointing,
        "spread": spread,
    }
