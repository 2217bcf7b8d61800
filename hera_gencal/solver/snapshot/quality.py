"""What a solved block yields: chi-squared per degree of freedom, and clean visibilities."""

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.lanes import unpack
from hera_gencal.solver.snapshot import kernels
from hera_gencal.solver.snapshot.block import Block, plain_wiring
from hera_gencal.solver.snapshot.sky_factor import SkyFactor
from hera_gencal.solver.snapshot.sky_step import State
from hera_gencal.solver.snapshot.snapshot import Solved

MIN_DOF = 0.05


def sample_dof(block: Block, state: State, beam_dof: float = 0.0) -> FloatArray:
    """Each sample's expected chi-squared: 1 less its share of the sky, the gains and the beams.

    The sky's share is its leverage. The gains' unknowns are dealt out among each antenna's
    baselines, in proportion to what each says about that gain.
    """
    wiring, weights = state.wiring, state.weights
    # The factor's leverages, moved to each lane's own weight by a rank-one update.
    spare = np.maximum(1 - state.factor.weights * state.factor.model_variance, 0) * (weights > 0)
    free = ratio(spare, spare + weights * state.factor.model_variance)
    power = kernels.squared(weights * free, state.vis - state.residual)
    totals = kernels.antenna_sums(wiring, power)
    shares = kernels.pair_sums(wiring, ratio(np.ones_like(totals), totals), power * free)
    n_degenerate = np.einsum("kncl,kncl->l", block.null, block.null)
    unknowns = (block.live.sum(axis=0) - n_degenerate / 2 + beam_dof).astype(block.dtype)
    return free - shares * ratio(unknowns, shares.sum(axis=0))


def gain_variance(block: Block, state: State) -> FloatArray:
    """The variance of each antenna's log gain, (n_antennas, LANES), if the misfit is noise."""
    power = kernels.squared(state.factor.spare_weights, state.vis - state.residual)
    used = kernels.lane_dot(state.weights, state.factor.model_variance) + block.live.sum(axis=0)
    count = np.count_nonzero(block.weights, axis=0)
    noise = state.chisq / np.maximum(count - used, 0.1 * count + 1)
    information = kernels.antenna_sums(state.wiring, power)
    return noise * ratio(np.ones_like(information), information)


def chisq_sums(block: Block, solved: Solved, counted: BoolArray | bool = True) -> FloatArray:
    """Chi-squared and its degrees of freedom over each antenna's `counted` samples."""
    state = solved.descent.state
    chisq = kernels.squared(state.weights, state.residual) * solved.noise_scale
    parts = chisq, sample_dof(block, state, solved.beam_dof)
    return np.array([kernels.antenna_sums(state.wiring, part * counted) for part in parts], float)


def reduced_chisq(sums: FloatArray) -> tuple[FloatArray, FloatArray]:
    """From `chisq_sums`: the ratio in each lane, and for each antenna in it; 0 if there is none."""
    (chisq, dof), total = sums, sums[1].sum(axis=0)
    return ratio(chisq.sum(axis=0), total * (total > MIN_DOF)), ratio(chisq, dof * (dof > MIN_DOF))


def group_visibilities(block: Block, solved: Solved) -> tuple[ComplexArray, FloatArray]:
    """Each group's visibility through the mean beam, and its variance, in the block's units.

    This is the mean of the data less their modelled non-redundancy. The Wiener estimate itself
    would shrink weak signal, and so lose power.
    """
    state = solved.descent.state
    wiring, starts = state.wiring, state.wiring.group_start[:-1]
    total = kernels.group_sums(wiring, state.weights)
    variance = np.divide(
        1 / solved.noise_scale, total, out=np.full_like(total, np.inf), where=total > 0
    )
    if solved.mean_design is None or not isinstance(state.factor, SkyFactor):
        return unpack(state.sky), variance
    plain = wiring._replace(group_start=np.arange(len(starts) + 1))
    rows = np.tile(solved.mean_design.astype(state.design.dtype), (len(starts), 1))
    ones = np.ones((len(state.vis), 1), state.design.dtype)
    residual = unpack(
        kernels.project(plain_wiring(block.layout), ones, state.weights, state.residual)
    )
    vis = unpack(kernels.predict(plain, rows, state.sky)) + ratio(residual, total)

    weights = state.factor.weights[:, :1]
    excess = np.add.reduceat(state.design * weights, starts)
    excess = ratio(excess, np.add.reduceat(weights, starts)) - rows
    doubt = (excess[:, None] @ state.factor.covariance @ excess.conj()[:, :, None]).real[:, 0]
    # The gains held here lack the solved phase slope.
    gains = unpack(state.sloped_gains)
    vis *= gains[wiring.ant1[starts]] * gains[wiring.ant2[starts]].conj()
    return vis * (total > 0), variance + doubt
