"""Weighted means of several nights' values, which each night measured about its own mean.

`values` and `weights` are (n_nights, n, ...), and a weight of 0 marks what a night lacks.
"""

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray

FACTOR_STEPS = 50  # nights that share a fifth of their antennas have then converged to 1%


def pooled(values: ComplexArray, weights: FloatArray) -> ComplexArray:
    """The weighted mean over the first axis, and 0 where there is no weight."""
    total = weights.sum(axis=0)
    return (values * weights).sum(axis=0) / np.where(total > 0, total, 1)


def pooled_errors(weights: FloatArray, unknown: FloatArray | float) -> FloatArray:
    """The errors of `pooled` for independent nights, and `unknown` where there is no weight."""
    total = weights.sum(axis=0)
    return np.where(total > 0, np.where(total > 0, total, 1) ** -0.5, unknown)


def precision(errors: FloatArray) -> FloatArray:
    """The weights of values with these `errors`. An error of 0 marks a value that was held."""
    return 1 / np.maximum(errors, 1e-9) ** 2


def levelled(values: FloatArray, weights: FloatArray) -> FloatArray:
    """The values less each night's own offset, by least squares. The offsets' mean is 0."""
    total = weights.sum(axis=0)
    shared = np.einsum("ki...,li...->...kl", weights, weights / np.where(total > 0, total, 1))
    sizes = np.moveaxis(weights.sum(axis=1), 0, -1)
    pulls = np.moveaxis((weights * (values - pooled(values, weights))).sum(axis=1), 0, -1)
    # The small ridge settles what no shared antenna does: the offsets' weighted mean.
    ridge = 1e-8 * np.where(sizes > 0, sizes, 1)
    normal = (sizes + ridge)[..., None] * np.eye(len(values)) - shared
    offsets = np.linalg.solve(normal, pulls[..., None])[..., 0]
    return values - np.moveaxis(offsets, -1, 0)[:, None]


def own_factors(values: ComplexArray, weights: FloatArray, *, real: bool = False) -> ComplexArray:
    """The factor by which each night's values exceed those common to all. Their mean is 1."""
    values, weights = (x.reshape(len(x), -1) for x in np.broadcast_arrays(values, weights))
    factors = np.ones(len(values), complex)
    for _ in range(FACTOR_STEPS):
        common = pooled(values / factors[:, None], weights * np.abs(factors[:, None]) ** 2)
        power = (weights * np.abs(common) ** 2).sum(axis=1)
        found = (weights * common.conj() * values).sum(axis=1) / np.where(power > 0, power, 1)
        found = np.where(power > 0, found.real if real else found, 1)
        factors = found / (pooled(found, power) or 1)
    return factors
