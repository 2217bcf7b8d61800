"""What HERA's pipelines do today: redcal, skycal and the smoothing of gains, all by hera_cal."""

import time
from itertools import pairwise
from typing import Any

import numpy as np
from hera_cal import redcal, skycal, smooth_cal
from hera_cal.datacontainer import DataContainer

from hera_gencal.arrays import ComplexArray
from hera_gencal.calibration.gains import solve_gains
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.geometry.clock import DAY
from hera_gencal.report.omnical import OMNICAL
from hera_gencal.simulate.observation import Simulation
from scripts.benchmarks.yardstick.night import Feed, Night
from scripts.benchmarks.yardstick.scores import calibrated_means, group_means

SMOOTH_MHZ, SMOOTH_SECONDS = 10.0, 3600.0
MOST_SAMPLES = 1e7  # visibilities, which take omnical over a minute
START_ERROR = 0.03  # hera_cal's firstcal fails on times hours apart, so omnical starts this near


def omnical(feed: Feed) -> ComplexArray:
    """hera_cal's redundant gains, with the true degeneracies, as after absolute calibration.

    On much data our own redcal stands in: it gives the same gains far sooner.
    """
    sim = feed.simulation
    errors = np.random.default_rng(0).normal(0, START_ERROR, (sim.layout.n_antennas, 1, 2))
    first = sim.truth.gains * np.exp(errors.view(complex))
    if sim.data.vis.size > MOST_SAMPLES:
        return with_true_degeneracies(sim, solve_gains(sim.data, sim.layout, first).gains)
    reds, vis, weights = _containers(sim)
    gains = {(k, "Jee"): gain for k, gain in enumerate(first)}
    means = zip(reds, calibrated_means(feed, first), strict=True)
    start = redcal.RedSol(reds, gains=gains, vis={red[0]: mean for red, mean in means})
    found = redcal.RedundantCalibrator(reds).omnical(vis, start, wgts=weights, **OMNICAL)[1]
    return with_true_degeneracies(sim, np.array([found.gains[key] for key in gains]))


def bare_call_seconds(night: Night, feed: Feed) -> float:
    """The CPU time of `redundantly_calibrate` without chi-squared."""
    reds, vis, _ = _containers(feed.simulation)
    data = DataContainer(vis | _autos(night, feed.simulation))
    data.freqs, data.times_by_bl = night.freqs, {key[:2]: night.times for key in data}
    began = time.process_time()
    redcal.redundantly_calibrate(data, reds, compute_chisq=False)
    return time.process_time() - began


def sky_calibrated(night: Night, feed: Feed) -> ComplexArray:
    """`hera_cal.skycal`'s gains, given the true mean of each group without noise."""
    sim, (_, vis, _) = feed.simulation, _containers(feed.simulation)
    means = group_means(sim.layout, feed.ideal - feed.noise, feed.weights)[sim.layout.group]
    kept, seconds = ~night.flags, night.options.seconds

    def container(values: dict[Any, ComplexArray]) -> Any:
        return DataContainer({key: value[:, kept] for key, value in values.items()})

    found = skycal.sky_calibrate(
        container(vis | _autos(night, sim)),
        container(dict(zip(vis, means, strict=True))),
        freqs=night.freqs[kept],
        dt=seconds,
        max_divergent_chan_frac=1.0,
        df=night.freqs[1] - night.freqs[0],
    )[0]
    gains = sim.truth.gains.copy()
    gains[..., kept] = [found[k, "Jee"] for k in range(len(gains))]
    # Where it diverges, as it can on coupled data, it is let off with the true gains.
    return with_true_degeneracies(sim, np.where(np.isfinite(gains), gains, sim.truth.gains))


def smoothed(night: Night, gains: ComplexArray, pol: str = "ee") -> ComplexArray:
    """Gains (n_antennas, n_times, n_freqs) through hera_cal's filter of 10 MHz and an hour.

    It needs several even times, so the repeats of each are averaged, and a lone one is copied.
    It would also remove the cables' echoes. Pipelines fit those apart, so the true ones pass by it.
    """
    repeats, count = night.options.repeats, night.options.times
    gains = gains / (echoes := night.feeds[pol].echoes)
    gains, times = gains.reshape(len(gains), count, repeats, -1).mean(2), night.times[::repeats]
    if count == 1:
        gains, times = gains.repeat(3, axis=1), times + np.arange(3) / 24
    weights = np.tile(1.0 - night.flags, (len(times), 1))
    # The filter cannot pass more than the times can hold.
    scale = max(SMOOTH_SECONDS, 2.01 * DAY * np.ptp(times[:2]))
    arguments = weights, night.freqs, times, SMOOTH_MHZ, scale
    options: dict[str, Any] = {"method": "DPSS", "skip_flagged_edges": False, "cached_input": {}}
    rows = []
    for row in gains:
        row, found = smooth_cal.time_freq_2D_filter(row, *arguments, **options)
        options.update(cached_input=found["cached_input"], dpss_vectors=found["dpss_vectors"])
        rows.append(row[:count])
    return np.repeat(rows, repeats, axis=1) * echoes


def with_true_degeneracies(sim: Simulation, gains: ComplexArray) -> ComplexArray:
    """`gains` with the overall amplitude, phase and slopes of the truth."""
    true = sim.truth.gains
    return true * np.exp(aligned_logs(sim.layout, gains / true, np.ones(gains.shape, bool)))


def _containers(sim: Simulation) -> tuple[list[list[Any]], dict[Any, Any], dict[Any, Any]]:
    layout = sim.layout
    keys = [(i, j, "ee") for i, j in zip(layout.ant1.tolist(), layout.ant2.tolist(), strict=True)]
    starts = layout.group_start.tolist()
    reds = [keys[low:high] for low, high in pairwise(starts)]
    weights = 1 / (sim.antenna_noise[layout.ant1] * sim.antenna_noise[layout.ant2])
    return reds, dict(zip(keys, sim.data.vis, strict=True)), dict(zip(keys, weights, strict=True))


def _autos(night: Night, sim: Simulation) -> dict[Any, ComplexArray]:
    autos = sim.autos(night.options.seconds, night.freqs[1] - night.freqs[0])
    return {(k, k, "ee"): auto.astype(np.complex64) for k, auto in enumerate(autos)}
