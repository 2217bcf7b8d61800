"""Iterate the gain step until every lane of a block has converged."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray
from hera_gencal.numerics.iterative import Secants, conjugate_gradients
from hera_gencal.numerics.lanes import LANES
from hera_gencal.redcal.snapshot import kernels
from hera_gencal.redcal.snapshot.block import Block
from hera_gencal.redcal.snapshot.gain_step import AmplitudePrior, Linearised, stepped
from hera_gencal.redcal.snapshot.sky_step import State, View, group_means, wiener_sky

MAX_STEP = 0.9  # in log gain; under 1, so that 1 + step is never zero
MAX_INNER_STEPS = 25  # bounds the cost of a lane that is ill conditioned; the next step goes on
INNER_TOLERANCE = 1e-2  # of the squared gradient; the linear model is no better far from the end
BACKTRACKS = (0.4, 0.1, 0.0)  # of a step. Each costs a sky step in all lanes, so they are few
STUCK = 30  # tolerances; a lane that cannot move, but is nearer than this, has only met rounding
ROUNDING = 20  # machine epsilons by which two sums of chi-squared may differ for no reason
# The smallest rms step in log gain that each precision can resolve.
RESOLUTION = {np.dtype(np.float32): 1e-6, np.dtype(np.float64): 1e-10}


@dataclass(frozen=True)
class Goal:
    """A lane has converged when a step would lower chi-squared by under `fraction` of what noise
    in the gains is worth, which is one unit of chi-squared per sample for each antenna."""

    fraction: float
    max_iterations: int


# The iterations are several times what clean data need, and only bound the cost of other data.
EXACT = Goal(1e-7, 60)  # redcal's own outputs, which are to equal omnical's
CLOSE = Goal(2e-3, 30)  # where redcal only starts a fit, or is scored
CLOSER = Goal(2e-4, 30)  # the outputs keep its error at high delay: 1% of the noise's amplitude
ENOUGH = Goal(2e-2, 15)  # adds about 1% to the gains' variance
ROUGH = Goal(0.1, 30)  # for the phase slope alone, which no output holds


@dataclass(frozen=True, eq=False)
class Descent:
    """Where a descent ended, and for each lane whether it converged."""

    state: State
    converged: BoolArray


def solve_redcal(block: Block, goal: Goal) -> Descent:
    """Ordinary redundant calibration, from the block's own gains."""
    return descend(block, None, group_means(block, block.unit_gains()), goal)


def sky_tolerance(block: Block, goal: Goal) -> float:
    """How much of chi-squared the sky step may leave."""
    return goal.fraction * len(block.live)


def descend(
    block: Block,
    view: View | None,
    state: State,
    goal: Goal,
    *,
    slope_only: bool = False,
) -> Descent:
    """Minimise over the gains; with a `view`, the posterior marginalised over the sky.

    The prior on the amplitudes follows the misfit, so it also guards the first, wild, steps.
    """
    leverage = np.zeros(block.live.shape, block.dtype)
    if view is not None and not slope_only:
        leverage = kernels.antenna_sums(state.wiring, state.weights * view.factor.model_variance)
    n_samples = np.maximum(np.count_nonzero(block.weights, axis=0), 1)
    moving, stuck, failures = block.used, np.zeros(LANES, bool), np.zeros(LANES, int)
    linear, last = None, None
    secants = Secants(kernels.lane_dot)
    for iteration in range(goal.max_iterations + 1):
        prior = AmplitudePrior.at(block, state.chisq / n_samples)
        linear = Linearised(block, view, state, linear, prior)
        if slope_only:
            linear.inverse[:-1] = 0
        gradient = linear.gradient(leverage)
        if last is not None and iteration > 1:  # the first step is too long to tell the curvature
            secants.add(last[0], last[1] - gradient)
        size = kernels.lane_dot(gradient, linear.precondition(gradient))
        tolerance = sky_tolerance(block, goal) * state.chisq / n_samples
        tolerance += RESOLUTION[block.dtype] ** 2 * linear.diagonal[:-1, 0].sum(axis=0)
        moving = moving & (size > tolerance)
        if not moving.any() or iteration == goal.max_iterations:
            break
        solve = partial(
            conjugate_gradients,
            linear.curvature,
            linear.precondition,
            kernels.lane_dot,
            tolerance=np.maximum(INNER_TOLERANCE * size, tolerance / 3),
            max_steps=1 if slope_only else MAX_INNER_STEPS,
        )
        step = _bounded(secants.step(gradient * moving, solve) * moving)
        state, lengths = _line_search(
            prior, view, state, step, leverage, sky_tolerance(block, goal)
        )
        last = step * lengths, gradient
        secants.forget(lengths < 1)
        failures = np.where(lengths > 0, 0, failures + 1)
        stuck |= (failures > 1) & (size > STUCK * tolerance)
        moving = moving & (failures <= 1)
    return Descent(state, block.used & ~moving & ~stuck)


def _bounded(step: FloatArray) -> FloatArray:
    step = np.where(np.isfinite(step), step, 0)
    return step / np.maximum(np.hypot(step[:, 0], step[:, 1]) / MAX_STEP, 1)[:, None]


def _line_search(
    prior: AmplitudePrior,
    view: View | None,
    state: State,
    step: FloatArray,
    leverage: FloatArray,
    leeway: float,
) -> tuple[State, FloatArray]:
    """Take as much of `step` in each lane as does no harm, and tell how much that was.

    `leeway` is how much of each lane's chi-squared the sky step may leave.
    """
    block = prior.block
    before = state.chisq + state.penalty + prior.cost(state.gains)
    slack = leeway + ROUNDING * np.finfo(block.dtype).eps * before
    slack += RESOLUTION[block.dtype] * np.sqrt(before * np.abs(state.sky).max(axis=(0, 1)) ** 2)
    lengths = np.ones(LANES, block.dtype)
    for shorter in (*BACKTRACKS, 0.0):
        point = stepped(view, state, step * lengths)
        if view is None:
            trial = group_means(block, point.gains)
        else:
            trial = wiener_sky(block, view, point, leeway)
        after = trial.chisq + trial.penalty + 2 * lengths * (leverage * step[:-1, 0]).sum(axis=0)
        after += prior.cost(trial.gains)
        worse = ~(after <= before + slack) & (lengths > 0)
        if not worse.any():
            break
        lengths[worse] = shorter
    return trial, lengths
