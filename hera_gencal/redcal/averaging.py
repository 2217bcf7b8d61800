"""Divide raw visibilities by given gains, and average runs of them by their noise."""

from typing import NamedTuple

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray
from hera_gencal.numerics.lanes import kernel

HEAVIEST = 1e30  # a larger weight would leave single precision no room to sum


class Runs(NamedTuple):
    """Baselines between the antennas `ant1` and `ant2`. Mean k is of `starts[k]:stops[k]`."""

    ant1: IntArray
    ant2: IntArray
    starts: IntArray
    stops: IntArray


class Antennas(NamedTuple):
    """One feed of each antenna, (n_antennas, n_times, n_freqs).

    A raw sample's inverse variance is its nsample times the `precision` of both its antennas,
    which is 0 where they are flagged.
    """

    gains: ComplexArray
    precision: FloatArray


def calibrated_means(
    runs: Runs, vis: ComplexArray, nsamples: FloatArray, first: Antennas, second: Antennas
) -> tuple[ComplexArray, FloatArray]:
    """Each run's mean of `vis` / (g_i conj(g_j)) by inverse variance, and its summed `nsamples`.

    Autocorrelations count by their nsamples alone: weights made from them would bias their mean.
    """
    shape = (len(runs.starts), *vis.shape[1:])
    means, counts = np.zeros(shape, vis.dtype), np.zeros(shape, nsamples.dtype)
    ends = (
        _flat(values)
        for gains, precision in (first, second)
        for values in (1 / gains, precision * (gains.real**2 + gains.imag**2))
    )
    _average(runs, _flat(vis), _flat(nsamples), *ends, _flat(means), _flat(counts))
    return means, counts


def noise_weights(
    runs: Runs, nsamples: FloatArray, first: Antennas, second: Antennas
) -> FloatArray:
    """The inverse variances of the raw samples of the first `len(nsamples)` baselines."""
    weights = np.empty(nsamples.shape, nsamples.dtype)
    _weigh(runs, _flat(nsamples), _flat(first.precision), _flat(second.precision), _flat(weights))
    return weights


def _flat(values: FloatArray) -> FloatArray:
    return np.ascontiguousarray(values).reshape(len(values), -1)


@kernel
def _weigh(
    runs: Runs, nsamples: FloatArray, first: FloatArray, second: FloatArray, out: FloatArray
) -> None:
    for b in range(len(out)):
        left, right = first[runs.ant1[b]], second[runs.ant2[b]]
        for k in range(out.shape[1]):
            out[b, k] = min(nsamples[b, k] * left[k] * right[k], HEAVIEST)


@kernel
def _average(
    runs: Runs,
    vis: ComplexArray,
    nsamples: FloatArray,
    first_inverse: ComplexArray,
    first_precision: FloatArray,
    second_inverse: ComplexArray,
    second_precision: FloatArray,
    means: ComplexArray,
    counts: FloatArray,
) -> None:
    """Sum in double precision, since raw units span decades."""
    n = vis.shape[1]
    total, weights = np.empty(n, np.complex128), np.empty(n)
    for run in range(len(means)):
        total[:], weights[:] = 0, 0
        for b in range(runs.starts[run], runs.stops[run]):
            i, j = runs.ant1[b], runs.ant2[b]
            for k in range(n):
                precision = first_precision[i, k] * second_precision[j, k]
                count = nsamples[b, k] if precision > 0 else 0.0
                weight = count if i == j else count * precision
                response = first_inverse[i, k] * np.conj(second_inverse[j, k])
                total[k] += vis[b, k] * response * weight
                weights[k] += weight
                counts[run, k] += count
        for k in range(n):
            if weights[k] > 0:
                means[run, k] = total[k] * (1 / weights[k])
