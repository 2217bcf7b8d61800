"""The snapshots that interference has hit, which are set aside for both methods alike.

An array of pairs has a first axis of two: redcal, then ours. What stands out in only one of the
two is that method's own failure, and stays in.
"""

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.report.leakage import BUFFER, LEAST_NOISE
from hera_gencal.report.short_groups import PairedMeans
from hera_gencal.report.statistics import CAP, median

WORST_BAND = 5.0  # times the file's usual chi-squared; a band beyond it may be all interference
FEWEST_CHANNELS = 8  # fewer have no usual level for a line to stand out from


def misfits(fitted: FloatArray, bands: list[slice]) -> BoolArray:
    """Where both of the pair `fitted` (2, n_times, n_freqs) are far above their usual level."""
    hit, ceiling = np.zeros(fitted.shape[1:], bool), WORST_BAND * median(fitted, axis=(1, 2))
    for band in bands:
        usual = np.minimum(median(fitted[..., band], axis=(1, 2)), ceiling)
        hit[:, band] = (fitted[..., band] > CAP * usual[:, None, None]).all(axis=0)
    return hit


def spectral_lines(means: PairedMeans, freqs: FloatArray) -> BoolArray:
    """The snapshots, (n_times, n_freqs), whose group means leave their smooth spectrum.

    A distant transmitter is as redundant as the sky, so chi-squared does not show it.
    """
    hit = np.zeros(means.vis.shape[2:], bool)
    for time in range(len(hit)):
        seen = means.variance[0, :, time] > 0
        channels = np.flatnonzero(2 * seen.sum(axis=0) > seen.any(axis=1).sum())
        groups = np.flatnonzero(seen[:, channels].all(axis=1))
        if len(channels) < FEWEST_CHANNELS or not len(groups):
            continue
        # A channel's noise differs from group to group by little more than one factor.
        variance = means.variance[0, :, time][groups][:, channels]
        levels = np.median(variance, axis=1, keepdims=True)
        vis = means.vis[:, :, time][:, groups][..., channels] / np.sqrt(levels)
        noise, edge = np.median(variance / levels, axis=0), means.horizons[groups].max() + BUFFER
        hit[time, channels[_outliers(vis, noise, freqs[channels], edge)]] = True
    return hit


def _outliers(vis: ComplexArray, noise: FloatArray, freqs: FloatArray, edge: float) -> BoolArray:
    """The channels of the pair `vis` (2, n_groups, n_freqs) that the others do not predict.

    The covariance is that of a signal white up to `edge` seconds, plus the `noise`. With Q its
    inverse, (Q v)_k / sqrt(Q_kk) is channel k's error, in sigmas, when the others predict it. A
    line spoils its neighbours' predictions, so the worst channel is dropped before the next is
    judged, by a rank-one change of Q.
    """
    signal = np.median(np.abs(vis) ** 2, axis=2).max()
    covariance = signal * np.sinc(2 * edge * (freqs[:, None] - freqs))
    precision = np.linalg.inv(covariance + np.diag(np.maximum(noise, LEAST_NOISE * signal)))
    errors, variance = vis @ precision, precision.diagonal().copy()
    dropped, changes = np.zeros(len(freqs), bool), np.zeros((0, len(freqs)))
    power = np.mean(np.abs(errors) ** 2, axis=1) / variance
    while 2 * dropped.sum() < len(freqs):
        worst = int((power / _usual(power[:, ~dropped])).min(axis=0).argmax())
        height, kept = power[:, worst], ~dropped & (np.arange(len(freqs)) != worst)
        change = (precision[worst] - changes[:, worst] @ changes) / np.sqrt(variance[worst])
        errors -= errors[..., [worst]] / np.sqrt(variance[worst]) * change
        variance = np.where(kept, variance - change**2, np.inf)
        power = np.mean(np.abs(errors) ** 2, axis=1) / variance
        if not (height > CAP * _usual(power[:, kept])[:, 0]).all():
            break
        dropped, changes = ~kept, np.vstack([changes, change])
    return dropped


def _usual(power: FloatArray) -> FloatArray:
    """Each method's median over channels, and at least the noise's."""
    return np.maximum(np.median(power, axis=1, keepdims=True), 1)
