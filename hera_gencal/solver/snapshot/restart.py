"""Give redcal a second start where a snapshot may have ended in a poor local minimum.

A start whose phases are far off can end with a whole turn of phase about some point of the array.
No prior on the amplitudes undoes that.
"""

import numpy as np

from hera_gencal.numerics.lanes import pack, unpack
from hera_gencal.solver.snapshot.block import Block
from hera_gencal.solver.snapshot.descent import Descent, Goal, descend
from hera_gencal.solver.snapshot.sky_step import group_means

FEWEST_LANES = 5  # for a median that two stray lanes do not move
# A gain's departure from its median over the block, as a fraction. Noise seldom gets there even at
# a signal-to-noise of 1, and a turn of phase takes some antenna past it.
ODD = 0.5
BETTER = 1 - 1e-3  # the same minimum, found twice, differs by less in chi-squared


def restarted(block: Block, first: Descent, goal: Goal) -> Descent:
    """Redcal's solution `first`, with the lanes replaced that fit better from the lanes' median.

    Only lanes whose gains are unlike those of the other channels are tried.
    """
    if block.used.sum() < FEWEST_LANES:
        return first
    gains = block.without_degeneracies(unpack(first.state.gains))
    known = gains[:, block.used]
    usual = (np.median(known.real, axis=1) + 1j * np.median(known.imag, axis=1))[:, None]
    odd = (block.live & (np.abs(gains - usual) > ODD * np.abs(usual))).any(axis=0)
    if not odd.any() or not (np.abs(usual) > 0).all():
        return first
    some = block.with_lanes(odd)
    start = pack(np.where(some.live, usual, 1), block.dtype)
    second = descend(some, None, group_means(some, start), goal)
    better = odd & (second.state.chisq < BETTER * first.state.chisq)
    if not better.any():
        return first
    state = group_means(block, np.where(better, second.state.gains, first.state.gains))
    return Descent(state, np.where(better, second.converged, first.converged))
