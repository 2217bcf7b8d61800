"""Find which antenna pattern is which physical quantity.

A fit finds the patterns of the beam errors easily, but any linear mixture of them fits almost as
well: east can pass for west, or a width for a pointing. Steps cannot cross from one mixture to
another. So we measure, in each group, the visibility's derivative along each pattern, and search
all mixtures M for the one under which these look like derivatives of one sky. Their -log
likelihood is a quadratic form in M, less log |det M| for each group, so the search is cheap.
"""

import numpy as np

from hera_gencal.arrays import FloatArray, IntArray
from hera_gencal.numerics.lanes import unpack
from hera_gencal.numerics.parallel import thread_map
from hera_gencal.redcal.snapshot.sky_step import Point
from hera_gencal.terms.beams.fit.posterior import Problem, Solution
from hera_gencal.terms.beams.readout.derivatives import (
    PHASES,
    measure_derivatives,
    quadratic_forms,
)

MIN_GROUPS = 2
N_STARTS = 20
SEARCH_STEPS = 16
MAX_BLOCKS = 4
MIN_STEADY_SKIES = 3
CLASSES = np.array([0, 0, 1, 1, 2])  # of the parameters: pointing, offset, width
_RING = np.exp(1j * np.pi / 3 * np.arange(6))
SHIFTS = np.r_[0, 1.5 * _RING, 2.6j * _RING].view(float).reshape(-1, 2)  # radians per pitch


class Mixtures:
    """The likelihood of every mixture of a solution's patterns, at `SHIFTS` of its phase slopes.

    `power` is the cells' prior power, which must not have been adapted to the present mixture.
    `skies` numbers the distinct skies, (n_blocks, LANES). `free` lists the parameters whose
    patterns are measured well enough to be mixed, and may be empty.

    Gains along a pattern add the visibility to its derivative. If each channel has several skies,
    the gains are taken to be steady and that amount is one unknown; if not, one for each snapshot.
    """

    def __init__(
        self, problem: Problem, solution: Solution, power: FloatArray, skies: IntArray
    ) -> None:
        self._solution, blocks, used = solution, varied_blocks(skies), skies >= 0
        kin = problem.steadiness.kin[used]
        n_views = len(set(zip(kin, skies[used], strict=True)))
        steady = n_views >= MIN_STEADY_SKIES * len(set(kin))
        wander = unpack(problem.steadiness.deviations([s.gains for s in solution.states])) * steady
        found = [measure_derivatives(problem, solution, power, k, wander[k]) for k in blocks]
        counts = np.sum([each.measured.sum(axis=0) for each in found], axis=0)[1:]
        enough = counts >= max(MIN_GROUPS * len(found), counts.max() / 4)
        self.free = np.flatnonzero(np.isin(CLASSES, CLASSES[enough]))
        self._lengths = found[0].lengths[1:]
        self._skies = np.unique(skies[blocks][used[blocks]], return_inverse=True)[1]
        self.n_skies = int(self._skies.max()) + 1
        if not len(self.free):
            return

        rows = self.free + 1
        mixing = [(p, q) for p in rows for q in rows if PHASES[p] == PHASES[q]]
        moves = [(0, 0), *mixing, *((p, 0) for p in rows)]
        parts = thread_map(
            lambda each: quadratic_forms(problem, each, power, moves, SHIFTS),
            found,
            problem.threads,
        )
        forms, self._n_rows, self._n_groups = map(np.concatenate, zip(*parts, strict=True))
        if not steady:
            n = 1 + len(mixing)
            taken = forms[..., :n, n:] @ np.linalg.pinv(forms[..., n:, n:]) @ forms[..., n:, :n]
            forms, moves = forms[..., :n, :n] - taken, moves[:n]
        self._forms, self._entries = forms.swapaxes(0, 1), moves[1:]

    def best(self, weights: FloatArray | None = None) -> tuple[FloatArray, list[Point], float]:
        """The parameters and points of the likeliest mixture, and its gain in log likelihood
        for each snapshot. `weights` says how much each sky counts."""
        counts = np.ones(len(self._skies)) if weights is None else weights[self._skies]
        n_rows, n_groups = self._n_rows * counts, self._n_groups @ counts
        mixtures, costs = _search(self._forms, n_rows, n_groups, self._entries, len(PHASES))
        shift, start = np.unravel_index(np.nanargmin(costs), costs.shape)
        change = np.linalg.inv(
            mixtures[shift, start, 1:, 1:] * self._lengths[:, None] / self._lengths
        )
        if 0 in self.free and 2 not in self.free:
            # Offsets too weak to be mixed on their own turn with the pointings.
            left, _, right = np.linalg.svd(change[:2, :2])
            change[2:4, 2:4] = left @ right
        points = [Point(s.gains, s.slope + SHIFTS[shift, :, None]) for s in self._solution.states]
        parameters = np.einsum("npt,pq->nqt", self._solution.parameters, change)
        return parameters, points, float((costs[0, 0] - costs[shift, start]) / counts.sum())

    def prefers_turned(self) -> bool:
        """Whether the likeliest mixture's pointings are more turned or mirrored than not."""
        if 0 not in self.free:
            return False
        ours, best = (
            each[:, :2, 0] - each[:, :2, 0].mean(axis=0)
            for each in (self._solution.parameters, self.best()[0])
        )
        return bool(np.vdot(ours, best) < 0.5 * np.linalg.norm(ours) * np.linalg.norm(best))


def varied_blocks(skies: IntArray) -> list[int]:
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
        ridge = 1e-9 * form[..., :1, :1] * np.eye(len(pairs))
        solved = np.linalg.solve(form[..., 1:, 1:] + ridge, pull[..., None])[..., 0]
        mixtures[..., rows, columns] = (vectors[..., 1:] + solved) / 2
    return mixtures, costs
