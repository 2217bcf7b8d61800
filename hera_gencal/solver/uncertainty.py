"""Error bars on the beam parameters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hera_gencal.arrays import FloatArray, IntArray
from hera_gencal.solver.beam_prior import BeamPrior
from hera_gencal.solver.beam_step import JointSystem


def error_bars(system: JointSystem, prior: BeamPrior, times: Sequence[IntArray]) -> FloatArray:
    """One-sigma errors in the shape of the parameters."""
    return np.sqrt(system.variance(replace(prior, sigma=prior.interval[1])))
