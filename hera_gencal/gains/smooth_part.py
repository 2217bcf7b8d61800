"""Keep only the smooth part of what the beams change in redcal's solution.

Unlike dishes bias redcal at low delay, so nothing is lost by this. At high delay the outputs are
then redcal's own, whatever blocks, bands or failed snapshots lay behind the change.
"""

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.lowpass import low_pass
from hera_gencal.numerics.medians import row_medians

TAIL = 9.0  # times the usual squared distance from the smooth curve, at which a weight is a quarter
REWEIGHTINGS = 3  # one without the smooth curve, one with it, and one with the outliers out of it
LARGEST = 0.5  # rms, in log gain. Unlike dishes bias redcal by 0.05 to 0.2
# A snapshot this near the curve is no outlier, however near the others are: in log gain, and as a
# share of the change itself, by which it may step from one block's beams to the next.
LEAST_DISTANCE, LEAST_SHARE = 1e-3, 0.15


def snapshot_weights(logs: ComplexArray, known: BoolArray, freqs: FloatArray) -> FloatArray:
    """Heavy-tailed weights, (n_times, n_freqs), for the changes of log gain `logs`.

    A snapshot that interference has bent lies far from its neighbours, or far from redcal if they
    are bent too, and counts for little.
    """
    count = known.sum(axis=0)

    def distances(smooth: ComplexArray | float) -> FloatArray:
        return ratio((np.abs(np.where(known, logs - smooth, 0)) ** 2).sum(axis=0), count)

    def usual(sizes: FloatArray) -> FloatArray:
        return row_medians(sizes, count > 0)[:, None]

    sizes = distances(0.0)
    weights = plausible = (count > 0) / (1 + (sizes / LARGEST**2) ** 2) ** 2
    least = LEAST_DISTANCE**2 + LEAST_SHARE**2 * usual(sizes)
    for step in range(REWEIGHTINGS):
        if step:
            sizes = distances(low_pass(logs, _combined(weights, known), freqs))
        weights = plausible / (1 + (sizes / (TAIL * usual(sizes) + least)) ** 2) ** 2
    return weights


def smooth_part(
    values: ComplexArray, known: BoolArray, weights: FloatArray, freqs: FloatArray
) -> ComplexArray:
    """`low_pass` of `values` (n, n_times, n_freqs) where `known`, by the snapshots' `weights`."""
    return low_pass(values, _combined(weights, known), freqs)


def log_ratio(top: ComplexArray, bottom: ComplexArray) -> ComplexArray:
    """log(top / bottom), by real functions, which NumPy vectorises."""
    ratios = top / bottom
    return np.log(np.abs(ratios)) + 1j * np.angle(ratios)


def _combined(weights: FloatArray, known: BoolArray) -> FloatArray:
    """Rows nearly always share their gaps, and then one row of weights serves them all."""
    common = known.any(axis=0)
    alike = (known == common).all(axis=(1, 2)) | ~known.any(axis=(1, 2))
    return (weights * common)[None] if alike.all() else weights * known
