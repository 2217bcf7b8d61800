"""The gain patterns that a beam model leaves nearly free.

To first order, gains can move along any pattern that the beam errors span while the sky makes up
for it: the data do not say toward which direction a gain is meant.
"""

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.terms.beams.models.base import BeamModel

WEAKEST_PATTERN = 0.02  # of the strongest
ANTENNAS_PER_PATTERN = 6


def free_patterns(
    model: BeamModel, coefficients: ComplexArray, freq: float
) -> tuple[FloatArray, FloatArray]:
    """The patterns in log amplitude and in phase, as orthogonal columns, strongest first.

    A column's entries are the fractional changes that it makes to each antenna's visibilities.
    """
    tensor, mean = model.tensor(freq), coefficients.mean(axis=0)
    errors = coefficients - mean
    first = errors @ np.tensordot(tensor, mean.conj(), (1, 0))
    second = errors.conj() @ np.tensordot(mean, tensor, 1)
    plain = mean.conj() @ np.tensordot(mean, tensor, 1)
    size, parts = np.linalg.norm(plain), []
    for change in ((first + second) / (2 * size), (first - second) / (2j * size)):
        # A change in proportion to the mean beam is a gain, and nothing more.
        change -= np.outer((change @ plain.conj()).real, plain / size**2)
        rows = change.view(float)
        squares, vectors = np.linalg.eigh(rows.T @ rows)
        parts.append((rows @ vectors[:, ::-1], squares[::-1]))
    floor = max(WEAKEST_PATTERN**2 * max(squares[0] for _, squares in parts), 1e-20)
    most = max(len(errors) // ANTENNAS_PER_PATTERN, 1)
    amplitude, phase = (columns[:, squares > floor][:, :most] for columns, squares in parts)
    return amplitude, phase
