"""The prior of the beams, and its widths learned from the evidence.

Each width has a posterior of its own, under a flat prior, and we use its median. A maximum would
collapse to zero at low signal-to-noise, and take the beams with it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from hera_gencal.arrays import FloatArray, IntArray
from hera_gencal.terms.beams.models.base import BeamModel

WIDTH_GRID = np.geomspace(1e-4, 100, 400)  # in units of a class's typical width
WIDTH_PRIOR = WIDTH_GRID / (1 + (WIDTH_GRID / 5) ** 4)  # flat up to five times the typical
HIGHER_TERMS = 0.3  # the typical width of each Legendre term, over the first's
SHRINKAGE = 1.7  # in noise the sky takes up part of the beams' size, and may hide this factor
MAX_UPDATE = 1.1  # in the logarithm


@dataclass(frozen=True, eq=False)
class BeamPrior:
    """Gaussian widths `sigma`, (n_classes, n_terms), about a mean that has its own prior.

    Without `free_mean`, the mean is the fiducial beam.
    """

    model: BeamModel
    sigma: FloatArray
    interval: FloatArray
    evidence: float = 0.0
    pace: FloatArray | float = 1.0
    last_move: FloatArray | float = 0.0
    free_mean: bool = True

    @staticmethod
    def typical(model: BeamModel, n_terms: int, *, free_mean: bool = True) -> "BeamPrior":
        """The prior to start from."""
        sigma = np.outer([prior.typical for prior in model.priors], _term_scales(n_terms))
        return BeamPrior(model, sigma, np.array([0 * sigma, 5 * sigma]), free_mean=free_mean)

    @cached_property
    def classes(self) -> IntArray:
        """The class of each parameter."""
        return np.repeat(np.arange(len(self.sigma)), [prior.size for prior in self.model.priors])

    @property
    def precision(self) -> FloatArray:
        """The inverse prior variance of one antenna's parameters, (P, n_terms)."""
        return self.sigma[self.classes] ** -2.0

    def common_share(self, n_antennas: int) -> FloatArray:
        """How much of the parameters' mean over antennas is put down to the fiducial beam."""
        common = np.outer([p.common for p in self.model.priors], _term_scales(self.sigma.shape[1]))
        spread = n_antennas * common**2 * self.free_mean
        return (spread / (spread + self.sigma**2))[self.classes]

    def deviations(self, parameters: FloatArray) -> FloatArray:
        """`parameters` less the part that all antennas have in common."""
        return parameters - self.common_share(len(parameters)) * parameters.mean(axis=0)

    def pull(self, parameters: FloatArray) -> FloatArray:
        """The gradient of -log prior."""
        return self.deviations(parameters) * self.precision

    def penalty(self, parameters: FloatArray) -> float:
        """-log prior, up to a constant."""
        return 0.5 * float(np.vdot(parameters, self.pull(parameters)))

    def updated(self, parameters: FloatArray, variance: FloatArray) -> "BeamPrior":
        """New widths, from the posterior's mean and `variance`, both (n_antennas, P, n_terms).

        With the prior divided out, each parameter is a measurement with the variance
        sigma^2 + 1 / information.
        """
        information = np.maximum(1 / variance - self.precision, 1e-9 * self.precision)
        score = self.deviations(parameters) / variance
        typical = self.typical(self.model, self.sigma.shape[1]).sigma
        quantiles, evidence = np.empty((3, *typical.shape)), 0.0
        for (k, term), scale in np.ndenumerate(typical):
            known, found = (x[:, self.classes == k, term].ravel() for x in (information, score))
            widths = WIDTH_GRID * scale
            fit, volume = _log_likelihood(known, found, widths)
            quantiles[1, k, term] = _posterior(fit - volume, widths, 0.5)[0]
            quantiles[2, k, term] = _posterior(fit * SHRINKAGE**2 - volume, widths, 0.95)[0]
            # Gauss-Newton can miss half of a score's variance, so a detection must survive that.
            quantiles[0, k, term], factor = _posterior(fit / 2 - volume, widths, 0.05)
            evidence += factor
        wanted = np.clip(np.log(quantiles[1] / self.sigma), -MAX_UPDATE, MAX_UPDATE)
        # Weak information changes with the beams themselves, which can make the widths swing.
        pace = np.where(wanted * self.last_move < 0, self.pace / 2, np.minimum(1.2 * self.pace, 1))
        sigma = self.sigma * np.exp(pace * wanted)
        interval = np.array([np.minimum(quantiles[0], sigma), np.maximum(quantiles[2], sigma)])
        return BeamPrior(self.model, sigma, interval, float(evidence), pace, wanted, self.free_mean)


def _log_likelihood(
    information: FloatArray, scores: FloatArray, widths: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """What each width gains in fit, and what it loses in volume, against a width of 0."""
    spread = 1 + np.outer(widths**2, information)
    return 0.5 * widths**2 * (1 / spread @ scores**2), 0.5 * np.log(spread).sum(axis=1)


def _posterior(logs: FloatArray, widths: FloatArray, level: float) -> tuple[float, float]:
    """A width's quantile at `level`, and the log Bayes factor against a width of 0."""
    mass = np.cumsum(np.exp(logs - logs.max()) * WIDTH_PRIOR)
    factor = float(logsumexp(logs) - np.log(len(logs)))
    return float(np.interp(level, mass / mass[-1], widths)), factor


def _term_scales(n_terms: int) -> FloatArray:
    return np.where(np.arange(n_terms) == 0, 1, HIGHER_TERMS)
