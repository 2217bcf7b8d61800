"""Choose and take one joint step.

Gauss-Newton leaves out the curvature of the log-determinant, which matters most for the overall
scale of the beams. L-BFGS on top of it learns that from the last few steps.
"""

from functools import partial

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.numerics.iterative import MEMORY, Secants, conjugate_gradients, single_dot
from hera_gencal.terms.beams.fit.beam_prior import BeamPrior
from hera_gencal.terms.beams.fit.beam_step import JointSystem
from hera_gencal.terms.beams.fit.posterior import Solution

MAX_INNER_STEPS = 35
INNER_TOLERANCE = 3e-3
STIFF = 2000  # a signal-to-noise above which the weakest directions hide from a rough solve
MAX_BACKTRACKS = 4
FORGET_AT = 0.1  # a change of the log noise scale after which old curvatures mislead


class Stepper:
    """Remembers the last steps, and the changes of the likelihood's gradient that they made."""

    def __init__(self) -> None:
        self._history: list[tuple[FloatArray, FloatArray]] = []
        self._last: tuple[FloatArray, FloatArray] | None = None

    def restart(self, noise_change: float) -> None:
        """Note that the weights or the sky's prior have changed."""
        self._last = None
        if noise_change > FORGET_AT:
            self._history.clear()

    def step(
        self, system: JointSystem, prior: BeamPrior, tolerance: float
    ) -> tuple[Solution, float]:
        """The next solution, and how much it lowers -log posterior."""
        gradient, start, secants = system.gradient, system.solution, Secants(single_dot)
        if self._last is not None:
            self._history.append((self._last[0], self._last[1] - system.data_gradient))
        for step, change in self._history[-MEMORY:]:
            secants.add(step, change + system.prior_curvature(step))
        step = system.bounded(secants.step(gradient, partial(gauss_newton, system, tolerance)))
        if not step @ gradient > 0:
            step = system.bounded(gauss_newton(system, tolerance, gradient))

        before, self._last = start.cost + prior.penalty(start.parameters), None
        for _ in range(MAX_BACKTRACKS):
            trial = system.after(step)
            gain = before - trial.cost - prior.penalty(trial.parameters)
            promised = 2 * float(step @ gradient)
            if gain > 0:
                self._last = step, system.data_gradient
                return trial, max(gain, promised / 4)
            del trial  # frees its factors before the next are made
            if not promised > tolerance / 4:
                break
            step = step * np.clip(np.nan_to_num(0.5 * promised / (promised - gain)), 0.1, 0.5)
        # A failed quasi-Newton step says nothing of convergence; a failed plain one does.
        stalled, self._history = not self._history, []
        return start, 0.0 if stalled else promised


def gauss_newton(system: JointSystem, tolerance: float, gradient: FloatArray) -> FloatArray:
    """The Gauss-Newton step for `gradient`, roughly."""
    size = single_dot(gradient, system.precondition(gradient))
    goal, steps = np.maximum(INNER_TOLERANCE * size, 0.01 * tolerance), MAX_INNER_STEPS
    if system.signal_to_noise > STIFF:
        goal, steps = goal * 1e-4, 12 * steps
    return conjugate_gradients(
        system.curvature, system.precondition, single_dot, gradient, goal, steps
    )
