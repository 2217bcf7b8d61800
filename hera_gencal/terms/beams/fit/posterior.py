"""The beams' posterior, marginalised over the sky: its value at one point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.numerics.lanes import LANES
from hera_gencal.numerics.legendre import legendre_terms
from hera_gencal.numerics.parallel import thread_map
from hera_gencal.redcal.snapshot.block import Block
from hera_gencal.redcal.snapshot.kernels import calibrate
from hera_gencal.redcal.snapshot.sky_step import Point, State, View, wiener_sky
from hera_gencal.terms.beams.fit.steadiness import Steadiness
from hera_gencal.terms.beams.models.fit import Spectra
from hera_gencal.terms.beams.optics import Optics

SKY_TOLERANCE = 5e-4  # of chi-squared, for each antenna and snapshot


@dataclass(frozen=True, eq=False)
class Solution:
    """The beam `parameters`, (n_antennas, P, n_terms), and each block's best sky under them.

    `cost` is -log likelihood up to terms that only the `Problem` sets.
    """

    parameters: FloatArray
    views: list[View]
    states: list[State]
    cost: float


@dataclass(frozen=True, eq=False)
class Problem:
    """Blocks, with robust factors and noise scales in their weights, and the sky's prior.

    `freqs` and `levels` give each block's frequency and the factor of its sky's power.
    """

    optics: Optics
    blocks: list[Block]
    freqs: list[float]
    levels: list[float]
    steadiness: Steadiness
    spectra: Spectra
    span: FloatArray
    n_terms: int
    threads: int

    @property
    def nodes(self) -> list[float]:
        """The distinct frequencies."""
        return sorted(set(self.freqs))

    def terms(self, freq: float) -> FloatArray:
        """The Legendre terms at `freq`."""
        return legendre_terms(freq, self.span, self.n_terms)

    def members(self, freq: float) -> list[int]:
        """The blocks of one node. They share their beams, and so one factorisation."""
        return [k for k, own in enumerate(self.freqs) if own == freq]

    def solve(self, parameters: FloatArray, points: list[Point]) -> Solution:
        """The sky step in every block."""
        dtype = self.blocks[0].dtype
        return self._solve(
            parameters,
            lambda f: self.optics.design_of(parameters @ self.terms(f), f, dtype),
            points,
        )

    def repeater(self, old: Solution) -> Callable[[], Solution]:
        """The sky step at the beams and gains of `old`, which had other weights or spectra.

        It does not hold on to the factors of `old`, so they can be freed before it is called.
        """
        designs = {f: v.design for f, v in zip(self.freqs, old.views, strict=True)}
        points = [state.point for state in old.states]
        return partial(self._solve, old.parameters, designs.__getitem__, points)

    def _solve(
        self,
        parameters: FloatArray,
        design_at: Callable[[float], ComplexArray],
        points: list[Point],
    ) -> Solution:
        optics, blocks, power = self.optics, self.blocks, self.optics.cell_power(self.spectra)

        def view_at(freq: float) -> View:
            members, total = self.members(freq), np.zeros(optics.layout.n_baselines)
            for k in members:
                calibrated = calibrate(
                    optics.wiring, blocks[k].vis, blocks[k].weights, points[k].gains
                )
                total += calibrated[1] @ np.ones(LANES, blocks[k].dtype)
            mean = total / sum(blocks[k].used.sum() for k in members)
            return optics.view(design_at(freq), mean, self.levels[members[0]] * power)

        def solve_block(k: int) -> tuple[State, float]:
            view = views[k]
            state = wiener_sky(blocks[k], view, points[k], SKY_TOLERANCE * len(blocks[k].live))
            volume = view.factor.log_determinant - np.log(view.precision).sum()
            return state, float((state.chisq + state.penalty).sum() + blocks[k].used.sum() * volume)

        by_node = thread_map(view_at, self.nodes, self.threads)
        views = [by_node[self.nodes.index(freq)] for freq in self.freqs]
        states, costs = zip(*thread_map(solve_block, range(len(blocks)), self.threads), strict=True)
        steady = self.steadiness.penalty([point.gains for point in points])
        return Solution(parameters, views, list(states), sum(costs) + steady)


def reweighted(block: Block, trust: FloatArray, noise_scale: float) -> Block:
    """`block` for the beam fit, in which one factor must stand for all of its lanes.

    So a baseline that most lanes lack is left out of all.
    """
    common = 2 * np.count_nonzero(block.weights, axis=1) > block.used.sum()
    factors = (common / noise_scale).astype(block.dtype)[:, None]
    return replace(block, weights=block.weights * trust * factors)
