"""Pointing, offset and width from the weights of the patterns."""

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray
from hera_gencal.numerics.tables import Table

MAIN_LOBE = 0.4  # of the mean voltage's peak. Inside it, a beam's logarithm is nearly a parabola


def physical(shapes: Table, coefficients: ComplexArray, freq: float) -> FloatArray:
    """(n, 7): pointing (2, degrees), offset (2, metres), width, and its two elliptical parts.

    They are the changes of the mean beam that best give each beam's logarithm in the main lobe,
    beside a gain. `coefficients` (n, n_shapes) weigh the `shapes`.
    """
    axis, mean = np.linspace(-shapes.reach, shapes.reach, len(shapes.values)), shapes.values[..., 0]
    inside = mean > MAIN_LOBE
    x, y = (each[inside] for each in np.meshgrid(axis, axis, indexing="ij"))
    east, north = (each[inside] / mean[inside] for each in np.gradient(mean, axis, axis))
    degree = np.radians(1) * freq / SPEED_OF_LIGHT
    stretches = x * east + y * north, x * east - y * north, y * east + x * north
    amplitude = -np.array([degree * east, degree * north, *stretches, x**0]).T
    phase = -2 * np.pi * np.array([x, y, x**0]).T
    logs, weights = (
        np.log(shapes.values[inside] @ coefficients.T / mean[inside, None]),
        mean[inside, None] ** 2,
    )
    moves, offsets = (
        np.linalg.lstsq(design * weights, values * weights)[0]
        for design, values in ((amplitude, logs.real), (phase, logs.imag))
    )
    return np.vstack([moves[:2], offsets[:2], moves[2:5]]).T
