"""Antennas of wire, whose coupling comes from Maxwell's equations and has no form of ours.

They are built alike, and the ideal beam is that of one alone, which is 1 at the zenith.
"""

from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray
from hera_gencal.simulate.arrays import HERA_PITCH
from scripts.benchmarks.yardstick import nec
from scripts.benchmarks.yardstick.cache import cached_arrays
from scripts.benchmarks.yardstick.options import Scene
from scripts.benchmarks.yardstick.visibilities import interpolated

ZENITH = np.array([[0.0, 0.0, 1.0]])
# The length and height, in metres, of the driven wire, the reflector and the two directors.
YAGI, YAGI_SEGMENTS = ((0.82, 0.0), (0.98, -0.36), (0.70, 0.25), (0.66, 0.62)), 5
RADIUS, FOCUS, MESH = 7.0, 4.5, 0.42  # metres; the mesh is a quarter of the least wavelength
VERTEX = -2.5  # metres, so that the phase centre lies among the wires
N_SOLVED = 9  # frequencies at which dishes are solved
# The pairs of dishes that are solved: distance in pitches, and degrees north of east.
NEAR = ((1, 0), (1, 60), (3**0.5, 30), (3**0.5, 90), (2, 0), (2, 60))
PAIRS = (*NEAR, *((4, angle) for angle in range(0, 91, 15)))


def _solved(
    cache: Path, wires: FloatArray, ports: list[int], freq: float, twin: bool = False
) -> ComplexArray:
    key = wires.round(5).tobytes(), ports, round(freq), twin, nec.LOAD
    found = cached_arrays(
        cache / "nec", "currents", key, lambda: {"currents": nec.currents(wires, ports, freq, twin)}
    )
    return found["currents"]


class _Alike:
    def __init__(self, scene: Scene, cache: Path) -> None:
        self.layout, self.cache = scene.layout, cache
        self.paths = float(np.hypot(*self.layout.group_vectors.T).max())
        self.pointing = np.full((self.layout.n_antennas, 2), np.nan)


class Yagis(_Alike):
    """Four-wire Yagis that point up. The whole array is solved at once, at every frequency."""

    diameter = 2.0

    def __init__(self, scene: Scene, cache: Path) -> None:
        super().__init__(scene, cache)
        self.wires = np.vstack([nec.rod(size, YAGI_SEGMENTS, 0, up, 0.01) for size, up in YAGI])
        self.embedded = lru_cache(maxsize=1)(self._embedded)

    def patterns(self, directions: FloatArray, freq: float) -> ComplexArray:
        """The field of each segment, and of a Yagi alone."""
        alone = _solved(self.cache, self.wires, [YAGI_SEGMENTS // 2], freq)
        flows = np.r_[np.eye(len(self.wires)), alone]
        scale = nec.co_polar(ZENITH, self.wires, alone, freq)
        return nec.co_polar(directions, self.wires, flows, freq) / scale

    def voltages(self, patterns: ComplexArray, fringes: ComplexArray, freq: float) -> ComplexArray:
        """Each port hears every segment of the array."""
        fields = fringes[:, :, None] * patterns[:, None, :-1]
        return fields.reshape(len(fields), -1) @ self.embedded(freq)

    def _embedded(self, freq: float) -> ComplexArray:
        wires = np.vstack([nec.moved(self.wires, place) for place in self.layout.positions])
        ports = list(range(YAGI_SEGMENTS // 2, len(wires), len(self.wires)))
        return _solved(self.cache, wires, ports, freq).T.astype(np.complex64)


class WireDishes(_Alike):
    """Dishes of parallel wires, with a dipole under a backplane, solved in `PAIRS`.

    A neighbour carries the currents of the solved pair that is most alike in direction and
    nearness, mirrored as needed, and scaled as a spherical wave to its distance.
    Nothing scatters twice.
    """

    diameter = 2 * RADIUS

    def __init__(self, scene: Scene, cache: Path) -> None:
        super().__init__(scene, cache)
        self.wires, layout = _dish(), self.layout
        middle, half = (scene.high_mhz + scene.low_mhz) / 2, (scene.high_mhz - scene.low_mhz) / 2
        self.freqs = 1e6 * (middle + half * np.polynomial.chebyshev.chebpts1(N_SOLVED))
        angles = np.radians([angle for _, angle in PAIRS])
        distances = HERA_PITCH * np.array([distance for distance, _ in PAIRS])
        gaps = distances[:, None] * np.c_[np.cos(angles), np.sin(angles), 0 * angles]

        # Currents are interpolated without the phase of their way from the driven dipole.
        centres = (self.wires[:, :3] + self.wires[:, 3:6]) / 2
        self.ways = np.linalg.norm(np.r_[gaps, [[0, 0, 0]]][:, None] + centres - centres[1], axis=2)
        flows = [[*(self._pair(gap, f) for gap in gaps), self._alone(f)] for f in self.freqs]
        self.flows = flows / _travelled(np.multiply.outer(self.freqs, self.ways))

        # Each separation, from a dish to its neighbour, with one pair of dishes that has it.
        steps = (layout.positions - layout.positions[:, None])[..., :2].reshape(-1, 2)
        found = np.unique(steps.round(3), axis=0, return_index=True, return_inverse=True)
        steps, self.ends = steps[found[1]], np.divmod(found[1], layout.n_antennas)
        has = found[2].reshape(layout.n_antennas, -1) == np.arange(len(steps))[:, None, None]
        self.has, lengths = has.any(axis=2).astype(np.complex64), np.hypot(*steps.T)
        unlike = np.abs(np.arctan2(*np.abs(steps.T[::-1]))[:, None] - angles)
        unlike += HERA_PITCH * np.abs(1 / lengths.clip(1)[:, None] - 1 / distances)
        pair = np.argmin(unlike, axis=1)
        mirrors = (steps < -1e-3) @ [2, 1]
        self.column = np.where(lengths > 0, mirrors * len(PAIRS) + pair, -1)
        self.further = np.where(lengths > 0, lengths - distances[pair], 0)
        self.weaker = 1 / (1 + self.further / distances[pair])

    def patterns(self, directions: FloatArray, freq: float) -> ComplexArray:
        """What the neighbour of each pair scatters, in four mirror images, and a dish alone."""
        flows = interpolated(self.freqs, self.flows, np.array([freq]))[0]
        flows = flows * _travelled(freq * self.ways)
        flows = flows / nec.co_polar(ZENITH, self.wires, flows[-1:], freq)
        images = [flows[:-1, _mirrored(self.wires, x, y)] for x in (1, -1) for y in (1, -1)]
        return nec.co_polar(directions, self.wires, np.vstack([*images, flows[-1:]]), freq)

    def voltages(self, patterns: ComplexArray, fringes: ComplexArray, freq: float) -> ComplexArray:
        """A dish's own beam, and what each of its neighbours scatters."""
        parts = patterns.take(self.column, axis=1) * fringes.conj().take(self.ends[0], axis=1)
        parts *= fringes.take(self.ends[1], axis=1)
        scales = (self.weaker * _travelled(freq * self.further)).astype(np.complex64)
        return fringes * (parts @ (scales[:, None] * self.has))

    def _alone(self, freq: float) -> ComplexArray:
        return _solved(self.cache, self.wires, [1], freq)[0]

    def _pair(self, gap: FloatArray, freq: float) -> ComplexArray:
        """The currents on a neighbour `gap` away. As the twin, its wires run west."""
        both = _solved(self.cache, nec.moved(self.wires, -gap / 2), [1], freq, twin=True)[0]
        return -both[len(self.wires) :][_mirrored(self.wires, -1, -1)]


def _dish() -> FloatArray:
    """Segments that all run east. The second is the port."""
    feed = VERTEX + FOCUS
    parts = [nec.rod(0.82, 3, 0, feed, 0.02)]
    parts += [nec.rod(1.5, 5, north, feed + 0.42, 0.02) for north in np.linspace(-0.6, 0.6, 5)]
    for north in MESH * np.arange(-(RADIUS // MESH), RADIUS // MESH + 1):
        half = np.sqrt(RADIUS**2 - north**2)
        east = np.linspace(-half, half, round(2 * half / MESH) + 1)
        points = np.c_[east, north + 0 * east, VERTEX + (east**2 + north**2) / (4 * FOCUS)]
        parts.append(nec.segments(points, MESH / (2 * np.pi)))  # as much surface as a sheet's side
    return np.vstack(parts)


def _mirrored(wires: FloatArray, east: int, north: int) -> np.ndarray:
    """For each segment, the one at its mirror image when east and north take these signs."""
    centres = (wires[:, :3] + wires[:, 3:6]) / 2
    return KDTree(centres).query(centres * [east, north, 1])[1]


def _travelled(hertz_metres: FloatArray) -> ComplexArray:
    return np.exp(2j * np.pi * hertz_metres / SPEED_OF_LIGHT)
