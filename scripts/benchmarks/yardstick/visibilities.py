"""What antennas with unit gains see of the whole sky, and what ideal ones would.

Sources are summed one by one, and the diffuse sky on fixed rings down to the horizon. Both are
smooth in frequency, and the diffuse sky also in time, so they are computed at Chebyshev nodes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, sparse
from scipy.interpolate import BarycentricInterpolator, BSpline

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray
from scripts.benchmarks.yardstick import sky
from scripts.benchmarks.yardstick.antennas import Antennas, plane_waves
from scripts.benchmarks.yardstick.cache import Arrays
from scripts.benchmarks.yardstick.options import Scene

WITHIN = np.array([-1, 1]) / np.sqrt(12)  # the two moments of an integration that give its mean
SPARE_NODES = 8  # beyond one for each radian of phase
TABLE_PHASE = 0.7  # radians by which a dish's rim turns between the points of the beam's table
TABLE_MARGIN = 6  # points beyond the horizon, over which the spline forgets its end
BLOCK = 256  # directions whose products stay in the CPU's cache


def nodes(low: float, high: float, rate: float) -> FloatArray:
    """Chebyshev nodes for functions that turn by up to `rate` radians in a unit."""
    count = int(rate * (high - low) / 2) + SPARE_NODES
    return (low + high) / 2 - (high - low) / 2 * np.cos(np.linspace(0, np.pi, count))


def interpolated(known: FloatArray, values: np.ndarray, wanted: FloatArray) -> np.ndarray:
    """The polynomial through `values`, whose first axis is at the nodes `known`."""
    shares = BarycentricInterpolator(known, np.eye(len(known)))(wanted)
    return np.tensordot(shares.astype(values.real.dtype), values, 1)


@dataclass(frozen=True)
class Table:
    """A square grid of angles from the zenith, for cubic splines of the antennas' patterns."""

    step: float

    @property
    def axis(self) -> FloatArray:
        """Radians east, or north."""
        half = int(np.pi / 2 / self.step) + TABLE_MARGIN
        return self.step * np.arange(-half, half + 1)

    def splines(self, antennas: Antennas, freq: float) -> FloatArray:
        """The coefficients, with real and imaginary parts side by side."""
        east, north = np.meshgrid(self.axis, self.axis, indexing="ij")
        angle = np.hypot(east, north)
        shrink = np.sinc(angle / np.pi)
        directions = np.reshape([east * shrink, north * shrink, np.cos(angle)], (3, -1)).T
        patterns = np.ascontiguousarray(antennas.patterns(directions, freq), np.complex64)
        values = patterns.view(np.float32).reshape(*angle.shape, -1)
        solve = ndimage.spline_filter1d(np.eye(len(angle)), axis=0).astype(np.float32)
        solve[np.abs(solve) < 1e-12] = 0  # products that underflow are slow
        return (solve @ np.tensordot(solve, values, 1)).reshape(angle.size, -1)

    def reader(self, directions: FloatArray) -> Any:
        """The sparse matrix that takes `splines` to their values toward `directions`."""
        size = len(self.axis)
        angle = np.arccos(directions[:, 2].clip(0, 1))
        places = directions[:, :2].T / np.sinc(angle / np.pi) / self.step + size // 2
        east, north = (BSpline.design_matrix(x, np.arange(-2.0, size + 2), 3) for x in places)
        shares = east.data.reshape(-1, 4, 1) * north.data.reshape(-1, 1, 4)
        columns = east.indices.reshape(-1, 4, 1) * size + north.indices.reshape(-1, 1, 4)
        parts = shares.astype(np.float32).ravel(), columns.ravel(), 16 * np.arange(len(angle) + 1)
        return sparse.csr_array(parts, (len(angle), size**2))


def rings(degree: float) -> tuple[FloatArray, FloatArray]:
    """Directions and solid angles that integrate the sky's harmonics up to `degree`."""
    angles, weights = np.polynomial.legendre.leggauss(int(degree / 3) + SPARE_NODES)
    angles = (angles + 1) * np.pi / 4
    counts = (degree * np.sin(angles)).astype(int) + 2 * SPARE_NODES
    around = np.concatenate([2 * np.pi * np.arange(count) / count for count in counts])
    areas = (weights * np.sin(angles) * np.pi**2 / 2 / counts).repeat(counts)
    out, up = np.sin(angles).repeat(counts), np.cos(angles).repeat(counts)
    return np.c_[out * np.cos(around), out * np.sin(around), up], areas


def observe(scene: Scene, antennas: Antennas) -> Arrays:
    """Visibilities in Jy at the nodes `freqs`, (n_nodes, n_times, ...).

    `pairs` are those of `np.triu_indices`, `ideal` the groups' through the ideal beam, and
    `spread` (n_nodes) is that beam's rms width along one axis, as a power spectrum weights it.
    """
    layout, size = scene.layout, antennas.diameter
    low, high = scene.low_mhz * 1e6, scene.high_mhz * 1e6
    wave = 2 * np.pi / SPEED_OF_LIGHT
    reach = np.hypot(*layout.group_vectors.T).max() + size
    freqs = nodes(low, high, wave * (reach + antennas.paths))
    table = Table(TABLE_PHASE / (wave * high * max(size, 4) / 2))
    moments = scene.seconds * np.add.outer(np.arange(scene.times), WITHIN).ravel()

    points = sky.sources(scene, size)
    tracks = sky.turned(points.places, moments).reshape(scene.times, -1, 3)
    flux, index = (np.tile(each, len(WITHIN)) for each in (points.flux / len(WITHIN), points.index))
    sources = [(s[up], table.reader(s[up]), up) for s in tracks for up in [s[:, 2] > 0]]

    directions, areas = rings(wave * high * reach + sky.FINEST)
    hours = nodes(moments[0], moments[-1], sky.FINEST * 2 * np.pi / sky.SIDEREAL_DAY)
    maps = [sky.diffuse(scene, places) for places in sky.turned(directions, -hours)]
    brightness, colour = np.swapaxes(maps, 0, 1).astype(np.float32)
    reader = table.reader(directions)

    first, second = np.triu_indices(layout.n_antennas)
    ends = layout.ant1[layout.group_start[:-1]], layout.ant2[layout.group_start[:-1]]
    off_axis = 1 - (directions @ scene.axes[2]) ** 2

    def seen(toward: FloatArray, values: FloatArray, freq: float) -> tuple[ComplexArray, ...]:
        patterns, fringes = values.view(np.complex64), plane_waves(toward, layout.positions, freq)
        ideal = patterns[:, -1:] * fringes
        groups = ideal.take(ends[0], axis=1) * ideal.conj().take(ends[1], axis=1)
        return antennas.voltages(patterns, fringes, freq), groups

    found = np.zeros((len(freqs), scene.times, len(first) + layout.n_groups), np.complex64)
    spread = np.zeros(len(freqs))
    for k, freq in enumerate(freqs):
        splines, ratio = table.splines(antennas, freq), freq / sky.FREQ
        spectrum = (flux * ratio**index).astype(np.float32)
        for t, (toward, read, up) in enumerate(sources):
            volts, groups = seen(toward, read @ splines, freq)
            matrix = (volts.T * spectrum[up]) @ volts.conj()
            found[k, t] = np.r_[matrix[first, second], spectrum[up] @ groups]

        values = reader @ splines
        weights = brightness * np.exp(colour * np.float32(np.log(ratio))) * areas.astype(np.float32)
        total = np.zeros((len(hours), 2 * found.shape[-1]))
        for start in range(0, len(areas), BLOCK):
            part = slice(start, start + BLOCK)
            volts, groups = seen(directions[part], values[part], freq)
            pairs = volts.take(first, axis=1)
            pairs *= volts.conj().take(second, axis=1)
            total += np.hstack([weights[:, part] @ x.view(np.float32) for x in (pairs, groups)])
        means = interpolated(hours, total, moments).view(complex)
        found[k] += means.reshape(scene.times, len(WITHIN), -1).mean(axis=1)
        power = areas * np.sum(values[:, -2:] ** 2, axis=1) ** 2
        spread[k] = np.sqrt(power @ off_axis / power.sum() / 2)
    pairs, ideal = np.split(found, [len(first)], axis=-1)
    return {"freqs": freqs, "pairs": pairs, "ideal": ideal, "spread": spread}
