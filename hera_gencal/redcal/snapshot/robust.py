"""Weights that keep interference and bad baselines from bending the beams."""

from collections.abc import Sequence

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray

BAD_SAMPLE = 9.0  # times the snapshot's typical chi-squared; noise gets there once in 8000
BAD_BASELINE = 3.0  # likewise, on average over all snapshots
WRECKED = 20.0  # times the chi-squared or the power of the neighbouring snapshots


def trust(chisqs: Sequence[FloatArray]) -> list[FloatArray]:
    """Factors for the weights, from each block's chi-squared (n_baselines, LANES), 0 if no data.

    They cap what one baseline and one sample can contribute, and are 1 for all ordinary data.
    """
    scaled = [chisq / _typical(chisq) for chisq in chisqs]
    count = np.sum([np.count_nonzero(each, axis=1) for each in scaled], axis=0).clip(1)
    total = np.sum([each.sum(axis=1) for each in scaled], axis=0)
    worst = np.max([each.max(axis=1) for each in scaled], axis=0)
    # Without its worst sample, so that one spike does not condemn a baseline.
    mean = (total - worst) / np.maximum(count - 1, 1)
    limit = BAD_BASELINE + BAD_SAMPLE / count
    factor = (limit / np.maximum(mean, limit)).astype(scaled[0].dtype)[:, None]
    return [factor * (BAD_SAMPLE / np.maximum(each * factor, BAD_SAMPLE)) for each in scaled]


def ordinary_lanes(used: BoolArray, *figures: FloatArray, limit: float = WRECKED) -> BoolArray:
    """The used lanes in which none of `figures` stands far above the block's lower half."""
    keep = used.copy()
    for figure in figures:
        figure = np.where(np.isfinite(figure), figure, np.inf)
        keep &= np.isfinite(figure)
        keep &= figure <= limit * np.quantile(figure[used], 0.4, method="lower")
    return keep


def _typical(chisq: FloatArray) -> FloatArray:
    """Each lane's mean chi-squared as its median implies it."""
    ordered = np.sort(chisq.T, axis=1)
    middle = len(chisq) - 1 - np.count_nonzero(chisq, axis=0) // 2
    median = ordered[np.arange(len(ordered)), middle]
    return np.where(median > 0, median / np.log(2), 1).astype(chisq.dtype)
