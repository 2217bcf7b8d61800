"""How the sky drifts through the dishes' field of view."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray
from hera_gencal.geometry.clock import EARTH_RATE, Clock

# Radius of the field that is mapped, in wavelengths over the dish's diameter: the main lobe and
# the first sidelobe. What lies farther out counts as noise.
FIELD = 2.6
EDGE = 0.15  # the outer share of that radius, over which the field fades to nothing


def dish_axes(boresight: tuple[float, float]) -> FloatArray:
    """Rows: the aperture's two axes and the boresight, in east, north and up.

    `boresight` is azimuth and elevation in degrees. The axes are east and north, tipped with it.
    """
    azimuth, elevation = np.radians(boresight)
    x, y = np.cos(elevation) * np.array([np.sin(azimuth), np.cos(azimuth)])
    z = np.sin(elevation)
    lean = np.array([x, y])
    return np.block([[np.eye(2) - np.outer(lean, lean) / (1 + z), -lean[:, None]], [lean, z]])


def fading(waves: FloatArray, diameter: float) -> FloatArray:
    """1 inside the field, falling to 0 at its rim. `waves` (..., 2) are in cycles per metre."""
    inside = (1 - np.linalg.norm(waves, axis=-1) * diameter / FIELD) / EDGE
    return np.sin(np.pi / 2 * inside.clip(0, 1)) ** 2


class Sight(NamedTuple):
    """The `pixels` in the field at one time, with their unit vectors in two sets of axes."""

    pixels: IntArray
    local: FloatArray
    dish: FloatArray


@dataclass(frozen=True, eq=False)
class Scan:
    """Dishes of one `diameter` with `dish_axes`, at the times of a `clock`."""

    clock: Clock
    axes: FloatArray
    diameter: float

    def centre(self, time: int) -> FloatArray:
        """The boresight's ICRS unit vector."""
        return self.axes[2] @ self.clock.rotation(time)

    @property
    def track(self) -> FloatArray:
        """`centre` at each time."""
        return np.array([self.centre(time) for time in range(len(self.clock.times))])

    def radius(self, freq: float) -> float:
        """The field's radius in radians."""
        return float(np.arcsin(min(FIELD * SPEED_OF_LIGHT / freq / self.diameter, 1)))

    def sight(self, time: int, places: FloatArray, freq: float) -> Sight:
        """Those of the ICRS unit vectors `places` that are up, and in the field at `freq`."""
        local = places @ self.clock.rotation(time).T
        inside = (local @ self.axes[2] > np.cos(self.radius(freq))) & (local[:, 2] > 0)
        return Sight(np.flatnonzero(inside), local[inside], local[inside] @ self.axes.T)

    def fringes(
        self, time: int, local: FloatArray, vectors: FloatArray, freq: float
    ) -> ComplexArray:
        """exp(-2 pi i b.s / wavelength), (n_vectors, n_pixels), as a mean over the time's span."""
        waves = vectors * freq / SPEED_OF_LIGHT
        phases = (-2 * np.pi * waves).astype(np.float32) @ local[:, :2].T.astype(np.float32)
        out = np.empty(phases.shape, np.complex64)
        out.real, out.imag = np.cos(phases), np.sin(phases)
        if seconds := self.clock.seconds[time]:
            pole = [0, np.cos(self.clock.latitude), np.sin(self.clock.latitude)]
            turns = waves @ np.cross(self.axes[2], pole)[:2] * EARTH_RATE * seconds
            out *= np.sinc(turns).astype(np.float32)[:, None]
        return out

    def pixels(self, step: float, freq: float) -> FloatArray:
        """ICRS unit vectors `step` radians apart, over all that the field at `freq` sweeps."""
        rings = []
        for k, dec in enumerate(np.arange(step / 2 - np.pi / 2, np.pi / 2, step * np.sqrt(3) / 2)):
            count = max(round(2 * np.pi * np.cos(dec) / step), 1)
            around = np.cos(dec) * np.exp(2j * np.pi * (np.arange(count) + k / 2) / count)
            rings.append(np.column_stack([around.real, around.imag, np.full(count, np.sin(dec))]))
        track, least = self.track, np.cos(self.radius(freq))
        return np.vstack([ring[(ring @ track.T).max(axis=1) > least] for ring in rings])
