"""HERA's route today: redcal, absolute calibration, smoothing, and the mean of each group."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from hera_gencal import calibrate
from hera_gencal.arrays import ComplexArray
from scripts.benchmarks.yardstick import files, route
from scripts.benchmarks.yardstick.cache import cached_folder, load, save
from scripts.benchmarks.yardstick.night import Feed, Night, group_means


@dataclass(frozen=True, eq=False)
class Peer:
    """`seed` is the calfits of redcal, with firstcal's degeneracies. `gains` are the smoothed ones
    (feed, antenna, time, channel), and `means` the groups' under them."""

    seed: Path
    gains: ComplexArray
    means: ComplexArray


def run_peer(night: Night, cache: Path, omnical: bool = False) -> Peer:
    """The peer's results, from the `cache` if they are there.

    Unless hera_cal's `omnical` is asked for, our own redcal finds the same gains, far sooner.
    """

    def fill(folder: Path) -> None:
        seed, o = folder / "seed.calfits", night.options
        gains = np.array([_hera_cal(night, feed, omnical) for feed in night.feeds.values()])
        flags = np.broadcast_to(night.flagged, gains.shape)
        if not omnical:
            files.write_gains(seed, o, gains, flags)
            cal = calibrate(night.path, seed, model="redcal", max_rerun=1, threads=1).cal
            gains = cal.gain_array.transpose(3, 0, 2, 1)
        files.write_gains(seed, o, gains, flags)
        gains = route.absolute_and_smooth(night, gains, flags)
        means = [_means(night, *each) for each in zip(night.feeds.values(), gains, strict=True)]
        save(folder, {"gains": gains, "means": np.array(means)})

    key = night.path.parent.name, omnical
    folder = cached_folder(cache, f"peer{night.options.seed}", key, fill)
    return Peer(folder / "seed.calfits", **load(folder))


def _hera_cal(night: Night, feed: Feed, omnical: bool) -> ComplexArray:
    """The gains of firstcal, or of all that `redcal_run.py` does."""
    from hera_cal import redcal
    from hera_cal.datacontainer import DataContainer

    layout, o = night.layout, night.options
    keys = [(i, j, "ee") for i, j in zip(layout.ant1.tolist(), layout.ant2.tolist(), strict=True)]
    reds = [keys[low:high] for low, high in pairwise(layout.group_start.tolist())]
    vis: dict[Any, Any] = dict(zip(keys, np.ascontiguousarray(feed.vis), strict=True))
    data = DataContainer(vis | {(k, k, "ee"): auto + 0j for k, auto in enumerate(feed.autos)})
    if o.narrow_firstcal:
        found = redcal.RedundantCalibrator(reds).firstcal(data, o.freqs)[1]
    else:
        first = enumerate(_whole_band_firstcal(night, feed))
        found = redcal.RedSol(reds, gains={(k, "Jee"): gain for k, gain in first})
    if omnical:
        found.update_vis_from_data(data)
        times = dict.fromkeys(data.antpairs(), files.julian_dates(o))
        settings = {"freqs": o.freqs, "times_by_bl": times, "compute_chisq": False}
        found = redcal.redundantly_calibrate(data, reds, found, **settings)[1]
    return np.array([found.gains[k, "Jee"] for k in range(layout.n_antennas)])


def _whole_band_firstcal(night: Night, feed: Feed) -> ComplexArray:
    """What firstcal finds given HERA's whole band: each antenna's delay, phase and flip, with no
    mean or slope across the array. On 31 MHz alone it is off by half a radian, which would
    handicap the peer."""
    freqs, phases = night.options.freqs, np.unwrap(np.angle(feed.gains))
    slopes = (phases - phases.mean(axis=-1, keepdims=True)) @ freqs / (len(freqs) * freqs.var())
    turns = np.exp(1j * (phases.mean(axis=-1) - slopes * freqs.mean()))
    flips = np.sign(turns.real)
    tilts = np.c_[np.ones(len(turns)), night.layout.positions[:, :2]]
    level = np.eye(len(turns)) - tilts @ np.linalg.pinv(tilts)
    slopes, offsets = (level @ [slopes, np.angle(turns * flips)])[..., None]
    return flips[..., None] * np.exp(1j * (slopes * freqs + offsets))


def _means(night: Night, feed: Feed, gains: ComplexArray) -> ComplexArray:
    layout = night.layout
    vis = feed.vis / (gains[layout.ant1] * gains[layout.ant2].conj())
    return group_means(layout, vis, feed.autos / np.abs(gains) ** 2)
