"""Find the lattice that an array's antennas stand on.

Points of the plane are complex numbers here: east + i north.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from hera_gencal.geometry.layout import Lattice

MIN_MEMBER_FRACTION = 0.75  # the rest are left out, and a lattice is not worth more of them
MAX_ANCHORS = 16  # antennas tried as the origin: enough that some stand on their sites
REACH = 1 / 8  # of the pitch, around a site: a stray antenna falls inside one time in twenty
SAME_SIZE = 0.2  # cells or gaps that differ by less are alike; rival lattices differ by 3 ** 0.5
SAME_PITCH = 0.02  # guesses this close grow into the same lattice
CLOSER = 0.4  # a rectangle has one more parameter than a square, so it must fit this much better
SIXTH_TURN = complex(np.exp(1j * np.pi / 3))


@dataclass(frozen=True, eq=False)
class LatticeFit:
    """A lattice, each antenna's nearest site (n_antennas, 2), and whether it stands there."""

    lattice: Lattice
    indices: IntArray
    members: BoolArray


@dataclass(frozen=True)
class _Trial:
    """Sites at `origin + first * (m + n * shape) / subdivision`."""

    kind: Literal["square", "rectangular", "hexagonal"]
    first: complex
    shape: complex
    subdivision: int = 1
    origin: complex = 0j

    @property
    def area(self) -> float:
        return abs(self.first) ** 2 * self.shape.imag / self.subdivision

    def locate(self, points: ComplexArray) -> tuple[IntArray, FloatArray]:
        """Each point's site, shape (..., 2), and its distance from there."""
        scaled = (points - self.origin) / self.first
        n = scaled.imag / self.shape.imag
        place = np.stack([scaled.real - n * self.shape.real, n], axis=-1)
        # A split core occupies only the sites k (a1 + a2) / 3 of each cell.
        shifts = [k / self.subdivision for k in range(self.subdivision)]
        sites = np.array([np.rint(place - shift) + shift for shift in shifts])
        misses = np.abs(sites[..., 0] + sites[..., 1] * self.shape - scaled) * abs(self.first)
        best = np.take_along_axis(sites, misses.argmin(axis=0)[None, ..., None], axis=0)[0]
        return np.rint(best * self.subdivision).astype(np.int64), misses.min(axis=0)


def find_lattice(positions: FloatArray, tolerance: float = 1.0) -> LatticeFit | None:
    """The lattice that holds most antennas to within `tolerance` metres.

    `positions` is (n_antennas, 2 or 3), east and north first. The first basis vector is the one
    nearest to east. Returns None for a collinear array, and where no square, rectangular or
    hexagonal lattice holds three quarters of the antennas.
    """
    points = positions[:, 0] + 1j * positions[:, 1]
    best, best_score = None, (0, 0.0, 0.0)
    for guess in _guesses(points, tolerance):
        reach = min(tolerance, REACH * abs(guess.first))
        trial = _grow(guess, points, reach)
        misses = trial.locate(points)[1]
        if trial.subdivision > 1 and _crowded(points[misses < reach], abs(trial.first), tolerance):
            continue
        misses = misses[misses < reach]
        score = (len(misses), trial.area, float(np.sqrt(np.sum(misses**2) / max(len(misses), 1))))
        if _beats(score, best_score):
            best, best_score = trial, score
    if best is None or best_score[0] < MIN_MEMBER_FRACTION * len(points):
        return None
    best = _face_east(best)
    indices, misses = best.locate(points)
    members = misses < min(tolerance, REACH * abs(best.first))
    if not _spans_plane(indices[members]):
        return None
    vectors = np.array([best.first, best.first * best.shape])
    basis = np.stack([vectors.real, vectors.imag], axis=1)
    origin = np.array([best.origin.real, best.origin.imag])
    return LatticeFit(Lattice(best.kind, basis, origin, best.subdivision), indices, members)


def _beats(new: tuple[int, float, float], old: tuple[int, float, float]) -> bool:
    """Compare (members, area per site, rms miss): more members, a coarser grid, a closer fit."""
    if new[0] != old[0]:
        return new[0] > old[0]
    if abs(new[1] - old[1]) > SAME_SIZE * old[1]:
        return new[1] > old[1]
    return new[2] < CLOSER * old[2] - 1e-3  # under a millimetre, a closer fit is only rounding


def _crowded(points: ComplexArray, pitch: float, tolerance: float) -> bool:
    """Whether dishes as wide as `pitch` would overlap.

    The sites of a split core also form a plain hexagonal lattice; only this tells them apart.
    """
    apart = np.abs(points[:, None] - points[None, :])
    return bool(np.any((apart > tolerance) & (apart < (1 - SAME_SIZE) * pitch)))


def _spans_plane(indices: IntArray) -> bool:
    return len(indices) > 2 and np.linalg.matrix_rank(indices - indices[0]) == 2


def _guesses(points: ComplexArray, tolerance: float) -> Iterator[_Trial]:
    """Rough lattices built on the commonest nearest-neighbour vectors, simplest first."""
    if len(points) < 3:
        return
    steps = points[:, None] - points[None, :]
    nearest = _shortest(steps, np.abs(steps) > tolerance)
    pitches: list[float] = []
    for step in nearest[[len(nearest) // 2, len(nearest) // 8, 0]] if len(nearest) else []:
        if any(abs(abs(step) - pitch) < SAME_PITCH * pitch for pitch in pitches):
            continue
        pitches.append(abs(step))
        first = complex(steps[np.abs(steps - step) < min(tolerance, REACH * abs(step))].mean())
        yield _Trial("hexagonal", first, SIXTH_TURN)
        yield _Trial("square", first, 1j)
        turned = steps / first
        # The next row is sought over 30 degrees off this one, and may have gaps in it.
        across = np.abs(_shortest(turned, np.abs(turned.imag) > 0.5 * np.abs(turned)).imag)
        if len(across):
            yield _Trial("rectangular", first, 1j * np.sort(across)[len(across) // 3])
        yield _Trial("hexagonal", first, SIXTH_TURN, subdivision=3)


def _shortest(steps: ComplexArray, allowed: BoolArray) -> ComplexArray:
    """The shortest allowed step of each row that has one, sorted by length."""
    choice = np.where(allowed, np.abs(steps), np.inf).argmin(axis=1)
    found = steps[np.arange(len(steps)), choice][allowed.any(axis=1)]
    return found[np.argsort(np.abs(found), kind="stable")]


def _grow(trial: _Trial, points: ComplexArray, reach: float) -> _Trial:
    """Refit on ever wider circles, so that an error in the pitch never grows to a whole site."""
    anchors = points[:: -(-len(points) // MAX_ANCHORS)]
    radius = 2.5 * abs(trial.first) * max(1.0, abs(trial.shape))
    around = points[None, :] - anchors[:, None]
    support = np.sum((trial.locate(around)[1] < reach) / (1 + np.abs(around / radius) ** 2), axis=1)
    anchor = anchors[support.argmax()]
    trial = replace(trial, origin=anchor)
    distance = np.abs(points - anchor)
    while radius < 4 * distance.max():
        indices, misses = trial.locate(points)
        used = (misses < reach) & (distance < radius)
        trial = _refit(trial, indices[used], points[used])
        radius *= 2
    return trial


def _refit(trial: _Trial, indices: IntArray, points: ComplexArray) -> _Trial:
    """Least-squares origin, pitch and rotation; for a rectangle, the ratio of its sides too."""
    if len(np.unique(indices, axis=0)) < 2:
        return trial
    shape = trial.shape
    if trial.kind == "rectangular" and _spans_plane(indices):
        design = np.column_stack([np.ones(len(points)), indices])
        _, first, second = np.linalg.lstsq(design, points)[0]
        shape = 1j * abs(second / first)
    sites = (indices[:, 0] + indices[:, 1] * shape) / trial.subdivision
    origin, first = np.linalg.lstsq(np.column_stack([np.ones(len(points)), sites]), points)[0]
    return replace(trial, first=complex(first), shape=shape, origin=complex(origin))


def _face_east(trial: _Trial) -> _Trial:
    """The same sites, on the basis whose first vector points nearest to east."""
    turn = np.pi / 3 if trial.kind == "hexagonal" else np.pi / 2
    # The small bias settles a lattice turned by exactly half a step.
    turns = round(float(np.angle(trial.first)) / turn - 1e-6)
    first = trial.first * complex(np.exp(-1j * turns * turn))
    if trial.kind == "rectangular" and turns % 2:
        return replace(trial, first=first * abs(trial.shape), shape=1j / abs(trial.shape))
    return replace(trial, first=first)
