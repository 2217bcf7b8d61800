"""Gains along the beams' own patterns, which one snapshot cannot tell from its sky.

If each cell is a fixed multiple of its group's visibility, as under one bright source, the beams
act on the data just as gains do. So the multiples are unknowns of their own, shared by all groups.
Only a map of the sky can say what they should be.
"""

from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray
from hera_gencal.instrument.sampling import evenly_spaced
from hera_gencal.numerics.lanes import pack, unpack
from hera_gencal.redcal.snapshot.block import Block
from hera_gencal.redcal.snapshot.sky_step import State, View
from hera_gencal.sky.slope import matching_factors
from hera_gencal.terms.beams.models.fit import BeamFit
from hera_gencal.terms.beams.models.patterns import PatternModel
from hera_gencal.terms.beams.wiener import wiener

MOST_GROUPS = 64  # the largest; they measure the multiples to a tenth of a cell's scatter
MAP_LANES = 4  # of a block, at which the map is computed: its errors are alike in the others
SAME_GROUP = 1.0  # metres
STEPS = 2  # the second mends what the gains, which are not small, do at second order


@dataclass(frozen=True, eq=False)
class Groups:
    """Some groups of a solved block. `rows` are the baselines of each, and `power` (group, slot)
    the prior variance of its cells. `vis` (baseline, lane) has the model in its gaps."""

    rows: list[slice]
    power: FloatArray
    design: ComplexArray
    roots: FloatArray
    vis: ComplexArray

    @staticmethod
    def of(state: State, view: View, groups: IntArray, lanes: IntArray) -> "Groups":
        """The `groups` of a model whose cells are their own."""
        starts = state.wiring.group_start
        rows = np.concatenate([np.arange(starts[g], starts[g + 1]) for g in groups])
        edges = np.r_[0, np.cumsum(np.diff(starts)[groups])]
        vis, residual = (unpack(x[rows])[:, lanes] for x in (state.vis, state.residual))
        return Groups(
            [slice(*edges[k : k + 2]) for k in range(len(groups))],
            1 / view.precision[state.wiring.cells[groups]],
            view.design[rows].astype(complex),
            np.sqrt(view.factor.weights[rows, :1], dtype=float),
            np.where(state.weights[rows][:, lanes] > 0, vis, vis - residual),
        )

    def multiples(
        self, vis: ComplexArray, first: ComplexArray, mean: ComplexArray, share: FloatArray
    ) -> FloatArray:
        """The multiples of the `first` cell (group, lane) that the others hold beyond their `mean`
        (group, slot, lane), about which they scatter with a `share` of their power."""
        normal, pull = np.diag(np.median(self.power[:, :1] / self.power, axis=0) / 2), 0.0
        for rows, power, own, cells in zip(self.rows, self.power, first, mean, strict=True):
            sizes, design = np.sqrt(power * share), self.roots[rows] * self.design[rows]
            step = wiener(design * sizes, self.roots[rows] * vis[rows] - design @ cells)
            measured = (np.eye(len(sizes)) - step.covariance.real) / np.outer(sizes, sizes)
            # A block's lanes see one sky, so together they count as one measurement.
            normal += measured * np.mean(np.abs(own) ** 2)
            pull += (step.cells @ own.conj()).real / sizes / len(own)
        return np.r_[0, np.linalg.solve(normal[1:, 1:], np.asarray(pull)[1:])]


def shared_mean(block: Block, state: State, view: View) -> FloatArray:
    """The cells' prior mean under given gains: whatever multiples the largest groups show.

    It carries to the small groups what they cannot measure themselves.
    """
    lanes, cells = np.flatnonzero(block.used), state.wiring.cells
    groups = np.argsort(-np.diff(state.wiring.group_start), kind="stable")[:MOST_GROUPS]
    some, first = Groups.of(state, view, groups, lanes), unpack(state.sky)[cells[:, 0]]
    zeros, ones = np.zeros((*some.power.shape, 1)), np.ones(cells.shape[1])
    multiples = some.multiples(some.vis, first[groups][:, lanes], zeros, ones)
    mean = np.zeros((state.wiring.n_cells, first.shape[1]), complex)
    mean[cells] = multiples[:, None] * first[:, None]
    return pack(mean, block.dtype)


def gains_by_map(
    block: Block, state: State, view: View, fit: BeamFit, freq: float
) -> ComplexArray | None:
    """The change of log gains that brings the cells to the map's, if it covers this block."""
    sky, model, layout = fit.sky_map, fit.model, block.layout
    if sky is None or fit.unexplained is None or block.clock is None:
        return None
    assert isinstance(model, PatternModel)
    scan, lanes = sky.scan(block.clock), evenly_spaced(np.flatnonzero(block.used), MAP_LANES)
    lanes = lanes[block.times[lanes] == block.times[lanes[0]]]
    time, slots = block.times[lanes[0]], model.expansion(freq).slots
    patch, serves = sky.nearest_patch(scan, time, freq)
    gaps = np.abs(
        layout.group_vectors @ [1, 1j] - np.r_[patch.vectors, -patch.vectors] @ [[1], [1j]]
    )
    groups = np.flatnonzero(gaps.min(axis=0) < SAME_GROUP)
    if not serves or len(groups) < 3:
        return None

    some, vectors = Groups.of(state, view, groups, lanes), layout.group_vectors[groups]
    cells = np.stack([patch.cells(scan, time, vectors, f, slots) for f in block.freqs[lanes]], -1)
    first = unpack(state.sky)[state.wiring.cells[groups, 0]][:, lanes]
    cells = cells * matching_factors(first, cells[:, 0], vectors)[:, None]
    share = np.r_[1, fit.unexplained[model.slot_classes[1:]]]
    coefficients = model.coefficients(fit.at(freq), freq)
    patterns = (coefficients - coefficients.mean(axis=0)) @ model.tensor(freq)[:, 0]
    mapped = np.isin(layout.group, groups)
    logs = np.zeros(layout.n_antennas, complex)
    for _ in range(STEPS):
        factors = np.exp(-logs[layout.ant1[mapped]] - logs[layout.ant2[mapped]].conj())
        logs += patterns @ some.multiples(some.vis * factors[:, None], first, cells, share)
    return logs
