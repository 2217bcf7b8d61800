"""The gain patterns that redundancy cannot measure."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray
from hera_gencal.geometry.groups import antennas_of, is_large_block, redundant_baselines
from hera_gencal.geometry.layout import Layout

MaxDims: TypeAlias = int | Literal["auto"] | None

PLANE_DIMS = 2  # the phase slopes of a plane array, and redcal_run.py's default
NULL_EIGENVALUE = 1e-11  # of the largest: above rounding, below the bending of a long row
SAME_PLACE = 1e-6  # in unit null vectors: far above rounding, and far below a step between antennas
SUBARRAY_TRIALS = 8  # the fullest groups may all join two blocks, so a few others are tried too


@dataclass(frozen=True, eq=False)
class Degeneracies:
    """Orthonormal null spaces of redcal in log gain, shapes (n_antennas, k) and (n_antennas, m).

    A well-connected plane array has k = 1 (scale) and m = 3 (overall phase and two slopes).
    Antennas without a usable redundant baseline have rows of zeros.
    """

    amplitude: FloatArray
    phase: FloatArray

    def __str__(self) -> str:
        return f"{self.amplitude.shape[1]} in amplitude, {self.phase.shape[1]} in phase"


def degeneracies(layout: Layout, usable: BoolArray) -> Degeneracies:
    """The degeneracies of redundant calibration on the `usable` baselines, shape (n_baselines,)."""
    redundant = redundant_baselines(layout, usable)
    return Degeneracies(_null_space(layout, redundant, 1.0), _null_space(layout, redundant, -1.0))


def solvable_antennas(layout: Layout, usable: BoolArray, max_dims: MaxDims = 2) -> BoolArray:
    """The largest set of antennas found that needs at most `max_dims` phase slopes.

    This is the cut of hera_cal's `filter_reds(max_dims=...)`. Antennas without a usable redundant
    baseline are never solvable. None keeps all the others, and "auto" those of the `large_blocks`.
    """
    if max_dims == "auto":
        return np.any(large_blocks(layout, usable), axis=0)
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


def large_blocks(layout: Layout, usable: BoolArray) -> list[BoolArray]:
    """The largest set of antennas that needs only a plane's slopes, then the other large ones.

    Each further block, such as the MWA's second hexagon, brings degeneracies of its own.
    """
    blocks = [solvable_antennas(layout, usable, PLANE_DIMS)]
    while True:
        usable = usable & ~blocks[-1][layout.ant1] & ~blocks[-1][layout.ant2]
        block = solvable_antennas(layout, usable, PLANE_DIMS)
        if not is_large_block(block, blocks[0]):
            return blocks
        blocks.append(block)


def describe_freedom(layout: Layout, antennas: BoolArray) -> str | None:
    """A sentence on the degeneracies of `antennas`, if they have more than a plane array's."""
    usable = antennas[layout.ant1] & antennas[layout.ant2]
    free = degeneracies(layout, usable)
    if free.phase.shape[1] <= PLANE_DIMS + 1:
        return None
    blocks = [layout.antennas[block] for block in large_blocks(layout, usable)]
    apart = [f"the block of {len(block)} with antenna {block[0]}" for block in blocks[1:]]
    if small := int(antennas.sum()) - sum(map(len, blocks)):
        apart.append(f"{small} stray antennas")
    return (
        f"redundancy does not tie {' and '.join(apart) or 'every antenna'} to the rest: the "
        f"degeneracies are {free}, not 1 and {PLANE_DIMS + 1}, and absolute calibration must fix "
        f"them all; --max_dims {PLANE_DIMS} solves only the largest block"
    )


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
        # The groups must span one block, so those that meet at one antenna come first.
        order, hub = np.roll(np.arange(len(steps)), -skipped), layout.ant1[leaders[skipped]]
        meeting = layout.group[usable & ((layout.ant1 == hub) | (layout.ant2 == hub))]
        order = order[np.argsort(~np.isin(layout.group[leaders[order]], meeting), kind="stable")]
        rest = _project_out(places, steps[order], n_dims)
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
