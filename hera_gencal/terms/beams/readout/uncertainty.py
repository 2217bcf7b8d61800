"""Error bars on the beam parameters.

Noise gives each antenna an error of its own. The larger part is often common to all: the scale
and orientation of the patterns, which rest on the few distinct skies in the sample.
"""

from dataclasses import replace

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.terms.beams.fit.beam_prior import BeamPrior
from hera_gencal.terms.beams.fit.beam_step import JointSystem
from hera_gencal.terms.beams.readout.orientation import Mixtures

N_RESAMPLES = 12
MIN_SKIES = 3
UNMIXED = 0.5  # the relative error of a pattern too weak for its mixture to be searched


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
    squares = _spread(parameters)
    if mixtures.n_skies < MIN_SKIES:
        # The map may be mirrored, and a source at the beam's centre hides the pointing altogether.
        typical = BeamPrior.typical(prior.model, parameters.shape[-1])
        return np.sqrt(variance + 2 * np.maximum(squares, 0.3 / typical.precision))
    if not len(mixtures.free):
        return np.sqrt(variance + 2 * squares)  # any pattern may stand in another's place
    common = squares * UNMIXED**2
    common[:, mixtures.free] = _mixing_variance(parameters, mixtures, n_skies)[:, mixtures.free]
    return np.sqrt(variance + common)


def _mixing_variance(parameters: FloatArray, mixtures: Mixtures, n_skies: int) -> FloatArray:
    """The mean of two estimates. Resampling the skies misses what biases them all alike, which
    shows in the distance from the fit's mixture to the one that the search prefers."""
    best = mixtures.best()[0]
    weights = np.random.default_rng(0).exponential(size=(N_RESAMPLES, mixtures.n_skies))
    changes = np.array([mixtures.best(row)[0] for row in weights]) - best
    changes -= changes.mean(axis=1, keepdims=True)
    # The bootstrap's own bias, and the skies that it did not see.
    scale = (mixtures.n_skies + 1) / (mixtures.n_skies - 1) * mixtures.n_skies / n_skies
    return (scale * np.mean(changes**2, axis=0) + _spread(parameters - best)) / 2


def _spread(values: FloatArray) -> FloatArray:
    """A mixture errs in proportion to an antenna's own deviation and to its other ones."""
    squares = (values - values.mean(axis=0)) ** 2
    return (squares + squares.mean(axis=0)) / 2
