"""Dishes that no default knows: a mean aperture drawn for each seed, and each dish's errors."""

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray
from scripts.benchmarks.yardstick.antennas import far_field
from scripts.benchmarks.yardstick.options import Scene, Stream, complex_normal, log_uniform

RADIUS, RIM, PIXEL = 7.0, 0.25, 0.5  # metres; the pixels are under half of any wavelength
POINTING_DEG, OFFSET_M, WIDTH, OVAL = 0.5, 0.03, 0.02, 0.01  # rms along each axis
MODES = (0.01, 0.04)  # the range of the random modes' rms, in log amplitude and in radians
MODE_LENGTHS = (3.0, 28.0)  # metres
FOCUS = 4.5  # metres; a bounce between the dish and the feed goes there and back
SPILL, SPILL_SCATTER, N_SPILL = 0.015, 0.1, 6  # the feed's own view of the sky: far sidelobes
# Between neighbours; its shares in the beam, its slope and its curvature; and between dishes.
SCATTERED, SCATTERED_SHARES, SCATTERED_SCATTER = 0.004, (0.25, 0.6, 0.15), 0.1
LOBE_WIDTH = 0.05  # the rms direction cosine under the square of the power beam, at `FREQ`
MOVED_DISH = 5
FREQ = 150e6  # at which sizes are given


class Dishes:
    """Each beam is 1 in size at its own peak, and real toward the boresight.

    The ideal beam is their mean.
    """

    diameter, paths = 2 * RADIUS, 0.0

    def __init__(self, scene: Scene, feed: int) -> None:
        n, self.axes = scene.layout.n_antennas, scene.axes
        axis = np.arange(-RADIUS - 1, RADIUS + 1 + PIXEL / 2, PIXEL)
        plane = np.reshape(np.meshgrid(axis, axis), (2, -1)).T
        plane = plane[np.hypot(*plane.T) <= RADIUS + 1]

        rng = scene.generator(Stream.DISHES)
        tilts = np.radians(POINTING_DEG) * rng.standard_normal((n, 2))
        tilts[MOVED_DISH, 0] += np.radians(scene.moved)
        offsets = OFFSET_M * rng.standard_normal((n, 1, 2))
        wider, plus, cross = rng.standard_normal((3, n)) * [[WIDTH], [OVAL], [OVAL]]
        stretch = np.transpose([[1 + wider + plus, cross], [cross, 1 + wider - plus]])
        own = (plane - offsets) @ stretch
        size = log_uniform(rng, MODES)

        rng = scene.generator(Stream.MEAN_BEAM)
        along, across = np.moveaxis(own[..., :: 1 - 2 * feed], -1, 0) / RADIUS
        self.squares, oval = along**2 + across**2, along**2 - across**2
        self.taper = rng.uniform(0.9, 1.7) * (self.squares + rng.uniform(0.1, 0.3) * oval)
        self.taper_index = rng.uniform(0.3, 1.0)
        self.bounce = rng.uniform(0.05, 0.12) * np.exp(2j * np.pi * rng.uniform())
        path = rng.uniform(-0.2, 0.2) * self.squares + rng.uniform(-0.06, 0.06) * oval
        path += 0.02 * _random_field(rng, own.reshape(-1, 2), 1).reshape(n, -1)
        rim = (1 - np.tanh((np.sqrt(self.squares) - 1) * RADIUS / RIM)) / 2
        shadow = 1 - 0.8 * np.exp(-self.squares * (RADIUS / rng.uniform(0.7, 1.1)) ** 2)
        spots = rng.uniform([-1, -1, FOCUS - 2], [1, 1, FOCUS], (N_SPILL, 3))
        spill = SPILL * complex_normal(rng, N_SPILL) / np.sqrt(N_SPILL)

        rng = scene.generator(Stream.MODES, feed)
        self.sizes = rim * shadow * np.exp(size * _random_field(rng, plane, n))
        ripples = size * _random_field(rng, plane, n) * SPEED_OF_LIGHT / (2 * np.pi * FREQ)
        self.path = path + ripples + tilts @ plane.T
        self.spill = spill * (1 + SPILL_SCATTER * complex_normal(rng, n, N_SPILL))
        self.places = np.r_[np.pad(plane, [(0, 0), (0, 1)]), spots] @ self.axes

        band = np.linspace(scene.low_mhz, scene.high_mhz, 7) * 1e6
        self.peaks = np.mean([self._peaks(tilts, freq) for freq in band], axis=0)
        self.pointing = np.degrees(self.peaks - self.peaks.mean(axis=0))

    def patterns(self, directions: FloatArray, freq: float) -> ComplexArray:
        """Each dish's beam, and their mean."""
        marks = self._beams(self._directions(np.r_[self.peaks, [[0, 0]]]), freq)
        scales = np.abs(marks.diagonal()) * np.exp(1j * np.angle(marks[-1]))
        beams = self._beams(directions, freq) / scales
        return np.column_stack([beams, beams.mean(axis=1)])

    def voltages(self, patterns: ComplexArray, fringes: ComplexArray, freq: float) -> ComplexArray:
        """Each dish sees the sky through its own beam alone."""
        return patterns[:, :-1] * fringes

    def _beams(self, directions: FloatArray, freq: float) -> ComplexArray:
        wave = 2j * np.pi * freq / SPEED_OF_LIGHT
        lit = self.sizes * np.exp(wave * self.path - self.taper * (freq / FREQ) ** self.taper_index)
        lit *= 1 + self.bounce * np.exp(2 * FOCUS * wave - 3 * self.squares)
        spill = self.spill * np.exp(-FOCUS * wave) * FREQ / freq
        currents = np.c_[lit / np.abs(lit).sum(axis=1).mean(), spill].T
        obliquity = (1 + directions @ self.axes[2]).astype(np.float32) / 2
        return obliquity[:, None] * far_field(directions, self.places, currents, freq)

    def _directions(self, offsets: FloatArray) -> FloatArray:
        return np.c_[offsets, np.sqrt(1 - np.sum(offsets**2, axis=1))] @ self.axes

    def _peaks(self, near: FloatArray, freq: float) -> FloatArray:
        """Where each beam is largest: one Newton step, since the random modes move it little."""
        step = np.radians(0.5)
        east, north = np.mgrid[-1:2, -1:2].reshape(2, -1)
        around = (near[:, None] + step * np.c_[east, north]).reshape(-1, 2)
        beams = self._beams(self._directions(around), freq).reshape(len(near), 9, -1)
        terms = np.c_[np.ones(9), east, north, east**2 / 2, east * north, north**2 / 2]
        fit = np.linalg.lstsq(terms, np.log(np.abs(np.einsum("iki->ki", beams))))[0].T
        return near - step * np.linalg.solve(fit[:, [[3, 4], [4, 5]]], fit[:, 1:3, None])[..., 0]


class ScatteringDishes(Dishes):
    """Dishes that also hear each neighbour, mostly through other patterns than its own beam.

    The patterns are the ideal beam times 1, u and u^2 - 1, where u runs toward the neighbour in
    widths of the beam. Their shares of the power are those that NEC-2 gives in a dish's main lobe.
    """

    def __init__(self, scene: Scene, feed: int) -> None:
        super().__init__(scene, feed)
        rng, places = scene.generator(Stream.COUPLING, feed), scene.layout.positions[:, :2]
        gaps = places[:, None] - places
        self.lengths = np.linalg.norm(gaps, axis=2)
        self.paths, apart = self.lengths.max(), np.where(self.lengths > 0, self.lengths, np.inf)
        x, y = np.moveaxis(gaps, -1, 0) / apart
        own, slope, curve = np.sqrt(SCATTERED_SHARES) * np.exp(2j * np.pi * rng.uniform(size=3))
        curve /= np.sqrt(2)
        parts = [
            own - curve + 0 * x,
            slope * x,
            slope * y,
            curve * x**2,
            2 * curve * x * y,
            curve * y**2,
        ]
        matches = 1 + SCATTERED_SCATTER * complex_normal(rng, len(places))
        self.parts = (
            np.array(parts) * SCATTERED * apart.min() / apart * matches * (1 - 0.3 * (x**2 - y**2))
        )

    def patterns(self, directions: FloatArray, freq: float) -> ComplexArray:
        """Each dish's beam, then the ideal one times 1, x, y, x^2, x y and y^2, then itself."""
        beams, (x, y, _) = super().patterns(directions, freq), (directions @ self.axes.T).T
        x, y = np.array([x, y]) / np.sqrt(1 + (x**2 + y**2) / 0.3**2) / (LOBE_WIDTH * FREQ / freq)
        factors = np.column_stack([x**0, x, y, x**2, x * y, y**2, x**0])
        return np.column_stack([beams[:, :-1], beams[:, -1:] * factors])

    def voltages(self, patterns: ComplexArray, fringes: ComplexArray, freq: float) -> ComplexArray:
        """Its own beam, and each neighbour's patterns after the light's path and a bounce."""
        n, wave = fringes.shape[1], 2j * np.pi * freq / SPEED_OF_LIGHT
        mixing = self.parts * np.exp(wave * self.lengths) * (1 + 0.4 * np.exp(2 * FOCUS * wave))
        heard = (patterns[:, n:-1, None] * fringes[:, None]).reshape(len(fringes), -1)
        return patterns[:, :n] * fringes + heard @ mixing.mT.reshape(-1, n).astype(np.complex64)


def _random_field(rng: np.random.Generator, plane: FloatArray, count: int) -> FloatArray:
    """`count` smooth fields of unit rms on the aperture, with equal power in each octave."""
    n_waves = 24
    lengths = log_uniform(rng, MODE_LENGTHS, count, n_waves, 1)
    angles, phases = rng.uniform(0, 2 * np.pi, (2, count, n_waves, 1))
    along = np.cos(angles) * plane[:, 0] + np.sin(angles) * plane[:, 1]
    return np.cos(2 * np.pi * along / lengths + phases).sum(axis=1) * np.sqrt(2 / n_waves)
