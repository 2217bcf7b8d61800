"""Find which antenna pattern is which physical quantity.

A fit finds the patterns of the beam errors easily, but any linear mixture of them fits almost as
well: east can pass for west, or a width for a pointing. Steps cannot cross from one mixture to
another. So we measure, in each group, the visibility's derivative along each pattern, and search
all mixtures M for the one under which these look like derivatives of one sky. Their -log
likelihood is a quadratic form in M, less log |det M| for each group, so the search is cheap.
"""

from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from hera_gencal.solver import kernels
from hera_gencal.solver.lanes import LANES, pack, unpack
from hera_gencal.solver.parallel import thread_map
from hera_gencal.solver.posterior import Problem, Solution
from hera_gencal.solver.sky_factor import SkyFactor
from hera_gencal.solver.sky_step import Point

MEASURED = 0.5  # share of a derivative's prior variance that a group's baselines must remove
JITTER = 0.02  # of a derivative's power, for what a first-order model leaves out
MIN_GROUPS = 6
N_STARTS = 20
SEARCH_STEPS = 16
MAX_BLOCKS = 4
CLASSES = np.array([0, 0, 1, 1, 2])  # of the parameters: pointing, offset, width
PARITIES = np.array([1, 1, -1, -1, 1])  # 1 changes the beam's size, -1 its phase
_RING = np.exp(1j * np.pi / 3 * np.arange(6))
SHIFTS = np.r_[0, 1.5 * _RING, 2.6j * _RING].view(float).reshape(-1, 2)  # radians per pitch


@dataclass(frozen=True, eq=False)
class _Derivatives:
    """Per group and lane, the visibility and its derivatives, (n_groups, 1 + P, LANES).

    `rows` are their design rows, of unit length, and `lengths` what they were divided by.
    """

    values: ComplexArray
    noise: FloatArray
    measured: BoolArray
    rows: ComplexArray
    lengths: FloatArray


class Mixtures:
    """The likelihood of every mixture of a solution's patterns, at `SHIFTS` of its phase slopes.

    `power` is the cells' prior power, which must not have been adapted to the present mixture.
    `skies` numbers the distinct skies, (n_blocks, LANES). `free` lists the parameters whose
    patterns are measured well enough to be mixed, and may be empty.
    """

    def __init__(
        self, problem: Problem, solution: Solution, power: FloatArray, skies: IntArray
    ) -> None:
        self._solution = solution
        blocks = _varied_blocks(skies)
        found = {k: _derivatives(problem, solution, power, k) for k in blocks}
        counts = np.sum([each.measured.sum(axis=0) for each in found.values()], axis=0)[1:]
        enough = counts >= max(MIN_GROUPS * len(found), counts.max() / 4)
        self.free = free = np.flatnonzero(np.isin(CLASSES, CLASSES[enough]))
        self._pairs = [(p, q) for p in free for q in free if PARITIES[p] == PARITIES[q]]
        self._lengths = found[blocks[0]].lengths[1:]
        seen = np.concatenate([skies[k][problem.blocks[k].used] for k in blocks])
        self._skies = np.unique(seen, return_inverse=True)[1]
        self.n_skies = int(self._skies.max()) + 1
        if self._pairs:
            forms = thread_map(
                lambda k: _forms(problem, found[k], power, k, free, self._pairs),
                blocks,
                problem.threads,
            )
            self._grams, self._n_rows, self._n_groups = map(
                np.concatenate, zip(*forms, strict=True)
            )

    def best(self, weights: FloatArray | None = None) -> tuple[FloatArray, list[Point], float]:
        """The parameters and points of the likeliest mixture, and its gain in log likelihood
        for each snapshot. `weights` says how much each sky counts."""
        counts = np.ones(len(self._skies)) if weights is None else weights[self._skies]
        mixtures, costs = _search(
            self._grams.swapaxes(0, 1),
            self._n_rows * counts,
            self._n_groups @ counts,
            self._pairs,
            len(self._lengths),
        )
        shift, start = np.unravel_index(np.nanargmin(costs), costs.shape)
        change = np.linalg.inv(mixtures[shift, start] * self._lengths[:, None] / self._lengths)
        if 0 in self.free and 2 not in self.free:
            # Offsets too weak to be mixed on their own turn with the pointings.
            left, _, right = np.linalg.svd(change[:2, :2])
            change[2:4, 2:4] = left @ right
        points = [Point(s.gains, s.slope + SHIFTS[shift, :, None]) for s in self._solution.states]
        parameters = np.einsum("npt,pq->nqt", self._solution.parameters, change)
        return parameters, points, float((costs[0, 0] - costs[shift, start]) / counts.sum())


def _varied_blocks(skies: IntArray) -> list[int]:
    """A few blocks that between them see the most skies."""
    chosen: list[int] = []
    while len(chosen) < MAX_BLOCKS:
        new = [len(np.setdiff1d(row, [-1, *skies[chosen].ravel()])) for row in skies]
        if not any(new):
            break
        chosen.append(int(np.argmax(new)))
    return chosen


def _search(
    grams: FloatArray, n_rows: FloatArray, n_groups: float, pairs: list[tuple[int, int]], size: int
) -> tuple[FloatArray, FloatArray]:
    """Local minima and their costs, for each shift and start. The first start is the identity.

    Each snapshot's overall power is unknown, which turns its form into a logarithm.
    """
    rows, columns = np.transpose(pairs)
    mixtures = np.tile(np.eye(size), (len(grams), N_STARTS, 1, 1))
    starts = np.random.default_rng(0).normal(0, 0.6, (N_STARTS - 1, len(pairs)))
    mixtures[:, 1:, rows, columns] = starts
    flat = grams.reshape(*grams.shape[:2], -1)
    for _ in range(SEARCH_STEPS):
        vectors = np.insert(mixtures[..., rows, columns], 0, 1, axis=-1)
        products = (vectors[..., None] * vectors[..., None, :]).reshape(*vectors.shape[:2], -1)
        squares = np.maximum(products @ flat.mT, 1e-300)
        form = ((n_rows / squares) @ flat).reshape(*vectors.shape, -1)
        pull = n_groups * np.linalg.inv(mixtures)[..., columns, rows] - form[..., 1:, 0]
        costs = np.log(squares) @ n_rows - 2 * n_groups * np.linalg.slogdet(mixtures)[1]
        solved = np.linalg.solve(form[..., 1:, 1:], pull[..., None])[..., 0]
        mixtures[..., rows, columns] = (vectors[..., 1:] + solved) / 2
    return mixtures, costs


def _derivatives(problem: Problem, solution: Solution, power: FloatArray, k: int) -> _Derivatives:
    """Regress each group's baselines on the patterns."""
    optics, freq, state = problem.optics, problem.freqs[k], solution.states[k]
    model, layout, starts = optics.model, optics.layout, optics.layout.group_start[:-1]
    parameters = solution.parameters @ problem.terms(freq)
    mean = parameters.mean(axis=0, keepdims=True)
    shapes = np.vstack([model.coefficients(mean, freq), model.jacobian(mean, freq)[:, 0]])
    rows = shapes @ np.tensordot(model.tensor(freq), shapes[0].conj(), (1, 0))
    lengths = np.linalg.norm(rows, axis=1)
    rows /= lengths[:, None]

    patterns = parameters - mean
    patterns = patterns[layout.ant1] + PARITIES * patterns[layout.ant2]
    terms = np.column_stack([np.ones(len(patterns)), patterns]) * lengths
    weighted = terms * state.factor.weights[:, :1]
    prior = problem.levels[k] * power[optics.cells.cells] @ np.abs(rows.T) ** 2
    normal = np.add.reduceat(weighted[:, :, None] * terms[:, None], starts)
    covariance = np.linalg.inv(normal + np.eye(len(rows)) / prior[:, None])
    data = np.where(state.weights > 0, unpack(state.vis), unpack(state.vis - state.residual))
    values = covariance @ np.add.reduceat(weighted[:, :, None] * data[:, None], starts)
    share = np.maximum(1 - np.einsum("gpp->gp", covariance) / prior, 1e-6)
    noise = prior * (1 / share - 1 + JITTER)
    return _Derivatives(values / share[..., None], noise, share > MEASURED, rows, lengths)


def _forms(
    problem: Problem,
    found: _Derivatives,
    power: FloatArray,
    k: int,
    free: FloatArray,
    pairs: list[tuple[int, int]],
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """For each used lane: each shift's form in (1, entries of M), and counts of rows and groups."""
    optics, used = problem.optics, problem.blocks[k].used
    assert optics.slope is not None
    n_groups, size, _ = found.values.shape
    good = found.measured[:, free + 1].mean(axis=1) > 0.4
    weights = np.zeros((n_groups, size))
    weights[:, 0] = found.measured[:, 0]
    weights[:, free + 1] = good[:, None]
    n_rows = weights.sum()
    weights = (weights / found.noise).ravel()
    wiring = optics.wiring._replace(group_start=size * np.arange(n_groups + 1))
    design = np.tile(found.rows, (n_groups, 1)).astype(np.result_type(problem.blocks[k].dtype, 1j))
    precision = 1 / (problem.levels[k] * power)
    factor = SkyFactor(wiring, optics.fronts, optics.cells.n_shared, design, weights, precision)

    # Gains along a pattern add the visibility to its derivative, in each snapshot afresh.
    moves = [(0, 0, 1), *((p + 1, q + 1, 1) for p, q in pairs)]
    moves += [(p + 1, 0, 1 if PARITIES[p] > 0 else 1j) for p in free]
    grams, n = [], 1 + len(pairs)
    for shift in SHIFTS:
        values = found.values * optics.slope.group_turns(shift)[:, None, None]
        columns = np.zeros((len(moves), n_groups, size, 2, LANES), design.real.dtype)
        for column, (target, source, phase) in zip(columns, moves, strict=True):
            column[:, target] = pack(phase * values[:, source], columns.dtype)
        columns = columns.reshape(len(moves), -1, 2, LANES)
        left = columns.copy()
        for column in left:
            sky = factor.solve(kernels.project(wiring, design, factor.weights, column))
            kernels.subtract_prediction(wiring, design, sky, column)
        gram = np.array(
            [kernels.column_pull(columns, factor.weights, each) for each in left], float
        )
        gram = (gram.T + gram.T.mT)[used] / 2
        eliminated = gram[:, :n, n:] @ np.linalg.pinv(gram[:, n:, n:]) @ gram[:, n:, :n]
        grams.append(gram[:, :n, :n] - eliminated)
    return np.stack(grams, axis=1), np.full(used.sum(), n_rows), np.full(used.sum(), good.sum())
