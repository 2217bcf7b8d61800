"""What a solved block yields: chi-squared per degree of freedom, and clean visibilities."""

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.lanes import unpack
from hera_gencal.redcal.snapshot import kernels
from hera_gencal.redcal.snapshot.block import Block, plain_wiring
from hera_gencal.redcal.snapshot.sky_step import State
from hera_gencal.terms.beams.snapshot import Solved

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


def mean_beam_visibilities(
    block: Block, solved: Solved, by_baseline: bool = False
) -> tuple[ComplexArray, BoolArray, ComplexArray]:
    """Each group's visibility through the mean beam, in the block's units, and where it has data.

    This is the mean of the data less their modelled non-redundancy, which `by_baseline` also
    returns. The Wiener estimate itself would shrink weak signal, and so lose power.
    """
    state, layout = solved.descent.state, block.layout
    assert solved.mean_design is not None
    wiring, starts = state.wiring, layout.group_start[:-1]
    total = kernels.group_sums(wiring, state.weights)
    rows = np.tile(solved.mean_design.astype(state.design.dtype), (len(starts), 1))
    one_each = wiring._replace(group_start=np.arange(len(starts) + 1))
    model = unpack(kernels.predict(one_each, rows, state.sky))
    ones = np.ones((len(state.vis), 1), state.design.dtype)
    residual = unpack(kernels.project(plain_wiring(layout), ones, state.weights, state.residual))
    # The gains that are written lack the solved phase slope.
    slopes = unpack(state.sloped_gains) / unpack(state.gains)
    turns = slopes[layout.ant1[starts]] * slopes[layout.ant2[starts]].conj()
    excess = np.zeros(0, model.dtype)
    if by_baseline:
        excess = (unpack(state.vis - state.residual) - model[layout.group]) * turns[layout.group]
    return (model + ratio(residual, total)) * turns, total > 0, excess
