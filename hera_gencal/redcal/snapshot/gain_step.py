"""The gain step: Gauss-Newton on the gains and the phase slope, with the sky eliminated.

A step is a complex lane array with a row of log gain for each antenna, and a last row for the
slope. Gradients and curvatures are halves of those of chi-squared.
"""

from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.lanes import LANES, pack, unpack
from hera_gencal.redcal.snapshot import kernels
from hera_gencal.redcal.snapshot.block import Block, polar, remove_null
from hera_gencal.redcal.snapshot.sky_step import Point, State, View

DAMPING = 1e-5  # of the diagonal: 100 times single precision's rounding, so none is negative
# In log amplitude. No working dish's bandpass stands further above the start, so up to here the
# prior is flat, and the solution is that of least squares whatever the start.
FREE_RISE = 0.5
RISE_WIDTH = 0.15  # beyond it; 0.1 to 0.25 predict a real file's hidden baselines about equally
AMPLITUDE_RANGE = 1e4  # to each side of the start; a gain's fourth power then fits single precision


@dataclass(frozen=True, eq=False)
class AmplitudePrior:
    """A penalty of `stiffness` (LANES,) times the square of each gain's rise past `FREE_RISE`.

    Where much of the signal is not redundant, chi-squared falls as one gain grows without bound:
    the sky then fits that antenna's baselines exactly, and predicts no others.
    """

    block: Block
    stiffness: FloatArray

    @staticmethod
    def at(block: Block, misfit: FloatArray) -> "AmplitudePrior":
        """The prior for a `misfit` in chi-squared per sample. What noise explains needs none."""
        return AmplitudePrior(block, np.maximum(misfit - 1, 0).astype(block.dtype) / RISE_WIDTH**2)

    def rise(self, gains: FloatArray) -> FloatArray:
        """How far each log amplitude, less their mean, lies past `FREE_RISE`."""
        live = self.block.live
        logs = np.log(np.hypot(gains[:, 0], gains[:, 1])) * live
        mean = logs.sum(axis=0) / np.maximum(live.sum(axis=0, dtype=logs.dtype), 1)
        return np.maximum(logs - mean - FREE_RISE, 0) * live

    def cost(self, gains: FloatArray) -> FloatArray | float:
        """What it adds to each lane's chi-squared."""
        return self.stiffness * (self.rise(gains) ** 2).sum(axis=0) if self.stiffness.any() else 0.0


class Linearised:
    """The fit of one block about a `State`. The curvature uses the weights of its factor."""

    def __init__(
        self,
        block: Block,
        view: View | None,
        state: State,
        like: "Linearised | None" = None,
        prior: AmplitudePrior | None = None,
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
        self._damping = self.diagonal * DAMPING
        self._prior_pull: FloatArray | float = 0.0
        if prior is not None and prior.stiffness.any():
            rise = prior.rise(state.gains)
            self._prior_pull = prior.stiffness * rise
            for curvature in (self.diagonal, self._damping):
                curvature[:-1, 0] += prior.stiffness * (rise > 0)
        self.inverse = ratio(np.ones_like(self.diagonal), self.diagonal)

    def gradient(self, leverage: FloatArray | float) -> FloatArray:
        """The downhill direction. `leverage` is the log-determinant's pull on each amplitude."""
        gradient = self.pull(self.state.weights, self.state.residual)
        gradient[:-1, 0] -= leverage + self._prior_pull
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
    allowed = np.clip(size, 1 / AMPLITUDE_RANGE, AMPLITUDE_RANGE)
    gains = np.where(size > 0, gains * ratio(allowed, size), allowed)
    gains = pack(gains, step.dtype)
    if view is None or view.slope is None:
        return Point(gains, state.slope, state.sky)
    return Point(gains, state.slope + step[-1], view.slope.turn_sky(state.sky, step[-1]))
