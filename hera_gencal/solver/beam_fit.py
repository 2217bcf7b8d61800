"""Fit one beam model to a sample: joint steps, with the priors learned between them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.models.base import BeamModel
from hera_gencal.models.fit import BeamFit
from hera_gencal.solver.beam_prior import BeamPrior
from hera_gencal.solver.beam_step import JointSystem
from hera_gencal.solver.learning import Learner
from hera_gencal.solver.optics import optics_of
from hera_gencal.solver.orientation import Mixtures
from hera_gencal.solver.posterior import Problem
from hera_gencal.solver.quasi_newton import Stepper
from hera_gencal.solver.residual_modes import residual_modes
from hera_gencal.solver.sample import Sample
from hera_gencal.solver.sky_step import Point
from hera_gencal.solver.uncertainty import error_bars

logger = logging.getLogger(__name__)

MAX_ITERATIONS = 30
FIRST_STEPS = 3  # after these, the beams can tell their patterns apart and measure the slopes
MAX_JUMPS = 3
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
    fit = _Fit(model, sample, span, threads, start, watch or (lambda _: None))
    if fit.is_cold:
        for _ in range(FIRST_STEPS):
            fit.iterate(hold_slopes=True)
        fit.reorient(-np.inf)
    converged, jumps = False, 0
    while not converged and fit.iterations < max_iterations:
        converged = fit.iterate()
        due = converged or (fit.is_cold and fit.iterations == 2 * FIRST_STEPS)
        if due and jumps < MAX_JUMPS and fit.iterations < max_iterations and fit.reorient(MIN_JUMP):
            converged, jumps = False, jumps + 1
    return fit.outcome(converged)


class _Fit:
    system: JointSystem

    def __init__(
        self,
        model: BeamModel,
        sample: Sample,
        span: FloatArray,
        threads: int,
        start: Outcome | None,
        watch: Callable[[float], None],
    ) -> None:
        optics, self.sample = optics_of(model, sample.layout), sample
        resumed = start if start is not None and start.fit.model is model else None
        known = (resumed.fit.spectra, resumed.noise) if resumed else None
        self.learner = Learner(optics, sample, span, threads, known)
        problem, self.watch = self.learner.problem, watch
        watch(self.learner.chisq)
        self.prior = resumed.prior if resumed else BeamPrior.typical(model, problem.n_terms)
        self.earlier_iterations = resumed.fit.iterations if resumed else 0
        warm = _warm_start(problem, start)
        self.is_cold = warm is None
        parameters, points = warm or _cold_start(self.learner)
        self.solution = problem.solve(parameters, points)
        self.stepper, self.iterations, self.beam_dof = Stepper(), 0, 0.0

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
            self.solution = self.learner.problem.solve_again(self.solution)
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
            self.solution, self.stepper = self.learner.problem.solve(parameters, points), Stepper()
        return gain > least_gain

    def _mixtures(self) -> Mixtures | None:
        if not self.prior.model.is_physical:
            return None
        problem = self.learner.problem
        power = problem.optics.cell_power(self.learner.white)
        return Mixtures(problem, self.solution, power, self.sample.skies)

    def outcome(self, converged: bool) -> Outcome:
        """The fit as it stands."""
        learner, prior = self.learner, self.prior
        noise_freqs, noise_scale = learner.noise_curve()
        fit = BeamFit(
            model=prior.model,
            span=learner.problem.span,
            parameters=self.solution.parameters,
            errors=error_bars(self.system, prior, self._mixtures(), self.sample.n_skies),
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
        )
        return Outcome(fit, prior, [state.point for state in self.solution.states], learner.noise)


def _cold_start(learner: Learner) -> tuple[FloatArray, list[Point]]:
    problem, sample, model = learner.problem, learner.sample, learner.problem.optics.model
    parameters = np.zeros((sample.layout.n_antennas, model.n_parameters, problem.n_terms))
    if model.starts_from_residuals:
        parameters[..., 0] = residual_modes(sample, model.order)
    redcals = [part.redcal for part in sample.parts]
    return parameters, problem.optics.first_points(redcals, learner.group_powers, list(problem.kin))


def _warm_start(problem: Problem, start: Outcome | None) -> tuple[FloatArray, list[Point]] | None:
    if start is None or len(start.points) != len(problem.blocks):
        return None
    model, fit = problem.optics.model, start.fit
    if fit.model is model:
        return fit.parameters, start.points
    freqs = np.linspace(*problem.span, 2 * problem.n_terms + 1)[1::2]
    values = [model.imitate(fit.model, fit.at(freq), freq) for freq in freqs]
    if values[0] is None:
        return None
    terms = np.array([problem.terms(freq) for freq in freqs])
    parameters = np.einsum("tf,fnp->npt", np.linalg.pinv(terms), np.array(values))
    return parameters, [replace(point, sky=None) for point in start.points]
