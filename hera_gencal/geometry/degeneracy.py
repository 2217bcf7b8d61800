"""The gain patterns that redundancy cannot measure."""

from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray
from hera_gencal.geometry.groups import antennas_of, redundant_baselines
from hera_gencal.geometry.layout import Layout

NULL_EIGENVALUE = 1e-11
SAME_PLACE = 1e-6
SUBARRAY_TRIALS = 8


@dataclass(frozen=True, eq=False)
class Degeneracies:
    """Orthonormal null spaces of redcal in log gain, shapes (n_antennas, k) and (n_antennas, m).

    A well-connected plane array has k = 1 (scale) and m = 3 (overall phase and two slopes).
    Antennas without a usable redundant baseline have rows of zeros.
    """

    amplitude: FloatArray
    phase: FloatArray


def degeneracies(layout: Layout, usable: BoolArray) -> Degeneracies:
    """The degeneracies of redundant calibration on the `usable` baselines, shape (n_baselines,)."""
    redundant = redundant_baselines(layout, usable)
    return Degeneracies(_null_space(layout, redundant, 1.0), _null_space(layout, redundant, -1.0))


def solvable_antennas(layout: Layout, usable: BoolArray, max_dims: int | None = 2) -> BoolArray:
    """The largest set of antennas found that needs at most `max_dims` phase slopes.

    This is the cut of hera_cal's `filter_reds(max_dims=...)`. Antennas without a usable redundant
    baseline are never solvable. None keeps all the others.
    """
    while True:
        usable = redundant_baselines(layout, usable)
        live = antennas_of(layout, usable)
        if max_dims is None:
            return live
        places = _null_space(layout, usable, -1.0)
        if places.shape[1] - 1 <= max_dims:
            return live
        keep = _largest_subarray(layout, usable, places, max_dims)
        usable = usable & keep[layout.ant1] & keep[layout.ant2]


def _null_space(layout: Layout, redundant: BoolArray, sign: float) -> FloatArray:
    """Patterns x for which x_i + sign x_j is the same throughout every group."""
    live = antennas_of(layout, redundant)
    n = int(live.sum())
    if n == 0:
        return np.zeros((layout.n_antennas, 0))
    renumber = np.cumsum(live) - 1
    i, j = renumber[layout.ant1[redundant]], renumber[layout.ant2[redundant]]
    # Equating each baseline with the next of its group keeps the normal matrix sparse to build.
    chained = np.flatnonzero(np.diff(layout.group[redundant]) == 0)
    columns = np.stack([i[chained], j[chained], i[chained + 1], j[chained + 1]])
    signs = np.array([1.0, sign, -1.0, -sign])
    entries = (columns[:, None] * n + columns[None, :]).ravel()
    products = np.repeat(np.outer(signs, signs).ravel(), len(chained))
    values, vectors = np.linalg.eigh(np.bincount(entries, products, n * n).reshape(n, n))
    null = values < NULL_EIGENVALUE * values[-1]
    patterns = np.zeros((layout.n_antennas, int(null.sum())))
    patterns[live] = vectors[:, null]
    return patterns


def _largest_subarray(
    layout: Layout, usable: BoolArray, places: FloatArray, n_dims: int
) -> BoolArray:
    """The most antennas in one flat of `n_dims` dimensions, spanned by well-filled groups.

    The rows of the phase null space, `places`, are positions that obey every redundancy.
    """
    baselines = np.flatnonzero(usable)
    _, first, counts = np.unique(layout.group[baselines], return_index=True, return_counts=True)
    leaders = baselines[first[np.argsort(-counts, kind="stable")]]
    steps = places[layout.ant1[leaders]] - places[layout.ant2[leaders]]
    live = antennas_of(layout, usable)
    best, best_size = np.zeros_like(live), (0, 0)
    for skipped in range(min(SUBARRAY_TRIALS, len(steps))):
        rest = _project_out(places, np.roll(steps, -skipped, axis=0), n_dims)
        pending = live.copy()
        while pending.sum() >= max(best_size[0], 1):
            flat = pending & (np.abs(rest - rest[pending.argmax()]).max(axis=1) < SAME_PLACE)
            pending &= ~flat
            inside = redundant_baselines(layout, usable & flat[layout.ant1] & flat[layout.ant2])
            size = (int(antennas_of(layout, inside).sum()), int(inside.sum()))
            if size > best_size:
                best, best_size = flat, size
    return best


def _project_out(places: FloatArray, steps: FloatArray, n_dims: int) -> FloatArray:
    """`places` without their parts along the first `n_dims` independent `steps`."""
    for _ in range(n_dims):
        lengths = np.linalg.norm(steps, axis=1)
        independent = np.flatnonzero(lengths > SAME_PLACE)
        if not len(independent):
            break
        unit = steps[independent[0]] / lengths[independent[0]]
        places, steps = places - np.outer(places @ unit, unit), steps - np.outer(steps @ unit, unit)
    return places
