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

    @staticmethod
    def of(*indices: IntArray) -> "Runs":
        """Runs in the one type that the kernels are compiled for."""
        return Runs(*(np.ascontiguousarray(index, np.int64) for index in indices))


class Antennas(NamedTuple):
    """One feed of each antenna, (n_antennas, n_times, n_freqs).

    A raw sample's inverse variance is its nsample times the `precision` of both its antennas,
    which is 0 where they are flagged. `level` (n_times, n_freqs) is the noise of one calibrated
    sample under the array's mean autocorrelation. Without it, all live antennas count alike.
    """

    gains: ComplexArray
    precision: FloatArray
    level: FloatArray | None = None

    @property
    def quietness(self) -> FloatArray:
        """The mean calibrated autocorrelation over each antenna's own, and 0 where flagged."""
        if self.level is None:
            return (self.precision > 0).astype(float)
        return self.precision * (self.gains.real**2 + self.gains.imag**2) * self.level


def calibrated_means(
    runs: Runs, vis: ComplexArray, nsamples: FloatArray, first: Antennas, second: Antennas
) -> tuple[ComplexArray, FloatArray]:
    """Each run's mean of `vis` / (g_i conj(g_j)) by inverse variance, and its effective nsample.

    That is the n for which A_1 A_2 / (n dt dnu) is the mean's variance, with the two feeds' mean
    autocorrelations A. Those are plain means: weights made from them would bias them low.
    """
    shape = (len(runs.starts), *vis.shape[1:])
    means, counts = np.zeros(shape, vis.dtype), np.zeros(shape, nsamples.dtype)
    ends = [_flat(1 / first.gains), _flat(first.quietness)]
    ends += ends if second is first else [_flat(1 / second.gains), _flat(second.quietness)]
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
    first_quietness: FloatArray,
    second_inverse: ComplexArray,
    second_quietness: FloatArray,
    means: ComplexArray,
    counts: FloatArray,
) -> None:
    """Sum in double precision, since raw units span decades."""
    n = vis.shape[1]
    total, weights, variance = np.empty(n, np.complex128), np.empty(n), np.empty(n)
    for run in range(len(means)):
        total[:], weights[:], variance[:] = 0, 0, 0
        for b in range(runs.starts[run], runs.stops[run]):
            i, j = runs.ant1[b], runs.ant2[b]
            for k in range(n):
                weight = share = nsamples[b, k] * first_quietness[i, k] * second_quietness[j, k]
                if i == j and weight > 0:
                    weight, share = 1.0, 1 / weight
                response = first_inverse[i, k] * np.conj(second_inverse[j, k])
                total[k] += vis[b, k] * response * weight
                weights[k] += weight
                variance[k] += share
        for k in range(n):
            if weights[k] > 0:
                means[run, k] = total[k] * (1 / weights[k])
                counts[run, k] = weights[k] * (weights[k] / variance[k])
