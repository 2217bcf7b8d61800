"""Conjugate gradients and L-BFGS, for one problem or for one in each lane.

`dot` gives one value for each problem, which broadcasts against the vectors' last axis.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from hera_gencal.arrays import FloatArray

MEMORY = 5  # past steps kept: the usual depth, and each holds two copies of the unknowns


def ratio(top: FloatArray, bottom: FloatArray) -> FloatArray:
    """top / bottom, and 0 where `bottom` is not positive."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def single_dot(a: FloatArray, b: FloatArray) -> FloatArray:
    """The `dot` of one problem, whose vectors may be complex and of any shape."""
    return np.array([np.vdot(a, b).real])


def conjugate_gradients(
    curvature: Callable[[FloatArray], FloatArray],
    precondition: Callable[[FloatArray], FloatArray],
    dot: Callable[[FloatArray, FloatArray], FloatArray],
    gradient: FloatArray,
    tolerance: FloatArray,
    max_steps: int,
) -> FloatArray:
    """Solve curvature(step) = gradient.

    A problem stops when its preconditioned residual falls below `tolerance`.
    """
    step = np.zeros_like(gradient)
    direction = precondition(gradient)
    size = dot(gradient, direction)
    for _ in range(max_steps):
        response = curvature(direction)
        length = ratio(size, dot(direction, response))
        step += length * direction
        gradient = gradient - length * response
        guess = precondition(gradient)
        last, size = size, dot(gradient, guess) * (length > 0)
        size *= size > tolerance
        if not size.any():
            break
        direction = guess + ratio(size, last) * direction
    return step


class Secants:
    """The last few steps, and the changes of the downhill gradient that they made."""

    def __init__(self, dot: Callable[[FloatArray, FloatArray], FloatArray]) -> None:
        self._dot = dot
        self._pairs: deque[tuple[FloatArray, FloatArray, FloatArray]] = deque(maxlen=MEMORY)

    def add(self, step: FloatArray, change: FloatArray) -> None:
        """Remember a step. One that shows no positive curvature counts for nothing."""
        curvature = self._dot(step, change)
        self._pairs.append((step, change, ratio(np.ones_like(curvature), curvature)))

    def forget(self, problems: FloatArray | bool = True) -> None:
        """Drop what is known of `problems`."""
        for _, _, inverse in self._pairs:
            inverse *= np.logical_not(problems)

    def step(self, gradient: FloatArray, solve: Callable[[FloatArray], FloatArray]) -> FloatArray:
        """The L-BFGS step, with `solve` as the first guess at the inverse curvature."""
        weights = []
        for step, change, inverse in reversed(self._pairs):
            weights.append(self._dot(step, gradient) * inverse)
            gradient = gradient - weights[-1] * change
        result = solve(gradient)
        for (step, change, inverse), weight in zip(self._pairs, reversed(weights), strict=True):
            result += (weight - self._dot(change, result) * inverse) * step
        return result
