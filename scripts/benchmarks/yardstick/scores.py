"""Leakage and gain error, against the truth."""

import numpy as np
from scipy.signal.windows import blackmanharris

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.geometry.layout import Layout
from hera_gencal.simulate.observation import apply_gains
from scripts.benchmarks.yardstick.night import Feed, Night

LONGEST = 45.0  # metres
BUFFER = 150e-9  # seconds beyond the horizon


def group_means(layout: Layout, vis: ComplexArray, weights: FloatArray) -> ComplexArray:
    """The weighted mean of each redundant group."""
    starts = layout.group_start[:-1]
    return np.add.reduceat(vis * weights, starts) / np.add.reduceat(weights, starts)


def calibrated_means(feed: Feed, gains: ComplexArray) -> ComplexArray:
    """What a pipeline gets from `gains`: it applies them, and averages each group by its noise."""
    sim, layout = feed.simulation, feed.simulation.layout
    precision = np.abs(gains) ** 2 / sim.antenna_noise
    weights = precision[layout.ant1] * precision[layout.ant2]
    return group_means(layout, apply_gains(layout, 1 / gains, sim.data.vis), weights)


def errors_of(feed: Feed, means: ComplexArray) -> ComplexArray:
    """`means` less those of uncoupled antennas with the true gains and the same noise."""
    return means - group_means(feed.simulation.layout, feed.ideal, feed.weights)


def leakage(night: Night, feed: Feed, means: ComplexArray) -> float:
    """The power of `errors_of` the group `means` at high delay, in units of the noise's."""
    noise = group_means(night.layout, feed.noise, feed.weights)
    power, floor = (np.abs(high_delays(night, x)) ** 2 for x in (errors_of(feed, means), noise))
    return float(power.mean() / floor.mean())


def high_delays(night: Night, values: ComplexArray) -> ComplexArray:
    """The delay modes of the short groups that lie `BUFFER` or more beyond the horizon.

    Flagged channels are first filled from the lower delays, as a pipeline's in-painting would.
    """
    freqs, seen, lengths = night.freqs, ~night.flags, np.hypot(*night.layout.group_vectors.T)
    delays, modes = np.abs(np.fft.fftfreq(len(freqs), freqs[1] - freqs[0])), []
    for group in np.flatnonzero(lengths < LONGEST):
        edge, rows = lengths[group] / SPEED_OF_LIGHT + BUFFER, values[group].astype(complex)
        kernel = np.sinc(2 * edge * (freqs[seen, None] - freqs))
        fill = np.linalg.solve(kernel[:, seen] + 1e-9 * np.eye(seen.sum()), kernel[:, ~seen])
        rows[:, ~seen] = rows[:, seen] @ fill
        modes.append(np.fft.fft(rows * blackmanharris(len(freqs)))[:, delays >= edge].ravel())
    return np.concatenate(modes)


def gain_errors(night: Night, feed: Feed, gains: ComplexArray) -> ComplexArray:
    """log(gains / truth) without the standard degeneracies, and 0 in flagged channels."""
    live = np.broadcast_to(~night.flags, gains.shape)
    return aligned_logs(night.layout, gains / feed.simulation.truth.gains, live)


def gain_error(night: Night, feed: Feed, gains: ComplexArray) -> float:
    """The rms of `gain_errors`, in per cent."""
    errors = gain_errors(night, feed, gains)[..., ~night.flags]
    return 100 * float(np.sqrt(np.mean(np.abs(errors) ** 2)))
