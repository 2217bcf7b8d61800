"""The gain step: Gauss-Newton on the gains and the phase slope, with the sky eliminated.

A step is a complex lane array with a row of log gain for each antenna, and a last row for the
slope. Gradients and curvatures are halves of those of chi-squared.
"""

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.lanes import LANES, pack, unpack
from hera_gencal.solver.snapshot import kernels
from hera_gencal.solver.snapshot.block import Block, polar, remove_null
from hera_gencal.solver.snapshot.sky_step import Point, State, View

DAMPING = 1e-5


class Linearised:
    """The fit of one block about a `State`. The curvature uses the weights of its factor."""

    def __init__(
        self, block: Block, view: View | None, state: State, like: "Linearised | None" = None
    ) -> None:
        self.block, self.state = block, state
        self.model = state.vis - state.residual
        self.diagonal = np.zeros((len(block.live) + 1, 2, LANES), block.dtype)
        power = kernels.squared(state.factor.spare_weights, self.model)
        self.diagonal[:-1] = (kernels.antenna_sums(state.wiring, power) * block.live)[:, None]
        self.columns = np.zeros((0, *self.model.shape), block.dtype)
        if view is not None and view.slope is not None:
            self.columns = kernels.slope_columns(
                state.wiring, state.design, view.slope.offsets.astype(block.dtype), state.sky
            )
            self.diagonal[-1] = self._slope_curvature() if like is None else like.diagonal[-1]
        self.inverse = ratio(np.ones_like(self.diagonal), self.diagonal)
        self._damping = self.diagonal * DAMPING

    def gradient(self, leverage: FloatArray | float) -> FloatArray:
        """The downhill direction. `leverage` is the log-determinant's pull on each amplitude."""
        gradient = self.pull(self.state.weights, self.state.residual)
        gradient[:-1, 0] -= leverage
        return self.constrained(gradient)

    def change(self, step: FloatArray) -> FloatArray:
        """What `step` adds to the model if the sky stays."""
        return kernels.gain_change(self.state.wiring, self.model, self.columns, step)

    def absorb(self, change: FloatArray) -> FloatArray:
        """Remove from `change`, in place, what the sky can take up."""
        wiring, design, factor = self.state.wiring, self.state.design, self.state.factor
        sky = factor.solve(kernels.project(wiring, design, factor.weights, change))
        kernels.subtract_prediction(wiring, design, sky, change)
        return change

    def pull(self, weights: FloatArray, residual: FloatArray) -> FloatArray:
        """The adjoint of `change`."""
        return kernels.gain_pull(self.state.wiring, self.model, self.columns, weights, residual)

    def response(self, step: FloatArray, absorbed: FloatArray) -> FloatArray:
        """The curvature times `step`, given the part of its change that the sky leaves."""
        return self.pull(self.state.factor.weights, absorbed) + self._damping * step

    def curvature(self, step: FloatArray) -> FloatArray:
        """The curvature times `step`."""
        return self.response(step, self.absorb(self.change(step)))

    def constrained(self, step: FloatArray) -> FloatArray:
        """`step` on the live antennas, without the standard degeneracies."""
        step = step * (self.diagonal > 0)
        step[:-1] = remove_null(self.block.null, step[:-1])
        return step

    def precondition(self, gradient: FloatArray) -> FloatArray:
        """The step that each antenna would take alone."""
        return self.constrained(self.constrained(gradient) * self.inverse)

    def _slope_curvature(self) -> FloatArray:
        weights = self.state.factor.weights
        rows = [
            kernels.column_pull(column[None], weights, self.absorb(column.copy()))[0]
            for column in self.columns
        ]
        return np.maximum(rows, 0) * self.block.used


def stepped(view: View | None, state: State, step: FloatArray) -> Point:
    """The point that `step` leads to."""
    change = unpack(step[:-1])
    # Far from the solution, 1 + step lets an antenna pass through zero to the opposite phase.
    gains = unpack(state.gains) * (1 + change if view is None else polar(change))
    size = np.abs(gains)
    gains = np.where(size > 0, gains * np.clip(size, 1e-4, 1e4) / np.maximum(size, 1e-30), 1e-4)
    gains = pack(gains, step.dtype)
    if view is None or view.slope is None:
        return Point(gains, state.slope, state.sky)
    return Point(gains, state.slope + step[-1], view.slope.turn_sky(state.sky, step[-1]))
