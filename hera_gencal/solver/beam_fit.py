"""Fit one beam model to a sample: joint steps, with the priors learned between them."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.models.base import BeamModel
from hera_gencal.models.fit import BeamFit, Spectra
from hera_gencal.solver.beam_prior import BeamPrior
from hera_gencal.solver.beam_step import JointSystem
from hera_gencal.solver.lanes import unpack
from hera_gencal.solver.optics import MAX_CONTRAST, optics_of
from hera_gencal.solver.orientation import reoriented
from hera_gencal.solver.posterior import Problem, Solution, reweighted
from hera_gencal.solver.quality import sample_dof
from hera_gencal.solver.quasi_newton import Stepper
from hera_gencal.solver.residual_modes import residual_modes
from hera_gencal.solver.robust import trust
from hera_gencal.solver.sample import Sample, standardised_chisq
from hera_gencal.solver.sky_step import Point
from hera_gencal.solver.spectra import update_cells, visibility_power, white_cells
from hera_gencal.solver.uncertainty import error_bars

logger = logging.getLogger(__name__)

MAX_ITERATIONS = 30
HOLD_SLOPES = 3  # steps, after which the beams are good enough to measure each snapshot's slope
ORIENT_AT = (3, 6)  # steps after which the patterns are clear enough to be told apart
MIN_JUMP = 20.0  # log likelihood
TERM_WIDTH = 0.15  # fractional bandwidth for each Legendre term
MAX_TERMS = 5
TOLERANCE = 0.02  # of -log posterior, for each beam parameter
SETTLED_NOISE = 0.02  # smaller changes, in the logarithm, do not restart the step
SETTLED_SKY = 0.1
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
    resume: Outcome | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Outcome:
    """Maximise the posterior of beams and gains, marginalised over the sky."""
    fit = _Fit(model, sample, span, threads, resume)
    converged, iteration = False, 0
    while not converged and iteration < max_iterations:
        iteration += 1
        converged = fit.iterate(iteration)
    return fit.outcome(converged, iteration + (resume.fit.iterations if resume else 0))


class _Fit:
    def __init__(
        self,
        model: BeamModel,
        sample: Sample,
        span: FloatArray,
        threads: int,
        resume: Outcome | None,
    ) -> None:
        self.sample, parts = sample, sample.parts
        optics, freqs = optics_of(model, sample.layout), [part.freq for part in parts]
        width = 2 * (span[1] - span[0]) / (span[1] + span[0])
        n_terms = min(1 + round(width / TERM_WIDTH), MAX_TERMS, len(set(freqs)))
        parameters = np.zeros((sample.layout.n_antennas, model.n_parameters, n_terms))
        mean_design = optics.mean_design(parameters[..., 0], float(span.mean()))
        self.white = white_cells(sample.spectra, int(model.slot_classes.max()) + 1, mean_design)
        shape = visibility_power(sample.spectra, sample.layout)
        levels = [part.redcal.level(shape) for part in parts]
        self.least_noise = 30 * np.array(levels) * shape.mean() / MAX_CONTRAST[parts[0].block.dtype]

        kin = np.array([part.kin for part in parts])
        if resume is None:
            spectra, self.prior = self.white, BeamPrior.typical(model, n_terms)
            self.noise = np.maximum([part.noise_scale for part in parts], self.least_noise)
            powers = [level * shape for level in levels]
            points = optics.first_points([part.redcal for part in parts], powers, list(kin))
            if model.starts_from_residuals:
                parameters[..., 0] = residual_modes(sample, model.order)
        else:
            spectra, self.prior, parameters = (
                resume.fit.spectra,
                resume.prior,
                resume.fit.parameters,
            )
            self.noise, points = resume.noise, resume.points
        blocks = [reweighted(p.block, p.trust, s) for p, s in zip(parts, self.noise, strict=True)]
        self.problem = Problem(optics, blocks, freqs, levels, kin, spectra, span, n_terms, threads)
        self.solution = self.problem.solve(parameters, points)
        self.stepper = Stepper()
        self.is_new = resume is None
        self.system: JointSystem | None = None

    def iterate(self, iteration: int) -> bool:
        """One joint step, then the priors. True once neither has anything left to change."""
        self.system = None  # frees the Jacobians before the next are made
        self.system = system = JointSystem(
            self.problem, self.solution, self.is_new and iteration <= HOLD_SLOPES
        )
        variance, old = system.variance(self.prior), self.prior
        if iteration > 1:
            self.prior = old.updated(self.solution.parameters, variance)
        share = 1 - variance * old.precision
        self.beam_dof = float(share.sum()) / 2 / self.sample.n_snapshots
        drift = np.abs(np.log(self.prior.sigma / old.sigma))[old.classes] * np.sqrt(share.clip(0))
        system.set_prior(self.prior)

        tolerance = TOLERANCE * variance.size
        self.solution, gain = self.stepper.step(system, self.prior, tolerance)
        if iteration in ORIENT_AT and self.is_new and len(self.prior.model.parities):
            self._reorient(iteration == ORIENT_AT[0])
        settled = self._learn(system.solution)
        logger.debug(
            "%s, step %d: gained %.3g, noise scale %.4g, widths %s",
            self.prior.model.label, iteration, gain, np.median(self.noise), self.prior.sigma[:, 0],
        )  # fmt: skip
        return bool(
            iteration > (HOLD_SLOPES if self.is_new else 1)
            and settled
            and gain < tolerance
            and drift.max() < SETTLED_SIGMA
        )

    def _reorient(self, first: bool) -> None:
        """Jump to the best mixture of the patterns: at `first` always, later if it is another."""
        power = self.problem.optics.cell_power(self.white)
        found = reoriented(self.problem, self.solution, power)
        if found is not None and (first or found[2] > MIN_JUMP):
            self.solution, self.stepper = self.problem.solve(*found[:2]), Stepper()

    def _learn(self, before: Solution) -> bool:
        """Update the noise scales, robust weights and sky spectra. True if they had settled.

        The posterior variances are those from `before` the step, which are already at hand.
        """
        problem, parts = self.problem, self.sample.parts
        states = [
            replace(state, factor=old.factor)
            for state, old in zip(self.solution.states, before.states, strict=True)
        ]
        pairs = zip(problem.blocks, states, strict=True)
        dof = np.array([sample_dof(b, s, self.beam_dof).sum() for b, s in pairs], float).clip(1)
        chisq = np.array([state.chisq.sum() for state in states]) * self.noise
        self.chisq = float(chisq.sum() / dof.sum())
        noise = np.maximum(chisq / dof, self.least_noise)
        spectra, sky_change = self._next_spectra(before)
        noise_change = np.sqrt(np.mean(np.log(noise / self.noise) ** 2))
        if noise_change < SETTLED_NOISE and sky_change < SETTLED_SKY:
            return True

        factors = trust(
            [standardised_chisq(p.block, s) for p, s in zip(parts, states, strict=True)]
        )
        blocks = [reweighted(p.block, *x) for p, *x in zip(parts, factors, noise, strict=True)]
        self.problem, self.noise = replace(problem, blocks=blocks, spectra=spectra), noise
        points = [state.point for state in states]
        self.solution = self.problem.solve(self.solution.parameters, points, self.solution)
        self.stepper.restart(noise_change)
        return False

    def _next_spectra(self, before: Solution) -> tuple[Spectra, float]:
        """The next spectra, and their rms change over the cells that the data measure."""
        problem, optics = self.problem, self.problem.optics
        found, measured = np.zeros((2, optics.cells.n_cells))
        for block, view, state in zip(
            problem.blocks, before.views, self.solution.states, strict=True
        ):
            found += (np.abs(unpack(state.sky)) ** 2).sum(axis=1) * view.precision
            measured += (1 - view.factor.cell_variance * view.precision).clip(0) * block.used.sum()
        old = problem.spectra
        new = update_cells(old, self.white, optics.spectrum, optics.radius, found, measured)
        change = np.log(optics.cell_power(new) / optics.cell_power(old))
        return new, float(np.sqrt(measured @ change**2 / max(measured.sum(), 1)))

    def outcome(self, converged: bool, iterations: int) -> Outcome:
        assert self.system is not None
        problem, prior, freqs = self.problem, self.prior, np.array(self.problem.freqs)
        near = np.abs(np.log(freqs / np.array(problem.nodes)[:, None])) < TERM_WIDTH / 3
        fit = BeamFit(
            model=prior.model,
            span=problem.span,
            parameters=self.solution.parameters,
            errors=error_bars(self.system, prior, self.sample),
            sigma=prior.sigma,
            sigma_interval=prior.interval,
            spectra=problem.spectra,
            noise_freqs=np.array(problem.nodes),
            noise_scale=np.array([np.median(self.noise[row]) for row in near]),
            evidence=prior.evidence,
            chisq=self.chisq,
            dof=self.beam_dof,
            converged=converged,
            iterations=iterations,
        )
        return Outcome(fit, prior, [state.point for state in self.solution.states], self.noise)
