"""Orient and scale the patterns by a sky model: one linear regression, with no mirror.

The data show the patterns of the beam errors clearly, but any mixture of them fits as well. The
sky model predicts what each physical quantity adds. So the data are regressed on that prediction
for every mixture, with the rest of the sky as correlated noise.
"""

from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import FloatArray, IntArray
from hera_gencal.numerics.lanes import pack, unpack
from hera_gencal.numerics.parallel import thread_map
from hera_gencal.redcal.snapshot import kernels
from hera_gencal.terms.beams.fit.beam_prior import BeamPrior
from hera_gencal.terms.beams.fit.posterior import Problem, Solution

N_LENGTHS = 5  # classes of baselines in the jackknife
# The jackknife misses what all skies and lengths share: the patterns' own errors, and a scale that
# the templates' errors shrink. These two made the error bars true on simulated nights.
UNDERSTATED, SCALE_ERROR = 2.0, 0.03
PATTERN_GAINS = 1.0  # the prior on the gains along a pattern of unit rms: next to none


@dataclass(frozen=True, eq=False)
class Remix:
    """The best `parameters`, and the `variance` that their mixture leaves in the first term."""

    parameters: FloatArray
    variance: FloatArray


def pattern_basis(parameters: FloatArray) -> FloatArray:
    """Orthonormal columns over antennas that span the patterns of the first Legendre term."""
    patterns = parameters[..., 0] - parameters[..., 0].mean(axis=0)
    left, sizes, _ = np.linalg.svd(patterns / (patterns.std(axis=0) + 1e-300), full_matrices=False)
    return left[:, sizes > 1e-6 * sizes[0]]


def remix(problem: Problem, solution: Solution, prior: BeamPrior, skies: IntArray) -> Remix:
    """The mixture that the sky model asks for. `skies` is as in `Sample.skies`."""
    parameters, basis = solution.parameters, pattern_basis(solution.parameters)
    shape, starts = (parameters.shape[1], basis.shape[1]), problem.optics.layout.group_start
    edges = starts[np.searchsorted(starts, np.linspace(0, starts[-1], N_LENGTHS + 1))]
    parts = thread_map(
        lambda k: _regress(problem, solution, k, basis, edges), range(len(skies)), problem.threads
    )
    normals, scores = (np.array(each) for each in zip(*parts, strict=True))
    precision = np.repeat(prior.precision[:, 0], basis.shape[1]) / 2
    normal = normals.sum(axis=(0, 1)) + np.diag(precision)
    pull = scores.sum(axis=(0, 1, 3)) - precision * (parameters[..., 0].T @ basis).ravel()
    step = np.linalg.solve(normal, pull)

    def jackknife(own_normals: FloatArray, own_pulls: FloatArray) -> FloatArray:
        steps = np.linalg.solve(normal - own_normals, (pull - own_pulls)[..., None])[..., 0]
        return np.cov(steps.T, bias=True) * (len(steps) - 1)

    # What the sky model lacks is the same in all channels of one sky, and a wrong fiducial beam
    # errs differently on short and long baselines. So each sky and each length is left out in turn.
    shares = (skies == np.arange(skies.max() + 1)[:, None, None]).astype(float)
    lanes = shares.sum(axis=2) / np.maximum(shares.sum(axis=(0, 2)), 1)
    covariance = (
        np.linalg.inv(normal) / 2
        + jackknife(
            np.tensordot(lanes, normals.sum(axis=1), 1), np.einsum("skl,kcpl->sp", shares, scores)
        )
        + jackknife(normals.sum(axis=0), scores.sum(axis=(0, 3)))
    )
    variance = np.einsum("nq,pqpr,nr->np", basis, covariance.reshape(2 * shape), basis)
    variance = UNDERSTATED**2 * variance + SCALE_ERROR**2 * parameters[..., 0].var(axis=0)

    moved = parameters - np.tensordot(basis, np.tensordot(basis.T, parameters, 1), 1)
    moved[..., 0] = parameters[..., 0] + basis @ step.reshape(shape).T
    return Remix(moved, variance)


def _regress(
    problem: Problem, solution: Solution, k: int, basis: FloatArray, edges: IntArray
) -> tuple[FloatArray, FloatArray]:
    """One block's normal matrix and each lane's score, for the baselines between each two `edges`.

    The gains along `basis` are eliminated.
    """
    optics, freq, block = problem.optics, problem.freqs[k], problem.blocks[k]
    state, wiring, model = solution.states[k], optics.wiring, optics.model
    here = solution.parameters @ problem.terms(freq)
    coefficients, slopes = model.coefficients(here, freq), model.jacobian(here, freq)
    first, second = (basis[i].T[..., None].astype(block.dtype) for i in (wiring.ant1, wiring.ant2))

    def template(left: FloatArray, right: FloatArray) -> FloatArray:
        return kernels.predict(
            wiring, optics.design(left, right, freq, block.dtype), block.sky_mean
        )

    columns = [
        first[..., None] * template(slope, coefficients)
        + second[..., None] * template(coefficients, slope)
        for slope in slopes
    ]
    size, vis = sum(map(len, columns)), unpack(state.vis - state.residual)
    columns += [pack(vis * turns, block.dtype) for turns in (first + second, 1j * (first - second))]
    rows, factor = np.concatenate(columns), state.factor
    rows *= (state.weights > 0)[:, None]
    left = rows.copy()
    for row in left:
        sky = factor.solve(kernels.project(wiring, state.design, factor.weights, row))
        kernels.subtract_prediction(wiring, state.design, sky, row)
    left *= factor.weights[:, None]
    pulls, normals, scores = state.residual * state.weights[:, None], [], []
    for span in map(slice, edges[:-1], edges[1:]):
        ours, theirs = (each[:, span].reshape(len(rows), -1) for each in (rows, left))
        normals.append((ours @ theirs.T).astype(float))
        scores.append(np.einsum("pbcl,bcl->pl", rows[:, span], pulls[span]))
    total = np.sum(normals, axis=0)
    own = total[size:, size:] + np.eye(len(rows) - size) / (len(basis) * PATTERN_GAINS**2)
    rest = np.hstack([np.eye(size), -np.linalg.solve(own, total[size:, :size]).T])
    return rest @ np.array(normals) @ rest.T, rest @ np.array(scores)
