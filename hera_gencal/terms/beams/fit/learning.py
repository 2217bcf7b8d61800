"""What the evidence sets between joint steps: noise scales, robust weights and sky spectra."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from hera_gencal.arrays import FloatArray
from hera_gencal.gains.gauge.free_patterns import free_patterns
from hera_gencal.numerics.lanes import unpack
from hera_gencal.redcal.snapshot.block import Block
from hera_gencal.redcal.snapshot.kernels import weighted_power
from hera_gencal.redcal.snapshot.quality import sample_dof
from hera_gencal.redcal.snapshot.robust import trust
from hera_gencal.redcal.snapshot.sky_step import State
from hera_gencal.redcal.snapshot.spectra import update_cells, visibility_power, white_cells
from hera_gencal.terms.beams.fit.posterior import Problem, Solution, reweighted
from hera_gencal.terms.beams.fit.sample import Sample, standardised_chisq
from hera_gencal.terms.beams.fit.steadiness import Steadiness
from hera_gencal.terms.beams.models.fit import Spectra
from hera_gencal.terms.beams.optics import MAX_CONTRAST, Optics

TERM_WIDTH = 0.15  # fractional bandwidth for each Legendre term
MAX_TERMS = 5
SETTLED_NOISE = 0.02  # smaller changes, in the logarithm, are not worth a new factorisation
SETTLED_SKY = 0.1
SETTLED_GAINS = 0.3


class Learner:
    """Holds the `problem` of a sample under the latest priors.

    `noise` is each block's residual variance over the nominal one. It starts at redcal's and falls
    as the beams improve, which also keeps the first steps cautious.
    """

    def __init__(self, optics: Optics, sample: Sample, span: FloatArray, threads: int) -> None:
        self.sample, parts, model = sample, sample.parts, optics.model
        freqs, kin = [part.freq for part in parts], np.array([part.kin for part in parts])
        width = 2 * (span[1] - span[0]) / (span[1] + span[0])
        n_terms = min(1 + round(width / TERM_WIDTH), MAX_TERMS, len(set(freqs)))
        plain = optics.mean_design(np.zeros((1, model.n_parameters)), float(span.mean()))
        self.white = white_cells(sample.spectra, int(model.slot_classes.max()) + 1, plain)
        shape = visibility_power(sample.spectra, sample.layout)
        self._same_node = np.equal.outer(freqs, freqs) * [part.block.used.sum() for part in parts]
        levels = self._pooled([part.redcal.level(shape) for part in parts]).tolist()
        self.group_powers = [level * shape for level in levels]
        contrast = MAX_CONTRAST[parts[0].block.dtype]
        self._least_noise = 30 * np.mean(self.group_powers, axis=1) / contrast
        redcal_noise = np.maximum(
            self._pooled([part.noise_scale for part in parts]), self._least_noise
        )
        spectra, self.noise = self.white, redcal_noise
        blocks = [reweighted(p.block, p.trust, s) for p, s in zip(parts, self.noise, strict=True)]
        steadiness = Steadiness.of(blocks, kin, [part.redcal.gains for part in parts])
        self.problem = Problem(
            optics, blocks, freqs, levels, steadiness, spectra, span, n_terms, threads
        )
        self.chisq = float(np.mean(self.noise))
        # While the patterns may be mixed up, steady gains would only distort them.
        self.lenient = False

    def adopt(self, spectra: Spectra, noise: FloatArray, width: float) -> None:
        """Take what an earlier fit to the same blocks has learned."""
        pairs = zip(self.sample.parts, noise, strict=True)
        blocks = [reweighted(part.block, part.trust, scale) for part, scale in pairs]
        steadiness = replace(self.problem.steadiness, width=width)
        self.problem = replace(self.problem, blocks=blocks, spectra=spectra, steadiness=steadiness)
        self.noise = noise

    def learn(self, before: Solution, after: Solution, beam_dof: float) -> float | None:
        """Update `problem` from a step's outcome; return the rms change of the log noise scale.

        None says that all had settled, and nothing was changed. The posterior variances are those
        from `before` the step, which are already at hand.
        """
        problem, parts = self.problem, self.sample.parts
        pairs = zip(after.states, before.states, strict=True)
        states = [replace(state, factor=old.factor) for state, old in pairs]
        dofs = [sample_dof(b, s, beam_dof) for b, s in zip(problem.blocks, states, strict=True)]
        dof = np.array([each.sum(dtype=float) for each in dofs]).clip(1)
        chisq = np.array([state.chisq.sum() for state in states]) * self.noise
        self.chisq = float(chisq.sum() / dof.sum())
        noise = np.maximum(self._pooled(chisq / dof), self._least_noise)
        spectra, sky_change = self._next_spectra(before, after)
        noise_change = float(np.sqrt(np.mean(np.log(noise / self.noise) ** 2)))
        steadiness = self._next_steadiness(after)
        tightening = abs(np.log(steadiness.width / problem.steadiness.width))
        if noise_change < SETTLED_NOISE and sky_change < SETTLED_SKY and tightening < SETTLED_GAINS:
            return None
        chisqs = [standardised_chisq(p.block, s) for p, s in zip(parts, states, strict=True)]
        triples = zip(parts, trust(chisqs), noise, strict=True)
        blocks = [reweighted(part.block, factors, scale) for part, factors, scale in triples]
        self.problem, self.noise = (
            replace(problem, blocks=blocks, spectra=spectra, steadiness=steadiness),
            noise,
        )
        return noise_change

    def noise_curve(self) -> tuple[FloatArray, FloatArray]:
        """The sample's frequencies, and the median noise scale about each."""
        nodes = np.array(self.problem.nodes)
        near = np.abs(np.log(np.array(self.problem.freqs) / nodes[:, None])) < TERM_WIDTH / 5
        return nodes, np.array([np.median(self.noise[row]) for row in near])

    def _next_steadiness(self, solution: Solution) -> Steadiness:
        problem, model, states = self.problem, self.problem.optics.model, solution.states
        freq = float(problem.span.mean())
        coefficients = model.coefficients(solution.parameters @ problem.terms(freq), freq)
        amplitude, phase = free_patterns(model, coefficients, freq)
        noise = np.mean(
            [_gain_variance(*pair) for pair in zip(problem.blocks, states, strict=True)]
        )
        gains, patterns = [state.gains for state in states], np.hstack([amplitude, 1j * phase])
        if self.lenient:
            patterns = patterns[:, :0]
        return problem.steadiness.updated(gains, patterns, float(np.sqrt(noise)))

    def _pooled(self, values: ArrayLike) -> FloatArray:
        """Each block's value replaced by the mean over its node."""
        return self._same_node @ values / self._same_node.sum(axis=1)

    def _next_spectra(self, before: Solution, after: Solution) -> tuple[Spectra, float]:
        """The next spectra, and their rms change over the cells that the data measure."""
        optics, old = self.problem.optics, self.problem.spectra
        found, measured = np.zeros((2, optics.cells.n_cells))
        for block, view, state in zip(self.problem.blocks, before.views, after.states, strict=True):
            found += (np.abs(unpack(block.unforeseen(state.sky))) ** 2).sum(axis=1) * view.precision
            measured += (1 - view.factor.cell_variance * view.precision).clip(0) * block.used.sum()
        new = update_cells(old, self.white, optics.spectrum, optics.radius, found, measured)
        change = np.log(optics.cell_power(new) / optics.cell_power(old))
        return new, float(np.sqrt(measured @ change**2 / max(measured.sum(), 1)))


def _gain_variance(block: Block, state: State) -> float:
    """The variance that noise gives a typical antenna's log gain."""
    power = weighted_power(state.weights, state.vis - state.residual).sum()
    return float(block.live.sum() / max(2 * power, 1e-30))
