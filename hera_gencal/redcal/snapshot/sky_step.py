"""The sky step: the best sky for given gains and beams, and what the fit is then worth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.lanes import LANES
from hera_gencal.redcal.snapshot import kernels
from hera_gencal.redcal.snapshot.block import Block, plain_wiring
from hera_gencal.redcal.snapshot.kernels import Wiring
from hera_gencal.redcal.snapshot.sky_factor import GroupMeans, SkyFactor
from hera_gencal.redcal.snapshot.slope import Slope

MAX_SKY_STEPS = 40


@dataclass(frozen=True, eq=False)
class View:
    """How one block sees the sky through a beam model.

    `precision` is the inverse prior power of each cell. `factor` inverts the sky's normal matrix
    for weights near every lane's. `slope` is None where no cells are shared.
    """

    wiring: Wiring
    design: ComplexArray
    precision: FloatArray
    factor: SkyFactor
    slope: Slope | None

    @cached_property
    def lane_precision(self) -> FloatArray:
        """`precision` as a real lane array."""
        return np.repeat(self.precision.astype(self.design.real.dtype)[:, None], LANES, axis=1)


@dataclass(frozen=True, eq=False)
class Point:
    """The unknowns of a block: gains relative to its own, the phase slope, and the sky if known."""

    gains: FloatArray
    slope: FloatArray
    sky: FloatArray | None = None


@dataclass(frozen=True, eq=False)
class State:
    """A `Point` with its best sky, and the data as calibrated by `sloped_gains`.

    `chisq` and `penalty`, the sky's prior term, have one value for each lane.
    """

    gains: FloatArray
    slope: FloatArray
    sky: FloatArray
    sloped_gains: FloatArray
    vis: FloatArray
    weights: FloatArray
    residual: FloatArray
    chisq: FloatArray
    penalty: FloatArray
    wiring: Wiring
    design: ComplexArray
    factor: GroupMeans | SkyFactor

    @property
    def point(self) -> Point:
        """Where this state is."""
        return Point(self.gains, self.slope, self.sky)


def group_means(block: Block, gains: FloatArray) -> State:
    """The state of plain redcal."""
    wiring = plain_wiring(block.layout)
    vis, weights = kernels.calibrate(wiring, block.vis, block.weights, gains)
    design = np.ones((len(vis), 1), np.result_type(block.dtype, np.complex64))
    factor = GroupMeans(wiring, weights)
    sky = factor.solve(kernels.project(wiring, design, weights, vis))
    residual = vis.copy()
    kernels.subtract_prediction(wiring, design, sky, residual)
    chisq = kernels.weighted_power(weights, residual)
    fit = vis, weights, residual, chisq, np.zeros(LANES)
    return State(gains, np.zeros((2, LANES)), sky, gains, *fit, wiring, design, factor)


def wiener_sky(block: Block, view: View, point: Point, tolerance: float | FloatArray) -> State:
    """Solve (S^-1 + D^H W D) U = D^H W V + S^-1 mean in each lane, by conjugate gradients.

    It stops once a step lowers chi-squared by less than `tolerance` in every lane.
    """
    wiring, design, precision = view.wiring, view.design, view.lane_precision
    gains = point.gains if view.slope is None else view.slope.turn_gains(point.gains, point.slope)
    vis, weights = kernels.calibrate(wiring, block.vis, block.weights, gains)
    residual = vis.copy()
    sky = block.sky_mean if point.sky is None else point.sky
    if sky is None:
        sky = np.zeros((wiring.n_cells, 2, LANES), block.dtype)
    else:
        kernels.subtract_prediction(wiring, design, sky, residual)
    direction, last = sky, np.full(LANES, np.inf, block.dtype)
    for _ in range(MAX_SKY_STEPS):
        pull = kernels.project(wiring, design, weights, residual)
        kernels.subtract_weighted(pull, precision, block.unforeseen(sky))
        guess = view.factor.solve(pull)
        size = kernels.lane_dot(pull, guess)
        direction = kernels.add_scaled(guess, ratio(size, last), direction)
        change = kernels.predict(wiring, design, direction)
        curvature = kernels.weighted_power(weights, change)
        curvature += kernels.weighted_power(precision, direction)
        length = ratio(kernels.lane_dot(pull, direction), curvature).astype(block.dtype)
        sky = kernels.add_scaled(sky, length, direction)
        residual = kernels.add_scaled(residual, -length, change)
        # What remains is about this step's gain times the rate at which the gains are falling.
        rate = np.where(np.isfinite(last), np.minimum(3 * ratio(size, last), 1), 1)
        if not (length * size * rate > tolerance).any():
            break
        last = size
    chisq = kernels.weighted_power(weights, residual)
    fit = vis, weights, residual, chisq, kernels.weighted_power(precision, block.unforeseen(sky))
    return State(point.gains, point.slope, sky, gains, *fit, wiring, design, view.factor)
