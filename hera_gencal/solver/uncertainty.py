"""Error bars on the beam parameters.

Noise gives each antenna an error of its own. The larger part is often common to all: the scale
and orientation of the patterns, which rest on the few distinct skies in the sample.
"""

from dataclasses import replace

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.solver.beam_prior import BeamPrior
from hera_gencal.solver.beam_step import JointSystem
from hera_gencal.solver.orientation import Mixtures

N_RESAMPLES = 12
MIN_SKIES = 3
ONE_SKY = 0.35  # the relative error of the mixture from one sky, where it cannot be resampled


def error_bars(
    system: JointSystem, prior: BeamPrior, mixtures: Mixtures | None, n_skies: int
) -> FloatArray:
    """One-sigma errors in the shape of the parameters. Those of a model without `mixtures` hold
    for its own arbitrary mixture."""
    # The widths' upper end, so that what the data do not constrain does not look well known.
    variance = system.variance(replace(prior, sigma=np.sqrt(prior.sigma * prior.interval[1])))
    if mixtures is None:
        return np.sqrt(variance)
    parameters = system.solution.parameters
    squares = _spread(parameters - parameters.mean(axis=0))
    if mixtures.n_skies < MIN_SKIES:
        # The map may be mirrored, and a source at the beam's centre hides the pointing altogether.
        typical = BeamPrior.typical(prior.model, parameters.shape[-1])
        return np.sqrt(variance + 2 * np.maximum(squares, 0.3 / typical.precision))
    common = squares * ONE_SKY**2 / n_skies
    if len(mixtures.free):
        weights = np.random.default_rng(0).exponential(size=(N_RESAMPLES, mixtures.n_skies))
        changes = np.array([mixtures.best(row)[0] for row in weights]) - mixtures.best()[0]
        changes -= changes.mean(axis=1, keepdims=True)
        # The bootstrap's own bias, and the skies that it did not see.
        scale = (mixtures.n_skies + 1) / (mixtures.n_skies - 1) * mixtures.n_skies / n_skies
        common[:, mixtures.free] = scale * np.mean(changes**2, axis=0)[:, mixtures.free]
    return np.sqrt(variance + common)


def _spread(deviations: FloatArray) -> FloatArray:
    """A mixture errs in proportion to an antenna's own deviation and to its other ones."""
    return (deviations**2 + np.mean(deviations**2, axis=0)) / 2
