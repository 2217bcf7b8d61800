"""Orient and scale the patterns by a sky model: one linear regression, with no mirror.

The data show the patterns of the beam errors clearly, but any mixture of them fits as well. The
sky model predicts what each physical quantity adds. So the data are regressed on that prediction
for every mixture, with the rest of the sky as correlated noise.
"""

from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import FloatArray, IntArray
from hera_gencal.numerics.lanes import LANES, pack, unpack
from hera_gencal.numerics.parallel import thread_map
from hera_gencal.solver.learn.beams.beam_prior import BeamPrior
from hera_gencal.solver.learn.beams.posterior import Problem, Solution
from hera_gencal.solver.snapshot import kernels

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
    """The mixture that the sky model asks for. `skies` (n_blocks, LANES) numbers the distinct ones."""
    parameters, basis = solution.parameters, pattern_basis(solution.parameters)
    size = basis.shape[1] * parameters.shape[1]
    parts = thread_map(
        lambda k: _regress(problem, solution, k, basis), range(len(skies)), problem.threads
    )
    normals, scores = (np.array(each) for each in zip(*parts, strict=True))
    precision = np.repeat(prior.precision[:, 0], basis.shape[1]) / 2
    pull = scores.sum(axis=(0, 2)) - precision * (parameters[..., 0].T @ basis).ravel()
    inverse = np.linalg.inv(normals.sum(axis=0) + np.diag(precision))
    step = inverse @ pull

    # What the sky model lacks is the same in all channels of one sky, so skies are the unit of
    # chance. Where there are few, the blocks must serve, and understate it.
    used = skies >= 0
    scores -= (normals @ step)[..., None] * (used / used.sum(axis=1, keepdims=True))[:, None]
    units = skies if skies.max() >= 2 else np.where(used, np.arange(len(skies))[:, None], -1)
    sums = np.array([scores.mT[units == unit].sum(axis=0) for unit in range(units.max() + 1)])
    moves = (sums - sums.mean(axis=0)) @ inverse * np.sqrt(len(sums) / max(len(sums) - 1, 1))
    covariance = (moves.T @ moves + inverse / 2).reshape(2 * (parameters.shape[1], basis.shape[1]))
    variance = np.einsum("nq,pqpr,nr->np", basis, covariance, basis)

    moved = parameters - np.einsum("nq,mq,mpt->npt", basis, basis, parameters)
    moved[..., 0] = parameters[..., 0] + basis @ step.reshape(-1, size // parameters.shape[1]).T
    return Remix(moved, variance)


def _regress(
    problem: Problem, solution: Solution, k: int, basis: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """One block's normal matrix, and each lane's score, with the gains along `basis` eliminated."""
    optics, freq, block = problem.optics, problem.freqs[k], problem.blocks[k]
    state, wiring, model = solution.states[k], optics.wiring, optics.model
    here = solution.parameters @ problem.terms(freq)
    coefficients, slopes = model.coefficients(here, freq), model.jacobian(here, freq)
    first, second = basis[wiring.ant1].T[..., None], basis[wiring.ant2].T[..., None]
    first, second = first.astype(block.dtype), second.astype(block.dtype)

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
    normal = (rows.reshape(len(rows), -1) @ left.reshape(len(rows), -1).T).astype(float)
    scores = kernels.column_pull(rows, state.weights, state.residual).astype(float)
    own = normal[size:, size:] + np.eye(len(rows) - size) / (len(basis) * PATTERN_GAINS**2)
    taken = np.linalg.solve(own, normal[size:, :size]).T
    assert scores.shape[1] == LANES
    return normal[:size, :size] - taken @ normal[size:, :size], scores[:size] - taken @ scores[
        size:
    ]
