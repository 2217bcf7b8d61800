"""Sort an array's baselines into redundant groups."""

from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from hera_gencal.arrays import BoolArray, FloatArray, IntArray
from hera_gencal.errors import GencalError
from hera_gencal.geometry.lattice import find_lattice
from hera_gencal.geometry.layout import Layout

# Groups point to this side, a little east of north so that east-west rows are not on the edge.
HALF_PLANE = np.array([0.0213, 1.0])
SMALLEST_BLOCK = 7  # antennas: the smallest hexagon, with 7 degrees of freedom to test its own fit
BLOCK_SHARE = 1 / 8  # of the largest block; HERA's outriggers are a tenth of its core


def build_layout(
    antennas: ArrayLike,
    positions: ArrayLike,
    pairs: ArrayLike | None = None,
    *,
    bl_error_tol: float = 1.0,
    min_bl_cut: float | None = None,
    max_bl_cut: float | None = None,
) -> Layout:
    """Find the lattice and the redundant groups, shortest first.

    `positions` is (n_antennas, 3), east, north and up in metres. `pairs` is (n, 2) antenna
    numbers in any orientation, or None for all; autos, repeats and pairs with an unlisted antenna
    are ignored. The keywords mean what they do in hera_cal. Antennas off the lattice or with no
    redundant baseline are left out, and the rest are sorted by number.
    """
    numbers, places = _sorted_antennas(antennas, positions)
    if not bl_error_tol > 0:
        raise GencalError(f"bl_error_tol must be positive, not {bl_error_tol}")
    ant1, ant2 = _index_pairs(numbers, pairs)
    apart = np.linalg.norm((places[ant1] - places[ant2])[:, :2], axis=1) > bl_error_tol
    ant1, ant2 = ant1[apart], ant2[apart]
    labels, flip = _cluster(places[ant2] - places[ant1], bl_error_tol)
    ant1, ant2 = np.where(flip, ant2, ant1), np.where(flip, ant1, ant2)
    layout = _redundant_part(_assemble(numbers, places, ant1, ant2, labels), bl_error_tol)
    layout = _onto_lattice(layout, bl_error_tol)
    layout = _redundant_part(layout, bl_error_tol)
    if min_bl_cut is None and max_bl_cut is None:
        return layout
    return _redundant_part(_cut_lengths(layout, min_bl_cut, max_bl_cut), bl_error_tol)


def select_baselines(layout: Layout, keep: BoolArray) -> Layout:
    """The same antennas with only the baselines in `keep`, in order. Empty groups are dropped."""
    counts = np.bincount(layout.group[keep], minlength=layout.n_groups)
    return replace(
        layout,
        ant1=layout.ant1[keep],
        ant2=layout.ant2[keep],
        group_start=np.concatenate([[0], np.cumsum(counts[counts > 0])]),
        group_vectors=layout.group_vectors[counts > 0],
    )


def left_out(whole: Layout, part: Layout) -> Layout:
    """The baselines of `whole` that join antennas of `part` and are not in it."""
    whole = select_antennas(whole, np.isin(whole.antennas, part.antennas))
    taken = np.zeros((part.n_antennas, part.n_antennas), bool)
    taken[part.ant1, part.ant2] = True
    return select_baselines(whole, ~taken[whole.ant1, whole.ant2])


def joined(first: Layout, second: Layout) -> Layout:
    """The groups of `first`, then those of `second`, which has the same antennas."""
    return replace(
        first,
        ant1=np.concatenate([first.ant1, second.ant1]),
        ant2=np.concatenate([first.ant2, second.ant2]),
        group_start=np.concatenate([first.group_start, first.n_baselines + second.group_start[1:]]),
        group_vectors=np.concatenate([first.group_vectors, second.group_vectors]),
    )


def redundant_baselines(layout: Layout, usable: BoolArray) -> BoolArray:
    """The usable baselines that share their group with another usable one."""
    return usable & (np.bincount(layout.group[usable], minlength=layout.n_groups) > 1)[layout.group]


def antennas_of(layout: Layout, baselines: BoolArray) -> BoolArray:
    """Which antennas take part in any of `baselines`."""
    found = np.zeros(layout.n_antennas, bool)
    found[layout.ant1[baselines]] = found[layout.ant2[baselines]] = True
    return found


def is_large_block(block: BoolArray, largest: BoolArray) -> bool:
    """Whether the antennas in `block` are worth solving, although apart from those in `largest`."""
    return bool(block.sum() >= max(SMALLEST_BLOCK, BLOCK_SHARE * largest.sum()))


def _sorted_antennas(antennas: ArrayLike, positions: ArrayLike) -> tuple[IntArray, FloatArray]:
    numbers = np.asarray(antennas, dtype=np.int64)
    places = np.asarray(positions, dtype=float)
    if places.shape not in [(len(numbers), 2), (len(numbers), 3)]:
        raise GencalError(f"{len(numbers)} antennas need positions of shape ({len(numbers)}, 3)")
    if len(np.unique(numbers)) < len(numbers):
        raise GencalError("an antenna number appears twice")
    unknown = numbers[~np.isfinite(places).all(axis=1)]
    if len(unknown):
        raise GencalError(f"the positions of antennas {unknown.tolist()} are not finite")
    order = np.argsort(numbers)
    return numbers[order], np.pad(places[order], [(0, 0), (0, 3 - places.shape[1])])


def _index_pairs(numbers: IntArray, pairs: ArrayLike | None) -> tuple[IntArray, IntArray]:
    """Each distinct cross-correlation once, as indices into `numbers`."""
    present = np.full((len(numbers), len(numbers)), pairs is None)
    if pairs is not None:
        listed = np.asarray(pairs, dtype=np.int64).reshape(-1, 2)
        first, second = np.searchsorted(numbers, listed[np.isin(listed, numbers).all(axis=1)]).T
        present[first, second] = present[second, first] = True
    ant1, ant2 = np.nonzero(np.triu(present, 1))
    return ant1, ant2


def _cluster(vectors: FloatArray, tolerance: float) -> tuple[IntArray, BoolArray]:
    """A group label for each vector, and whether it must be reversed to match its group.

    The rule is hera_cal's, so that borderline baselines (HERA's outriggers stand at different
    heights) fall the same way: vectors are binned in cubes of side `tolerance`, and each in turn
    joins a group founded in its own cube or a touching one, or else founds a group.
    """
    if not len(vectors):
        return np.zeros(0, np.int64), np.zeros(0, bool)
    cubes = np.rint(vectors / tolerance)
    sizes = 2 * np.abs(cubes).max(axis=0) + 3
    if np.prod(sizes) > 2.0**62:
        raise GencalError(f"bl_error_tol = {tolerance} m is too fine for an array of this size")
    strides = np.array([int(sizes[1]) * int(sizes[2]), int(sizes[2]), 1])
    keys = cubes.astype(np.int64) @ strides  # reversing a vector negates its key
    touching = np.array(list(product((0, -1, 1), repeat=3))) @ strides
    occupied, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    around = np.hstack([occupied[:, None] + touching, -occupied[:, None] + touching])
    founders: dict[int, int] = {}
    for cube in np.argsort(first).tolist():
        if founders.keys().isdisjoint(around[cube].tolist()):
            eastward = 1 if cubes[first[cube], 0] > 0 else -1
            founders[eastward * int(occupied[cube])] = int(first[cube])
    homes, founded = np.array(sorted(founders.items())).T
    nearby = np.searchsorted(homes, around).clip(max=len(homes) - 1)
    since = np.where(homes[nearby] == around, founded[nearby], len(keys)).astype(np.int32)
    choice = (since[inverse] <= np.arange(len(keys))[:, None]).argmax(axis=1)
    return nearby[inverse, choice], choice >= len(touching)


def _assemble(
    numbers: IntArray, places: FloatArray, ant1: IntArray, ant2: IntArray, labels: IntArray
) -> Layout:
    """Turn the labelled groups into the half-plane, and sort them by length and direction."""
    _, group, counts = np.unique(labels, return_inverse=True, return_counts=True)
    vectors = np.zeros((len(counts), 2))
    np.add.at(vectors, group, (places[ant1] - places[ant2])[:, :2] / counts[group, None])
    flip = vectors @ HALF_PLANE < 0
    vectors[flip] *= -1
    ant1, ant2 = np.where(flip[group], ant2, ant1), np.where(flip[group], ant1, ant2)
    by_length = np.lexsort((-vectors[:, 0], np.linalg.norm(vectors, axis=1).round(6)))
    order = np.lexsort((ant2, ant1, np.argsort(by_length)[group]))
    starts = np.concatenate([[0], np.cumsum(counts[by_length])])
    return Layout(numbers, places, ant1[order], ant2[order], starts, vectors[by_length])


def select_antennas(layout: Layout, keep: BoolArray) -> Layout:
    """Only the antennas in `keep`, with the baselines between them, in order."""
    fewer = select_baselines(layout, keep[layout.ant1] & keep[layout.ant2])
    renumber = np.cumsum(keep) - 1
    return replace(
        fewer,
        antennas=layout.antennas[keep],
        positions=layout.positions[keep],
        ant1=renumber[fewer.ant1],
        ant2=renumber[fewer.ant2],
        indices=None if layout.indices is None else layout.indices[keep],
    )


def _redundant_part(layout: Layout, tolerance: float) -> Layout:
    """Leave out the antennas that have no redundant baseline."""
    redundant = redundant_baselines(layout, np.ones(layout.n_baselines, bool))
    if not redundant.any():
        raise GencalError(
            f"the array has no redundancy: no two of its {layout.n_baselines} baselines agree to "
            f"within bl_error_tol = {tolerance} m"
        )
    return select_antennas(layout, antennas_of(layout, redundant))


def _onto_lattice(layout: Layout, tolerance: float) -> Layout:
    """Attach the lattice, if there is one, and leave out the antennas that are off it.

    If those are a large block with a redundancy of its own, the array has no one lattice.
    """
    fit = find_lattice(layout.positions, tolerance)
    if fit is None:
        return layout
    apart = redundant_baselines(layout, ~fit.members[layout.ant1] & ~fit.members[layout.ant2])
    if is_large_block(antennas_of(layout, apart), fit.members):
        return layout
    layout = select_antennas(replace(layout, indices=fit.indices), fit.members)
    indices = fit.indices[fit.members]
    # A tolerance near the pitch can merge different lattice vectors, which the cell maps forbid.
    steps = indices[layout.ant1] - indices[layout.ant2]
    span = 2 * np.abs(steps).max(initial=0) + 1
    labels = (layout.group * span + steps[:, 0]) * span + steps[:, 1]
    layout = _assemble(layout.antennas, layout.positions, layout.ant1, layout.ant2, labels)
    return replace(layout, lattice=fit.lattice, indices=indices)


def _cut_lengths(layout: Layout, shortest: float | None, longest: float | None) -> Layout:
    lengths = np.linalg.norm(layout.group_vectors, axis=1)
    keep = (lengths > (shortest or 0.0)) & (lengths < (np.inf if longest is None else longest))
    if not redundant_baselines(layout, keep[layout.group]).any():
        raise GencalError(
            f"min_bl_cut = {shortest} and max_bl_cut = {longest} leave no redundant baselines; "
            f"the array's run from {lengths.min():.1f} to {lengths.max():.1f} m"
        )
    return select_baselines(layout, keep[layout.group])
