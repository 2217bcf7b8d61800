"""The fiducial beam: the aperture that every antenna would have if none had errors."""

import dataclasses
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline

from hera_gencal.arrays import ComplexArray, FloatArray

GRID_SIZE = 41
FIELD_REACH = np.radians(100.0)  # the horizon, and room for a dish's errors
TAPER_PER_RADIUS = 0.125  # the paper's 0.05 L over 0.4 L


@dataclass(frozen=True, eq=False)
class Fiducial:
    """A real aperture illumination, tabulated on a square grid at one or more frequencies.

    `aperture` has shape (n_freqs, n, n), axes (frequency, east, north), on the points
    `linspace(-half_width, half_width, n)` in metres. `freqs` are in Hz, ascending, and `source`
    says where it came from. A simulated or measured beam also keeps its `field` at `field_freqs`:
    (frequency, component, east, north) on a grid of angles out to `FIELD_REACH`.
    """

    diameter: float
    half_width: float
    freqs: FloatArray
    aperture: FloatArray
    source: str
    field_freqs: FloatArray = dataclasses.field(default_factory=lambda: np.zeros(0))
    field: ComplexArray = dataclasses.field(default_factory=lambda: np.zeros(0, np.complex64))

    @property
    def axis(self) -> FloatArray:
        """Grid coordinates along either axis, in metres."""
        return np.linspace(-self.half_width, self.half_width, self.aperture.shape[-1])

    def at(self, freq: float) -> FloatArray:
        """The aperture interpolated to `freq`, shape (n, n), summing to 1."""
        place = np.interp(freq, self.freqs, np.arange(len(self.freqs)))
        below = int(place)
        above = min(below + 1, len(self.freqs) - 1)
        mixed = (below + 1 - place) * self.aperture[below] + (place - below) * self.aperture[above]
        return mixed / mixed.sum()

    def nearest(self, freq: float) -> float:
        """The tabulated frequency nearest to `freq`."""
        return float(self.freqs[np.abs(self.freqs - freq).argmin()])

    def beam(self, freq: float, east: FloatArray, north: FloatArray) -> ComplexArray:
        """The voltage beam on the grids `east` x `north`, shapes (..., n), in cycles per metre."""
        along_east, along_north = _separable(self, self.nearest(freq))
        return along_east(east) @ along_north(north).mT


@lru_cache(maxsize=32)
def _separable(fiducial: Fiducial, freq: float) -> tuple[CubicSpline, CubicSpline]:
    """The beam as a sum of a few products of an east and a north factor, each as a spline."""
    left, sizes, right = np.linalg.svd(fiducial.at(freq))
    rank = int((sizes > 1e-3 * sizes[0]).sum())
    waves = np.linspace(-16, 16, 1025) / fiducial.diameter
    transform = fourier(waves, fiducial.axis)
    east, north = transform @ (left * sizes)[:, :rank], transform @ right[:rank].T
    return CubicSpline(waves, east), CubicSpline(waves, north)


def fourier(waves: FloatArray, places: FloatArray) -> ComplexArray:
    """exp(-2 pi i q x) for `waves` q in cycles per metre and, as last axis, evenly spaced x."""
    out = np.empty((*waves.shape, len(places)), complex)
    out[..., 0] = np.exp(-2j * np.pi * waves * places[0])
    out[..., 1:] = np.exp(-2j * np.pi * waves * (places[1] - places[0]))[..., None]
    return np.cumprod(out, axis=-1, out=out)


def disc_profile(distance: FloatArray, radius: float) -> FloatArray:
    """The paper's tapered disc, 1 - 1 / (1 + exp(-2 (r - r0) / dr)), with dr = r0 / 8."""
    return 0.5 * (1 - np.tanh((distance - radius) / (TAPER_PER_RADIUS * radius)))


def tapered_disc(diameter: float) -> Fiducial:
    """The default fiducial beam of a dish of `diameter` metres."""
    half_width = 0.75 * diameter
    axis = np.linspace(-half_width, half_width, GRID_SIZE)
    aperture = disc_profile(np.hypot(axis[:, None], axis[None, :]), diameter / 2)
    return Fiducial(diameter, half_width, np.zeros(1), aperture[None], "tapered disc")
