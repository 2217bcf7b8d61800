"""Held-out chi-squared of two methods on the same samples, and the uncertainty of their ratio.

An array of pairs has a first axis of two: redcal, then ours.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from hera_gencal.arrays import FloatArray

CAP = 20.0  # times a baseline's usual chi-squared; noise never gets there
WORST_BASELINE = 30.0  # times the band's usual chi-squared
FEWEST_BASELINES = 8
CONFIDENCE = 0.95
NEGLIGIBLE = 0.01
TINY = 1e-30


@dataclass(frozen=True)
class Score:
    """Mean chi-squared per held-out sample, and `ratio`, ours over redcal's.

    `low` and `high` bound the ratio's 95% interval, and are NaN with too few baselines.
    """

    redcal: float
    gencal: float
    ratio: float
    low: float
    high: float
    n_baselines: int
    n_samples: int

    @property
    def outcome(self) -> str:
        """One of "better", "worse", "no clear difference" and "untested"."""
        if np.isnan(self.low):
            return "untested"
        if self.high < 1 and self.ratio < 1 - NEGLIGIBLE:
            return "better"
        return "worse" if self.low > 1 and self.ratio > 1 + NEGLIGIBLE else "no clear difference"


def without_interference(pairs: FloatArray) -> FloatArray:
    """One band's chi-squared, (2, n_baselines, n_times, n_freqs), with NaN in the same places.

    Each method is capped at a multiple of its own usual level on that baseline, which keeps their
    ratio. A sample at which both pass their caps is interference, and is left out. One at which
    only one does counts against that one.
    """
    pairs = np.where(np.isnan(pairs).any(axis=0), np.nan, pairs)
    if not pairs.size:
        return pairs
    usual = median(pairs, axis=(2, 3)) / np.log(2)  # the mean, were it noise
    band = median(usual, axis=1)[:, None]
    caps = CAP * np.clip(usual, band, WORST_BASELINE * band)[..., None, None]
    return np.where((pairs > caps).all(axis=0), np.nan, np.minimum(pairs, caps))


def score(sums: FloatArray, counts: FloatArray) -> Score:
    """The score of each baseline's `sums` (2, n_baselines) over its `counts` of samples.

    A baseline's errors persist through time and frequency, so the interval is a jackknife over
    baselines, of the logarithm of the ratio, with Student's t.
    """
    sums, total = sums[:, counts > 0].astype(float), int(counts.sum())
    n = sums.shape[1]
    if n == 0:
        return Score(np.nan, np.nan, np.nan, np.nan, np.nan, 0, 0)
    redcal, gencal = np.maximum(sums.sum(axis=1), TINY).tolist()
    ratio, factor = gencal / redcal, np.nan
    if n >= FEWEST_BASELINES:
        others = np.log(np.maximum(sums.sum(axis=1, keepdims=True) - sums, TINY))
        error = np.sqrt(n - 1) * np.std(others[1] - others[0])
        factor = float(np.exp(stdtrit(n - 1, (1 + CONFIDENCE) / 2) * error))
    return Score(redcal / total, gencal / total, ratio, ratio / factor, ratio * factor, n, total)


def median(values: FloatArray, axis: int | tuple[int, ...] | None = None) -> FloatArray:
    """The median of what is not NaN, and quietly NaN where there is nothing."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.asarray(np.nanmedian(values, axis))


def mean(values: FloatArray, axis: int | tuple[int, ...] | None = None) -> FloatArray:
    """The mean of what is not NaN, and quietly NaN where there is nothing."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.asarray(np.nanmean(values, axis, dtype=float))
