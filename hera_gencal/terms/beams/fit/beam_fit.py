"""Fit one beam model to a sample: joint steps, with the priors learned between them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.redcal.snapshot.sky_step import Point
from hera_gencal.terms.beams.fit.beam_prior import BeamPrior
from hera_gencal.terms.beams.fit.beam_step import JointSystem
from hera_gencal.terms.beams.fit.learning import Learner
from hera_gencal.terms.beams.fit.quasi_newton import Stepper
from hera_gencal.terms.beams.fit.sample import Sample
from hera_gencal.terms.beams.fit.starts import cold_start, spread_start, warm_start
from hera_gencal.terms.beams.models.base import BeamModel
from hera_gencal.terms.beams.models.fit import BeamFit
from hera_gencal.terms.beams.optics import optics_of
from hera_gencal.terms.beams.readout.orientation import Mixtures, varied_blocks
from hera_gencal.terms.beams.readout.uncertainty import MIN_SKIES, error_bars

logger = logging.getLogger(__name__)

MAX_ITERATIONS = 36
CLEAR_EXCESS = 4.0  # redcal's chi-squared, above which a few snapshots show the patterns
SCOUT_BLOCKS = 1
SCOUT_ITERATIONS = 24
FIRST_STEPS = 4  # after these, the beams can tell their patterns apart and measure the slopes
MAX_JUMPS = 5
MIN_JUMP = 1.0  # log likelihood for each snapshot
# A step that lowers -log posterior by less than these, for each parameter and each snapshot, is
# the last. Neighbouring snapshots repeat one sky, and so overstate what a step is worth.
TOLERANCE = 0.02
SNAPSHOT_TOLERANCE = 0.25
SETTLED_SIGMA = 0.15


@dataclass(frozen=True, eq=False)
class Outcome:
    """A fit, and the gains and skies of its blocks, from which another fit can go on."""

    fit: BeamFit
    prior: BeamPrior
    points: list[Point]
    noise: FloatArray
    width: float


def fit_model(
    model: BeamModel,
    sample: Sample,
    span: FloatArray,
    threads: int,
    start: Outcome | None = None,
    max_iterations: int = MAX_ITERATIONS,
    watch: Callable[[float], None] | None = None,
) -> Outcome:
    """Maximise the posterior of beams and gains, marginalised over the sky.

    `start` is an earlier fit to the same blocks, by this model or by one that it can imitate.
    `watch` is told chi-squared per degree of freedom at the start and after each step.
    """
    begin = partial(_Fit, model, span=span, threads=threads, watch=watch or (lambda _: None))
    fit = begin(sample)
    if start is None and _is_clear(sample) and model.is_physical:
        fit.follow(_scout(begin, sample))
        return fit.outcome(fit.descend(max_iterations, 0))
    fit.begin(start)
    return fit.outcome(fit.descend(max_iterations, MAX_JUMPS if start is None else 0))


def _scout(begin: Callable[[Sample], "_Fit"], sample: Sample) -> "_Fit":
    """The better of two fits to a few snapshots, which are enough to find the right valley."""
    few = [sample.parts[k] for k in varied_blocks(sample.skies)[:SCOUT_BLOCKS]]
    scouts = [begin(replace(sample, parts=few)) for _ in range(2)]
    for scout, centred in zip(scouts, (False, True), strict=True):
        scout.begin(None, centred)
        scout.descend(SCOUT_ITERATIONS, MAX_JUMPS)
        logger.debug("a scout ends at %.0f", scout.total_cost)
    return min(scouts, key=lambda scout: scout.total_cost)


def _is_clear(sample: Sample) -> bool:
    return bool(np.median([part.noise_scale for part in sample.parts]) > CLEAR_EXCESS)


def _is_oriented(sample: Sample, mixtures: Mixtures | None) -> bool:
    """One or two skies suffice only if the patterns are clear and no rival mixture suits them."""
    if sample.n_skies >= MIN_SKIES:
        return True
    return _is_clear(sample) and not (mixtures is not None and mixtures.prefers_turned())


class _Fit:
    system: JointSystem

    def __init__(
        self,
        model: BeamModel,
        sample: Sample,
        span: FloatArray,
        threads: int,
        watch: Callable[[float], None],
    ) -> None:
        self.sample, self.watch = sample, watch
        self.learner = Learner(optics_of(model, sample.layout), sample, span, threads)
        # In one or two skies, the mean width would follow the brightest source.
        free_mean = sample.n_skies >= MIN_SKIES or not model.is_physical
        self.prior = BeamPrior.typical(model, self.learner.problem.n_terms, free_mean=free_mean)
        self.stepper, self.iterations, self.earlier_iterations, self.beam_dof = Stepper(), 0, 0, 0.0
        watch(self.learner.chisq)

    def begin(self, start: Outcome | None, centred: bool = True) -> None:
        """Start from an earlier fit to the same blocks if it is of use, or else from nothing."""
        warm = warm_start(self.learner.problem, start.fit, start.points) if start else None
        if start and warm and start.fit.model is self.prior.model:
            self.learner.adopt(start.fit.spectra, start.noise, start.width)
            self.prior, self.earlier_iterations = start.prior, start.fit.iterations
        self.solution = self.learner.problem.solve(*(warm or cold_start(self.learner, centred)))
        if warm is None:
            self.learner.lenient = self.prior.model.is_physical
            for _ in range(FIRST_STEPS):
                self.iterate(hold_slopes=True)
            self.reorient(-np.inf)

    def follow(self, scout: "_Fit") -> None:
        """Start from a fit to a few of our blocks."""
        self.earlier_iterations, ours, theirs = scout.iterations, self.learner, scout.learner
        # Between the scout's noise and redcal's, since these gains are not yet the model's.
        ours.adopt(
            theirs.problem.spectra,
            np.sqrt(ours.noise * theirs.noise.min()),
            ours.problem.steadiness.width,
        )
        self.solution = self.learner.problem.solve(
            *spread_start(self.learner, scout.learner, scout.solution)
        )

    def descend(self, max_iterations: int, max_jumps: int) -> bool:
        """Iterate, with a look for a better mixture now and then. True if it converged."""
        converged, next_look = False, self.iterations + FIRST_STEPS
        while not converged and self.iterations < max_iterations:
            converged = self.iterate()
            if max_jumps and (converged or self.iterations == next_look):
                jumped = self.iterations + FIRST_STEPS <= max_iterations and self.reorient(MIN_JUMP)
                converged = converged and not jumped and not self.learner.lenient
                max_jumps -= jumped
                self.learner.lenient &= jumped and max_jumps > 0
                next_look = self.iterations + FIRST_STEPS * (1 if jumped else 2)
        return converged

    @property
    def total_cost(self) -> float:
        """-log evidence, roughly, by which fits to the same blocks can be compared."""
        weights = [block.weights[block.weights > 0] for block in self.learner.problem.blocks]
        shrinkage = self.system.variance(self.prior) * self.prior.precision
        volumes = np.log(np.concatenate(weights), dtype=float).sum() + np.log(shrinkage).sum() / 2
        return self.solution.cost + self.prior.penalty(self.solution.parameters) - float(volumes)

    def iterate(self, hold_slopes: bool = False) -> bool:
        """One joint step, then the priors. True once neither has anything left to change."""
        if self.iterations:
            del self.system  # frees the Jacobians before the next are made
        self.iterations += 1
        self.system = system = JointSystem(self.learner.problem, self.solution, hold_slopes)
        variance, old = system.variance(self.prior), self.prior
        if self.solution.parameters.any():
            system.set_prior(old)
            self.prior = old.updated(system.likely_parameters(), variance)
        share = (1 - variance * old.precision).clip(0)
        self.beam_dof = float(share.sum()) / 2 / self.sample.n_snapshots
        drift = np.abs(np.log(self.prior.sigma / old.sigma))[old.classes] * np.sqrt(share)
        system.set_prior(self.prior)

        tolerance = TOLERANCE * variance.size + SNAPSHOT_TOLERANCE * self.sample.n_snapshots
        self.solution, gain = self.stepper.step(system, self.prior, tolerance)
        noise_change = self.learner.learn(system.solution, self.solution, self.beam_dof)
        self.watch(self.learner.chisq)
        if noise_change is not None:
            repeat = self.learner.problem.repeater(self.solution)
            del self.solution
            self.solution = repeat()
            self.stepper.restart(noise_change)
        logger.debug(
            "%s, step %d: gained %.3g, chi-squared %.4g, prior widths %s",
            old.model.label, self.iterations, gain, self.learner.chisq, self.prior.sigma[:, 0],
        )  # fmt: skip
        return bool(noise_change is None and gain < tolerance and drift.max() < SETTLED_SIGMA)

    def reorient(self, least_gain: float) -> bool:
        """Jump to the best mixture of the patterns, if it gains more than `least_gain`."""
        mixtures = self._mixtures()
        if mixtures is None or not len(mixtures.free):
            return False
        parameters, points, gain = mixtures.best()
        logger.debug("another mixture of the patterns gains %.3g a snapshot", gain)
        if gain > least_gain:
            self.jump(parameters, points)
        return gain > least_gain

    def jump(self, parameters: FloatArray, points: list[Point]) -> None:
        """Go on from another mixture, where the old steps tell nothing."""
        self.solution, self.stepper = self.learner.problem.solve(parameters, points), Stepper()

    def _mixtures(self) -> Mixtures | None:
        if not self.prior.model.is_physical:
            return None
        problem = self.learner.problem
        power = problem.optics.cell_power(self.learner.white)
        return Mixtures(problem, self.solution, power, self.sample.skies)

    def outcome(self, converged: bool) -> Outcome:
        """The fit as it stands."""
        learner, prior, mixtures = self.learner, self.prior, self._mixtures()
        noise_freqs, noise_scale = learner.noise_curve()
        fit = BeamFit(
            model=prior.model,
            span=learner.problem.span,
            parameters=self.solution.parameters,
            errors=error_bars(self.system, prior, mixtures, self.sample.n_skies),
            sigma=prior.sigma,
            sigma_interval=prior.interval,
            spectra=learner.problem.spectra,
            noise_freqs=noise_freqs,
            noise_scale=noise_scale,
            evidence=prior.evidence,
            chisq=learner.chisq,
            dof=self.beam_dof,
            converged=converged,
            iterations=self.earlier_iterations + self.iterations,
            oriented=_is_oriented(self.sample, mixtures),
        )
        points = [state.point for state in self.solution.states]
        return Outcome(fit, prior, points, learner.noise, learner.problem.steadiness.width)
