"""Legendre polynomials over a span of frequency or time, held constant outside it."""

import numpy as np
from numpy.polynomial.legendre import legvander

from hera_gencal.arrays import FloatArray


def legendre_basis(places: FloatArray, span: FloatArray, n_terms: int) -> FloatArray:
    """The polynomials over `span` (low, high), shape (n_places, n_terms)."""
    scaled = (2 * places - span[0] - span[1]) / (span[1] - span[0] or 1.0)
    return legvander(np.clip(scaled, -1, 1), n_terms - 1)


def legendre_terms(place: float, span: FloatArray, n_terms: int) -> FloatArray:
    """`legendre_basis` at one place."""
    return legendre_basis(np.array([place]), span, n_terms)[0]
