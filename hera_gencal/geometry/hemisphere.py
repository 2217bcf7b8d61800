"""Directions over the visible sky. An angle is (east, north) in radians along the great circle."""

from functools import cache

import numpy as np

from hera_gencal.arrays import FloatArray


def angles_of(directions: FloatArray) -> FloatArray:
    """Unit vectors (n, 3), east, north and up, as angles (n, 2)."""
    return directions[:, :2] / np.sinc(np.arccos(directions[:, 2:].clip(0, 1)) / np.pi)


def cosines_of(angles: FloatArray) -> FloatArray:
    """The direction cosines, east and north, of `angles` (..., 2)."""
    return angles * np.sinc(np.linalg.norm(angles, axis=-1, keepdims=True) / np.pi)


@cache
def quadrature(wavelengths: int) -> tuple[FloatArray, FloatArray]:
    """Unit vectors and solid angles that sum the fringes of baselines up to this length.

    They lie on Gauss-Legendre rings, so the sharp edge at the horizon is summed right too.
    """
    nodes, weights = np.polynomial.legendre.leggauss(round(1.75 * wavelengths) + 4)
    rings, areas = [], []
    for angle, weight in zip(np.pi / 4 * (nodes + 1), weights, strict=True):
        count = round(2 * np.pi * wavelengths * np.sin(angle)) + 6
        around = np.sin(angle) * np.exp(2j * np.pi * np.arange(count) / count)
        rings.append(np.column_stack([around.real, around.imag, np.full(count, np.cos(angle))]))
        areas.append(np.full(count, weight * np.sin(angle) * np.pi**2 / 2 / count))
    return np.vstack(rings), np.concatenate(areas)
