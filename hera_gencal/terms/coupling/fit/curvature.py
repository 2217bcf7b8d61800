"""Estimates of the data's curvature in the coupling fit, which guide its steps and its prior."""

from collections.abc import Callable

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.geometry.core import core_of
from hera_gencal.instrument.covariance import ResidualCovariance
from hera_gencal.terms.coupling.fit.law import Blocks
from hera_gencal.terms.coupling.fit.unknowns import N_COMPLEX, Unknowns

N_PROBES = 3  # for the diagonal, which is then good to about a half
SHELL = 4.0  # metres, or 13 ns: vectors this close in length meet the same part of the misfit


def diagonal(
    unknowns: Unknowns, pull: Callable[[ComplexArray], FloatArray], like: ComplexArray, seed: int
) -> FloatArray:
    """The diagonal: the mean square of the `pull` of white noise."""
    rng, total = np.random.default_rng(seed), unknowns.zeros()
    for _ in range(N_PROBES):
        signs = 2 * rng.integers(2, size=(*like.shape, 2), dtype=bool).astype(like.real.dtype) - 1
        total += pull(signs.view(like.dtype)[..., 0]) ** 2 / N_PROBES
    for part in unknowns.split(total)[:N_COMPLEX]:
        part[:] = (1 + 1j) * ((part.real + part.imag) / 2 + 1e-9)
    return total


def delay_blocks(
    unknowns: Unknowns, misfit: ResidualCovariance, autos: FloatArray, information: FloatArray
) -> Blocks:
    """The curvature between each vector's delays, which overlap too much for a diagonal.

    Its shape is that of the largest term, from the weighted `autos` (channel, time), and its size
    that of the diagonal `information`. Vectors of like length and information share a block.
    """
    along = (autos @ misfit.courses).T
    moments = along[:, :, None] * along[:, None]
    moments = np.concatenate([moments, [autos @ autos.T - moments.sum(axis=0)]])
    inverses = misfit.roots.astype(complex) @ misfit.roots
    normals = (inverses * moments).real.sum(axis=1)
    firsts = unknowns.layout.group_start[core_of(unknowns.layout).groups]
    classes = np.searchsorted([rows.stop for rows in misfit.classes], firsts, "right")
    traces = unknowns.split(information).modes.real.sum(axis=1)
    keys = np.c_[classes, np.hypot(*unknowns.vectors.T) // SHELL, np.log2(traces).round()]
    kinds = np.unique(keys, axis=0, return_inverse=True)[1]
    members, matrices = [np.flatnonzero(kinds == k) for k in range(kinds.max() + 1)], []
    for rows in members:
        waves = unknowns.waves(rows[0])
        matrix = waves.conj().T @ normals[classes[rows[0]]] @ waves
        matrices.append(matrix * traces[rows].mean() / (np.trace(matrix).real + 1e-300))
    return Blocks(members, np.array(matrices))
