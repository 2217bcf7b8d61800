"""Few-term expansions of displaced beams, and of their products, on a grid of the sky.

Directions are in cycles per metre, q = s / wavelength, so that a fixed aperture has one beam at
all frequencies. The terms are principal components of typical displacements, which for a given
number of cells are more accurate than a power series.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.geometry.cells import pixel_offsets
from hera_gencal.terms.beams.models.fiducial import Fiducial

GRID = np.linspace(-3.9, 3.9, 27)  # in cycles per dish diameter: out to the third sidelobe
WINDOW_WIDTH = 0.45  # likewise; sets how softly the shared cells' field of view ends
N_EXAMPLES = 96
TYPICAL = np.array([0.07, 0.07, 0.004, 0.004, 0.025])  # displacements, in units of the diameter
TYPICAL_COMMON_WIDTH = 0.04


@dataclass(frozen=True, eq=False)
class Expansion:
    """`projector` (n_points, K) takes a beam to its coefficients; `tensor` is the model's T."""

    projector: ComplexArray
    tensor: ComplexArray


def displaced_beams(fiducial: Fiducial, freq: float, displacements: FloatArray) -> ComplexArray:
    """B((q - pointing) exp(-width)) exp(-2 pi i q.offset) on the grid, shape (n, n_points).

    The columns of `displacements` are pointing (2, cycles per metre), offset (2, metres), width.
    """
    waves = GRID / fiducial.diameter
    pointing, offset = displacements[:, :2].T[..., None], displacements[:, 2:4].T[..., None]
    beams = fiducial.beam(freq, *((waves - pointing) * np.exp(-displacements[:, 4:].clip(-1, 1))))
    east, north = np.exp(-2j * np.pi * waves * offset)
    return (beams * east[:, :, None] * north[:, None, :]).reshape(len(beams), -1)


def expand(
    fiducial: Fiducial,
    freq: float,
    basis: FloatArray | None,
    offsets: FloatArray,
    n_shapes: int,
    n_private: int,
) -> Expansion:
    """Expand beams in `n_shapes` terms, and their products in shared and `n_private` private slots.

    The shared slots lie at `offsets` on the lattice of `basis`. All slots are orthonormal
    functions of direction, so a white sky gives every cell the same power.
    """
    rng = np.random.default_rng(0)
    diameter = fiducial.diameter
    typical = TYPICAL * [1 / diameter, 1 / diameter, diameter, diameter, 1]
    draws = rng.standard_normal((2, N_EXAMPLES, 5)) * typical
    draws[..., 4] += rng.normal(0, TYPICAL_COMMON_WIDTH, N_EXAMPLES)
    first, second = (displaced_beams(fiducial, freq, draw) for draw in draws)
    wild = displaced_beams(fiducial, freq, draws[0] * [2.5, 2.5, 15, 15, 3])
    shapes = _leading(np.vstack([first, second, 0.2 * wild]), n_shapes)

    shared = np.zeros((0, shapes.shape[1])) if basis is None else _waves(basis, offsets, diameter)
    # Sidelobes count for more than the fiducial says: it knows them least, and they are wide
    # enough to hold the brightest sources.
    boost = np.maximum(np.hypot(GRID[:, None], GRID).ravel() ** 2, 1)
    products = first * second.conj() * boost
    products = np.vstack([products, products.conj()])
    private = _leading(products - products @ shared.conj().T @ shared, n_private)
    slots = (np.vstack([shared, private]) * boost).conj().T
    return Expansion(shapes.conj().T, (shapes[:, None] * shapes.conj()) @ slots)


def _leading(examples: ComplexArray, count: int) -> ComplexArray:
    """The `count` orthonormal rows that best span `examples`."""
    values, vectors = np.linalg.eigh(examples @ examples.conj().T)
    values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
    return (vectors / np.sqrt(values)).conj().T @ examples


def _waves(basis: FloatArray, offsets: FloatArray, diameter: float) -> ComplexArray:
    """Plane waves under a window whose aliases' squares sum to 1, which makes them orthonormal."""
    points = np.stack(np.meshgrid(GRID, GRID, indexing="ij"), axis=-1).reshape(-1, 2) / diameter
    aliases = pixel_offsets("square", 4) @ np.linalg.inv(basis).T
    distances = np.linalg.norm(points - aliases[:, None], axis=-1) * diameter / WINDOW_WIDTH
    window = np.sqrt(softmax(-(distances**2), axis=0)[len(aliases) // 2])
    waves = window * np.exp(-2j * np.pi * offsets @ points.T)
    values, vectors = np.linalg.eigh(waves @ waves.conj().T)
    return (vectors / np.sqrt(np.maximum(values, 1e-3 * values[-1]))) @ vectors.conj().T @ waves
