"""An elimination order for the cells that groups share, by nested dissection.

The groups are halved again and again. A cell is eliminated in the smallest part that holds every
group that sees it, so each part is one dense front of the Cholesky factorisation.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hera_gencal.arrays import BoolArray, FloatArray, IntArray

LEAF_CELLS = 110  # below this, splitting costs more in overhead than it saves in arithmetic
_ANGLES = np.arange(6) * np.pi / 6


@dataclass(frozen=True, eq=False)
class Front:
    """One dense step. `rows` are real unknowns (2 cell, 2 cell + 1), `n_own` eliminated here.

    `children` pairs an earlier front with the places of its remaining rows among `rows`. A leaf
    has `groups` instead, and `slots`: the place of each of their cells, in cells.
    """

    rows: IntArray
    n_own: int
    children: tuple[tuple[int, IntArray], ...]
    groups: IntArray
    slots: IntArray


def dissect(cells: IntArray, vectors: FloatArray) -> list[Front]:
    """Fronts in elimination order, for groups at `vectors` that see `cells`, (n_groups, n)."""
    seen_by = np.bincount(cells.ravel())
    links = coo_array((np.ones(cells.size), (cells[:, :1].repeat(cells.shape[1]), cells.ravel())))
    links.resize((len(seen_by), len(seen_by)))
    component = connected_components(links, directed=False)[1][cells[:, 0]]
    along = vectors @ np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
    # Hermitian symmetry folds the uv plane, which the unsigned keys respect.
    keys = np.column_stack([component, along, np.abs(along), np.hypot(*vectors.T)])
    fronts: list[Front] = []
    place = np.empty(len(seen_by), np.intp)

    def visit(groups: IntArray) -> int:
        present, local, count = np.unique(cells[groups], return_inverse=True, return_counts=True)
        first_half = None
        if len(present) > LEAF_CELLS:
            first_half = _best_cut(local.reshape(len(groups), -1), keys[groups])
        parts = [] if first_half is None else [visit(groups[h]) for h in (first_half, ~first_half)]
        passed_up = [fronts[part].rows[fronts[part].n_own :] for part in parts]
        front = np.unique(np.concatenate(passed_up) // 2) if parts else present
        own = count[np.searchsorted(present, front)] == seen_by[front]
        front = np.concatenate([front[own], front[~own]])
        place[front] = np.arange(len(front))
        children = tuple(
            (part, 2 * place[rows // 2] + rows % 2)
            for part, rows in zip(parts, passed_up, strict=True)
        )
        leaf_groups = groups[:0] if parts else groups
        rows = (2 * front[:, None] + np.arange(2)).ravel()
        fronts.append(
            Front(rows, 2 * int(own.sum()), children, leaf_groups, place[cells[leaf_groups]])
        )
        return len(fronts) - 1

    visit(np.arange(len(cells)))
    return fronts


def _best_cut(cells: IntArray, keys: FloatArray) -> BoolArray | None:
    """The split at the median of one of `keys` that leaves the fewest cells on both sides."""
    best, best_score = None, np.inf
    size = cells.max() + 1
    for key, middle in zip(keys.T, np.median(keys, axis=0), strict=True):
        half = key < middle - 1e-6 if key.max() <= middle + 1e-6 else key <= middle + 1e-6
        n_first = int(half.sum())
        if n_first in (0, len(half)):
            continue
        touched = np.zeros((2, size), bool)
        touched[half.astype(np.intp)[:, None], cells] = True
        score = (touched.all(axis=0).sum() + 1) / (n_first * (len(half) - n_first))
        if score < best_score:
            best, best_score = half, score
    return best
