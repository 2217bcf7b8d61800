"""Choose and take one joint step.

Gauss-Newton leaves out the curvature of the log-determinant, which matters most for the overall
scale of the beams. L-BFGS on top of it learns that from the last few steps.
"""

from functools import partial

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.solver.beam_prior import BeamPrior
from hera_gencal.solver.beam_step import JointSystem
from hera_gencal.solver.iterative import Secants, conjugate_gradients
from hera_gencal.solver.posterior import Solution

MAX_INNER_STEPS = 25
INNER_TOLERANCE = 5e-3
MAX_BACKTRACKS = 4
FORGET_AT = 0.1  # a change of the log noise scale after which old curvatures mislead


class Stepper:
    """Remembers the last steps, and the changes of the gradient that they made."""

    def __init__(self) -> None:
        self._secants = Secants(_dot)
        self._last: tuple[FloatArray, FloatArray] | None = None

    def restart(self, noise_change: float) -> None:
        """Note that the weights or the sky's prior have changed."""
        if noise_change > FORGET_AT:
            self._secants.forget()
            self._last = None

    def step(
        self, system: JointSystem, prior: BeamPrior, tolerance: float
    ) -> tuple[Solution, float]:
        """The next solution, and how much it lowers -log posterior."""
        gradient, start = system.gradient, system.solution
        if self._last is not None:
            self._secants.add(self._last[0], self._last[1] - gradient)
        step = self._secants.step(gradient, partial(gauss_newton, system, tolerance))
        if not step @ gradient > 0:
            self._secants.forget()
            step = self._secants.step(gradient, partial(gauss_newton, system, tolerance))
        step = system.bounded(step)

        before, self._last = start.cost + prior.penalty(start.parameters), None
        for _ in range(MAX_BACKTRACKS):
            trial = system.after(step)
            gain = before - trial.cost - prior.penalty(trial.parameters)
            promised = 2 * float(step @ gradient)
            if gain > 0:
                self._last = step, gradient
                return trial, max(gain, promised / 4)
            if not promised > tolerance / 4:
                break
            step = step * np.clip(np.nan_to_num(0.5 * promised / (promised - gain)), 0.1, 0.5)
        self._secants.forget()
        return start, 0.0


def gauss_newton(system: JointSystem, tolerance: float, gradient: FloatArray) -> FloatArray:
    """The Gauss-Newton step for `gradient`, roughly."""
    size = _dot(gradient, system.precondition(gradient))
    goal = np.maximum(INNER_TOLERANCE * size, 0.01 * tolerance)
    return conjugate_gradients(
        system.curvature, system.precondition, _dot, gradient, goal, MAX_INNER_STEPS
    )


def _dot(a: FloatArray, b: FloatArray) -> FloatArray:
    return np.array([a @ b])
