"""The beams' posterior, marginalised over the sky: its value at one point."""

from dataclasses import dataclass, replace

import numpy as np

from hera_gencal.arrays import FloatArray, IntArray
from hera_gencal.models.fit import Spectra, legendre_terms
from hera_gencal.solver import kernels
from hera_gencal.solver.block import Block
from hera_gencal.solver.optics import Beams, Optics
from hera_gencal.solver.parallel import thread_map
from hera_gencal.solver.sky_step import Point, State, View, wiener_sky

SKY_TOLERANCE = 1e-4  # of chi-squared, for each antenna and snapshot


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

    `freqs` and `levels` give each block's frequency and the factor of its sky's power. Lanes
    with the same number in `kin`, (n_blocks, LANES), have the same phase slope.
    """

    optics: Optics
    blocks: list[Block]
    freqs: list[float]
    levels: list[float]
    kin: IntArray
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

    def solve(self, parameters: FloatArray, points: list[Point]) -> Solution:
        """The sky step in every block."""

        def beams_at(freq: float) -> Beams:
            return self.optics.beams(parameters @ self.terms(freq), freq, self.blocks[0].dtype)

        beams = dict(zip(self.nodes, thread_map(beams_at, self.nodes, self.threads), strict=True))
        return self._solve(parameters, [beams[freq] for freq in self.freqs], points)

    def solve_again(self, old: Solution) -> Solution:
        """The sky step at the beams and gains of `old`, which had other weights or spectra."""
        beams = [Beams(view.design, view.loose) for view in old.views]
        return self._solve(old.parameters, beams, [state.point for state in old.states])

    def _solve(self, parameters: FloatArray, beams: list[Beams], points: list[Point]) -> Solution:
        optics, power = self.optics, self.optics.cell_power(self.spectra)

        def solve_block(k: int) -> tuple[View, State, float]:
            block, point, n_lanes = self.blocks[k], points[k], int(self.blocks[k].used.sum())
            weights = kernels.calibrate(optics.wiring, block.vis, block.weights, point.gains)[1]
            mean = weights.sum(axis=1, dtype=float) / n_lanes
            view = optics.view(beams[k], mean, self.levels[k] * power)
            state = wiener_sky(block, view, point, SKY_TOLERANCE * len(block.live))
            volume = view.factor.log_determinant - np.log(view.precision).sum()
            return view, state, float((state.chisq + state.penalty).sum() + n_lanes * volume)

        solved = thread_map(solve_block, range(len(self.blocks)), self.threads)
        views, states, costs = zip(*solved, strict=True)
        return Solution(parameters, list(views), list(states), sum(costs))


def reweighted(block: Block, trust: FloatArray, noise_scale: float) -> Block:
    """`block` for the beam fit, in which one factor must stand for all of its lanes.

    So a baseline that most lanes lack is left out of all.
    """
    common = 2 * np.count_nonzero(block.weights, axis=1) > block.used.sum()
    factors = (common / noise_scale).astype(block.dtype)[:, None]
    return replace(block, weights=block.weights * trust * factors)
