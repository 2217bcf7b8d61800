"""The joint step: Gauss-Newton on all beams and all gains, with the sky eliminated.

A step is one flat vector: the beam parameters, then each block's gain step. Gradients and
curvatures are halves of those of -log posterior.
"""

from functools import cached_property
from itertools import product

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.lanes import LANES
from hera_gencal.numerics.parallel import thread_map
from hera_gencal.redcal.snapshot import kernels
from hera_gencal.redcal.snapshot.gain_step import Linearised, stepped
from hera_gencal.terms.beams.fit.beam_kernels import (
    add_beam_change,
    antenna_curvature,
    beam_pull,
    predict_column,
)
from hera_gencal.terms.beams.fit.beam_prior import BeamPrior
from hera_gencal.terms.beams.fit.posterior import Problem, Solution

COMMON_CURVATURE = 2.0
MAX_BEAM_STEP = 0.2  # relative change of a beam
MAX_GAIN_STEP = 0.7


class JointSystem:
    """The fit about one `Solution`. Call `set_prior` before taking steps."""

    def __init__(self, problem: Problem, solution: Solution, hold_slopes: bool = False) -> None:
        self.problem, self.solution, self._hold_slopes = problem, solution, hold_slopes
        self._wiring, self._indices = problem.optics.wiring, range(len(problem.blocks))
        self._terms = np.array([problem.terms(freq) for freq in problem.freqs])
        # Once for each node, before the blocks that share it ask from several threads.
        thread_map(lambda view: view.factor.spare_weights, set(solution.views), problem.threads)
        self.linear = thread_map(self._linearise, self._indices, problem.threads)
        self._inverse = np.array([linear.inverse for linear in self.linear])
        self.jacobians, volume_slope = self._differentiate()
        sums = thread_map(self._sum_block, self._indices, problem.threads)
        self.scores, local, square, self._coupling = map(np.array, zip(*sums, strict=True))
        beams = np.einsum("knp,kt->npt", self.scores.sum(axis=-1, dtype=float), self._terms)
        steadiness = problem.steadiness
        local[:, :-1] -= (
            steadiness.deviations([s.gains for s in solution.states]) / steadiness.width**2
        )
        self.data_gradient = self._join(beams - volume_slope, local)

        # Each antenna's own gains are eliminated from its block of the curvature.
        square += np.tril(square, -1).mT
        rows = self._coupling.reshape(*square.shape[:3], -1).astype(float)
        square -= rows * self._inverse[:, :-1].reshape(*square.shape[:2], 1, -1) @ rows.mT
        square = np.einsum("knpq,kt,ku->nptqu", square, self._terms, self._terms, optimize=True)
        self._square = square.reshape(len(beams), beams[0].size, -1)
        self._live = np.any([block.live.any(axis=1) for block in problem.blocks], axis=0)
        self._sensitivity = self._estimate_sensitivity()
        self._common_curvature = self._estimate_common_curvature()

    @cached_property
    def signal_to_noise(self) -> float:
        """The rms signal-to-noise of a sample, at the present noise scale."""
        power = sum(linear.diagonal[:-1, 0].sum(dtype=float) for linear in self.linear) / 2
        count = sum(np.count_nonzero(block.weights) for block in self.problem.blocks)
        return float(np.sqrt(power / max(count, 1)))

    def covariance(self, prior: BeamPrior) -> FloatArray:
        """Each antenna's posterior covariance with the other beams held, (n, P T, P T)."""
        scale = prior.precision.ravel() ** -0.5
        values, vectors = np.linalg.eigh(2 * self._square * scale * scale[:, None])
        vectors *= scale[:, None]
        return vectors / (1 + np.maximum(values, 0))[:, None] @ vectors.mT

    def variance(self, prior: BeamPrior) -> FloatArray:
        """The diagonal of `covariance`, in the shape of the parameters."""
        return np.einsum("npp->np", self.covariance(prior)).reshape(self.solution.parameters.shape)

    def set_prior(self, prior: BeamPrior) -> None:
        """Complete the gradient and the curvature with `prior`."""
        self._prior, self._covariance = prior, self.covariance(prior)
        self.gradient = self.data_gradient.copy()
        self.split(self.gradient)[0][:] -= prior.pull(self.solution.parameters) / 2

    def prior_curvature(self, step: FloatArray) -> FloatArray:
        """The prior's part of the curvature, times `step`."""
        beams, local = self.split(step)
        return self._join(self._prior.pull(beams) / 2, np.zeros_like(local))

    def likely_parameters(self) -> FloatArray:
        """A cheap estimate of the posterior's peak under the present prior."""
        return self.solution.parameters + self.split(self.precondition(self.gradient))[0]

    def curvature(self, step: FloatArray) -> FloatArray:
        """The curvature times `step`."""
        beams, local = self.split(step)

        def respond(k: int) -> tuple[FloatArray, FloatArray]:
            linear, jacobian = self.linear[k], self.jacobians[k]
            own = local[k].astype(jacobian.dtype)
            change = linear.change(own)
            add_beam_change(
                self._wiring, jacobian, (beams @ self._terms[k]).astype(own.dtype), change
            )
            left = linear.absorb(change)
            pull = beam_pull(self._wiring, jacobian, linear.state.factor.weights, left)
            return pull @ linear.block.used, linear.response(own, left)

        pulls, responses = zip(
            *thread_map(respond, self._indices, self.problem.threads), strict=True
        )
        pull = np.tensordot(np.array(pulls), self._terms, (0, 0))
        pull += self._prior.pull(beams) / 2
        pull[self._live] += self._common_curvature * beams[self._live].mean(axis=0)
        steadiness, response = self.problem.steadiness, np.array(responses)
        response[:, :-1] += steadiness.centred(local[:, :-1]) / steadiness.width**2
        return self._join(pull, response)

    def precondition(self, gradient: FloatArray) -> FloatArray:
        """The step that each antenna would take alone, beam and gains together."""
        beams, local = self.split(gradient)
        local = self._constrained(local) * self._inverse
        taken = np.einsum("knpcl,kncl->knp", self._coupling, local[:, :-1])
        beams = self._centred(beams - np.tensordot(taken, self._terms, (0, 0)))
        beams = (2 * self._covariance @ beams.reshape(len(beams), -1, 1)).reshape(beams.shape)
        beams = self._centred(beams)
        here = np.moveaxis(beams @ self._terms.T, -1, 0).astype(local.dtype)
        local[:, :-1] -= np.einsum("knpcl,knp->kncl", self._coupling, here) * self._inverse[:, :-1]
        local[:, -1] = self._shared_slopes(self.split(gradient)[1][:, -1])
        return self._join(beams, self._constrained(local))

    def bounded(self, step: FloatArray) -> FloatArray:
        """`step`, cut to where the linearisation can be believed."""
        step = np.where(np.isfinite(step), step, 0)
        beams, local = self.split(step)
        change = np.linalg.norm(np.abs(beams).sum(axis=-1) * self._sensitivity, axis=1)
        step /= max(np.quantile(change, 0.9) / MAX_BEAM_STEP, change.max() / (3 * MAX_BEAM_STEP), 1)
        local /= np.maximum(np.linalg.norm(local, axis=-2, keepdims=True) / MAX_GAIN_STEP, 1)
        return step

    def after(self, step: FloatArray) -> Solution:
        """The solution that `step` leads to."""
        beams, local = self.split(step)
        points = [
            stepped(view, state, own.astype(state.vis.dtype))
            for view, state, own in zip(
                self.solution.views, self.solution.states, local, strict=True
            )
        ]
        return self.problem.solve(self.solution.parameters + beams, points)

    def split(self, step: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Views of the beams' part of `step`, and of the blocks' parts."""
        shape, size = self.solution.parameters.shape, self.solution.parameters.size
        return step[:size].reshape(shape), step[size:].reshape(self._inverse.shape)

    @staticmethod
    def _join(beams: FloatArray, local: FloatArray) -> FloatArray:
        return np.concatenate([beams.ravel(), local.ravel()])

    def _constrained(self, local: FloatArray) -> FloatArray:
        local = local.astype(self._inverse.dtype)
        return np.array([each.constrained(x) for each, x in zip(self.linear, local, strict=True)])

    def _shared_slopes(self, gradient: FloatArray) -> FloatArray:
        """One step for all the slopes that are kin, from their gradients (n_blocks, 2, LANES)."""
        kin, curvature = (
            self.problem.steadiness.kin,
            np.array([each.diagonal[-1] for each in self.linear]),
        )
        sums = np.zeros((2, kin.max() + 1, 2))
        for total, values in zip(sums, (gradient, curvature), strict=True):
            np.add.at(total, kin, values.mT)
        return ratio(sums[0], sums[1])[kin].mT

    def _centred(self, beams: FloatArray) -> FloatArray:
        """Without a mean in the classes whose mean the sky would simply absorb."""
        held = self._prior.common_share(1) == 0
        return beams - self._live[:, None, None] * (held * beams[self._live].mean(axis=0))

    def _estimate_sensitivity(self) -> FloatArray:
        """The relative change of the coefficients c for a unit of each parameter."""
        model, freq = self.problem.optics.model, float(self.problem.span.mean())
        fiducial = np.zeros((1, model.n_parameters))
        change = np.linalg.norm(model.jacobian(fiducial, freq), axis=(1, 2))
        return change / np.linalg.norm(model.coefficients(fiducial, freq))

    def _estimate_common_curvature(self) -> FloatArray:
        """What the log-determinant adds to the curvature of a change in all beams alike.

        Gauss-Newton misses it. Each measured group adds about the squared relative change of c.
        """
        problem, change = self.problem, self._sensitivity**2
        measured = [
            min(
                np.vdot(view.factor.weights, view.factor.model_variance) / LANES,
                len(self._wiring.cells),
            )
            * block.used.sum()
            for block, view in zip(problem.blocks, self.solution.views, strict=True)
        ]
        return COMMON_CURVATURE * np.outer(change, measured @ self._terms**2) / self._live.sum()

    def _linearise(self, k: int) -> Linearised:
        view = None if self._hold_slopes else self.solution.views[k]
        return Linearised(self.problem.blocks[k], view, self.solution.states[k])

    def _differentiate(self) -> tuple[list[FloatArray], FloatArray]:
        """Each block's Jacobian, and half the slope of the log-determinants."""
        problem, wiring, parameters = self.problem, self._wiring, self.solution.parameters
        optics, dtype, size = problem.optics, problem.blocks[0].dtype, parameters.shape[1]
        jacobians = [np.empty((len(wiring.ant1), 2, size, 2, LANES), dtype) for _ in self._indices]

        def prepare(freq: float) -> tuple[ComplexArray, ComplexArray, FloatArray]:
            members, terms = problem.members(freq), problem.terms(freq)
            factor = self.solution.views[members[0]].factor
            n_lanes = sum(int(problem.blocks[k].used.sum()) for k in members)
            spread = factor.design_gradient * (factor.weights[:, :1] * n_lanes)
            coefficients = optics.model.coefficients(parameters @ terms, freq)
            slopes = optics.model.jacobian(parameters @ terms, freq)
            pulls = optics.design_pulls(coefficients, spread, freq)
            return coefficients, slopes, np.einsum("pna,na,t->npt", slopes, pulls, terms).real

        prepared = thread_map(prepare, problem.nodes, problem.threads)

        def fill(item: tuple[int, int]) -> None:
            freq, (coefficients, slopes, _), p = problem.nodes[item[0]], prepared[item[0]], item[1]
            for side, pair in enumerate(((slopes[p], coefficients), (coefficients, slopes[p]))):
                design = optics.design(*pair, freq, dtype)
                for k in problem.members(freq):
                    sky = self.solution.states[k].sky
                    predict_column(wiring, design, sky, jacobians[k], side * size + p)

        thread_map(fill, product(range(len(prepared)), range(size)), problem.threads)
        return jacobians, np.sum([slope for _, _, slope in prepared], axis=0)

    def _sum_block(self, k: int) -> tuple[FloatArray, ...]:
        linear, jacobian, wiring = self.linear[k], self.jacobians[k], self._wiring
        state, factor = linear.state, linear.state.factor
        leverage = kernels.antenna_sums(wiring, state.weights * factor.model_variance)
        spare = factor.spare_weights * (state.weights > 0)
        square, coupling = antenna_curvature(wiring, jacobian, linear.model, spare)
        scores = beam_pull(wiring, jacobian, state.weights, state.residual)
        return scores, linear.gradient(leverage), square.sum(axis=-1, dtype=float), coupling
