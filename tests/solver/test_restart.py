"""A snapshot that redcal leaves in a poor minimum is rescued by its neighbours."""

import numpy as np

from hera_gencal.numerics.lanes import pack, unpack
from hera_gencal.solver.snapshot.block import gather_block
from hera_gencal.solver.snapshot.descent import EXACT, descend, solve_redcal
from hera_gencal.solver.snapshot.restart import restarted
from hera_gencal.solver.snapshot.sky_step import group_means
from tests.solver.redundant_arrays import hexagon, observe, redundancy_error

LAYOUT, FREQS = hexagon(4), np.linspace(150e6, 152e6, 16)


def block_of(data, seed):
    return gather_block(data, LAYOUT, seed, np.zeros(16, int), np.arange(16))


def error(descent, truth=1):
    return redundancy_error(LAYOUT, unpack(descent.state.gains), truth)


def test_lanes_that_went_astray_are_solved_again():
    astray = 0
    for seed in range(6):
        block = block_of(*observe(LAYOUT, FREQS, n_times=1, seed=seed))
        start = np.ones((LAYOUT.n_antennas, 16), complex)
        start[:, ::3] = np.exp(2j * np.pi * np.random.default_rng(seed).random((len(start), 6)))
        first = descend(block, None, group_means(block, pack(start, block.dtype)), EXACT)
        second = restarted(block, first, EXACT)
        assert error(second) < 0.01 and second.converged.all()
        astray += error(first) > 0.1
    assert astray >= 2


def test_a_true_spike_in_a_gain_stays():
    data, seed = observe(LAYOUT, FREQS, n_times=1)
    spike = np.ones((LAYOUT.n_antennas, 16))
    spike[5, 7] = 3
    data.vis[:, 0] *= spike[LAYOUT.ant1] * spike[LAYOUT.ant2]
    block = block_of(data, seed)
    assert error(restarted(block, solve_redcal(block, EXACT), EXACT), spike) < 0.01
