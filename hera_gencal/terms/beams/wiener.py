"""The Wiener step for one redundant group whose cells are its own."""

from typing import NamedTuple

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray


class Wiener(NamedTuple):
    """The posterior of cells z with a unit prior, given data = `design` z + unit noise.

    `residual` is what their mean, `cells`, leaves of the data. Leading axes are kept.
    """

    design: ComplexArray
    covariance: ComplexArray
    cells: ComplexArray
    residual: ComplexArray
    log_volume: FloatArray


def wiener(design: ComplexArray, data: ComplexArray) -> Wiener:
    """Solve for `design` (..., n_baselines, n_slots) and `data` (..., n_baselines, n_snapshots)."""
    adjoint = design.conj().mT
    normal = adjoint @ design + np.eye(design.shape[-1])
    covariance = np.linalg.inv(normal)
    cells = covariance @ (adjoint @ data)
    return Wiener(design, covariance, cells, data - design @ cells, np.linalg.slogdet(normal)[1])
