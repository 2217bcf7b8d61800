"""Each group's derivatives along the physical patterns, and how unlikely any mixture of them is."""

from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from hera_gencal.numerics.lanes import LANES, pack, unpack
from hera_gencal.redcal.snapshot import kernels
from hera_gencal.redcal.snapshot.sky_factor import SkyFactor
from hera_gencal.terms.beams.fit.posterior import Problem, Solution

MEASURED = 0.5  # share of a derivative's prior variance that a group's baselines must remove
JITTER = 0.02  # of a derivative's power, for what a first-order model leaves out
# Of the visibility, then of pointing (2), offset (2) and width: a change of size (1) or phase (i).
PHASES = np.array([1, 1, 1, 1j, 1j, 1])


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Per group and lane of one block, the visibility and its derivatives, (n_groups, 6, LANES).

    `rows` are their design rows, of unit length, and `lengths` what they were divided by.
    """

    block: int
    values: ComplexArray
    noise: FloatArray
    measured: BoolArray
    rows: ComplexArray
    lengths: FloatArray


def measure_derivatives(
    problem: Problem, solution: Solution, power: FloatArray, k: int, wander: ComplexArray
) -> Derivatives:
    """Regress each group's baselines in block `k` on the patterns.

    The part of the log gains `wander`, (n_antennas, LANES), along the patterns goes to the beams.
    """
    optics, freq, state = problem.optics, problem.freqs[k], solution.states[k]
    model, layout, starts = optics.model, optics.layout, optics.layout.group_start[:-1]
    parameters = solution.parameters @ problem.terms(freq)
    mean = parameters.mean(axis=0, keepdims=True)
    shapes = np.vstack([model.coefficients(mean, freq), model.jacobian(mean, freq)[:, 0]])
    rows = shapes @ np.tensordot(model.tensor(freq), shapes[0].conj(), (1, 0))
    lengths = np.linalg.norm(rows, axis=1)
    rows /= lengths[:, None]

    patterns = parameters - mean
    pairs = patterns[layout.ant1] + (PHASES[1:] ** 2).real * patterns[layout.ant2]
    terms = np.column_stack([np.ones(len(pairs)), pairs]) * lengths
    weighted = terms * state.factor.weights[:, :1]
    prior = problem.levels[k] * power[optics.cells.cells] @ np.abs(rows.T) ** 2
    normal = np.add.reduceat(weighted[:, :, None] * terms[:, None], starts)
    covariance = np.linalg.inv(normal + np.eye(len(rows)) / prior[:, None])
    data = np.where(state.weights > 0, unpack(state.vis), unpack(state.vis - state.residual))
    values = covariance @ np.add.reduceat(weighted[:, :, None] * data[:, None], starts)
    share = np.maximum(1 - np.einsum("gpp->gp", covariance) / prior, 1e-6)
    values /= share[..., None]

    columns = patterns * lengths[1:] * PHASES[1:]
    square = (columns.conj().T @ columns).real
    square += 1e-3 * np.trace(square) * np.eye(len(square)) + 1e-30
    amounts = np.linalg.solve(square, (columns.conj().T @ wander).real)
    values[:, 1:] += lengths[0] * PHASES[1:, None] * amounts * values[:, :1]
    return Derivatives(k, values, prior * (1 / share - 1 + JITTER), share > MEASURED, rows, lengths)


def quadratic_forms(
    problem: Problem,
    found: Derivatives,
    power: FloatArray,
    moves: list[tuple[int, int]],
    shifts: FloatArray,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The sky prior's quadratic form between `moves`, (lane, shift, move, move), and for each used
    lane the numbers of rows and of groups in it. A move puts derivative `source` in row `target`.
    """
    optics, block = problem.optics, problem.blocks[found.block]
    assert optics.slope is not None
    n_groups, size, _ = found.values.shape
    free: IntArray = np.unique([target for target, _ in moves if target])
    good = found.measured[:, free].mean(axis=1) > 0.4
    included = np.zeros((n_groups, size))
    included[:, 0], included[:, free] = found.measured[:, 0], good[:, None]
    wiring = optics.wiring._replace(group_start=size * np.arange(n_groups + 1))
    design = np.tile(found.rows, (n_groups, 1)).astype(np.result_type(block.dtype, 1j))
    weights, precision = (included / found.noise).ravel(), 1 / (problem.levels[found.block] * power)
    factor = SkyFactor(wiring, optics.fronts, optics.cells.n_shared, design, weights, precision)

    forms = []
    for shift in shifts:
        values = found.values * optics.slope.group_turns(shift)[:, None, None]
        columns = np.zeros((len(moves), n_groups, size, 2, LANES), block.dtype)
        for column, (target, source) in zip(columns, moves, strict=True):
            column[:, target] = pack(
                values[:, source] * PHASES[target] / PHASES[source], block.dtype
            )
        columns = columns.reshape(len(moves), -1, 2, LANES)
        left = columns.copy()
        for column in left:
            sky = factor.solve(kernels.project(wiring, design, factor.weights, column))
            kernels.subtract_prediction(wiring, design, sky, column)
        form = np.array([kernels.column_pull(columns, factor.weights, x) for x in left], float).T
        forms.append((form + form.mT)[block.used] / 2)
    ones = np.ones(block.used.sum())
    return np.stack(forms, axis=1), ones * included.sum(), ones * good.sum()
