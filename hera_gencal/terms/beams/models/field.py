"""The fiducial beam on the whole visible sky, with its phase and both of its components."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.ndimage import map_coordinates, spline_filter

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray
from hera_gencal.geometry.hemisphere import cosines_of
from hera_gencal.terms.beams.models.fiducial import FIELD_REACH, Fiducial, fourier


@dataclass(frozen=True, eq=False)
class Field:
    """Cubic splines of each component, on a square grid of angles out to `FIELD_REACH`."""

    splines: ComplexArray

    def __call__(self, angles: FloatArray) -> ComplexArray:
        """The voltages at `angles` (..., 2), shape (..., n_components)."""
        places = (angles.reshape(-1, 2).T / FIELD_REACH + 1) * (self.splines.shape[-1] - 1) / 2
        parts = [map_coordinates(s, places, mode="mirror", prefilter=False) for s in self.splines]
        return np.stack(parts, axis=-1).reshape(*angles.shape[:-1], -1)


@lru_cache(maxsize=16)
def field_of(fiducial: Fiducial, freq: float) -> Field:
    """The beam at `freq`: as the fiducial holds it, or else the transform of its aperture."""
    if fiducial.field.size:
        place = np.interp(freq, fiducial.field_freqs, np.arange(len(fiducial.field_freqs)))
        shares = np.maximum(1 - np.abs(np.arange(len(fiducial.field_freqs)) - place), 0)
        values = np.tensordot(shares[shares > 0], fiducial.field[shares > 0], 1)
    else:
        values = _transform(fiducial, freq)[None]
    return Field(np.array([spline_filter(part, output=complex, mode="mirror") for part in values]))


def _transform(fiducial: Fiducial, freq: float) -> ComplexArray:
    """The sum of A(x) exp(-2 pi i x.s / wavelength) over the aperture, on a grid of angles."""
    waves = freq / SPEED_OF_LIGHT
    size = 2 * round(3 * FIELD_REACH * fiducial.diameter * waves) + 9  # three points a lobe
    axis = np.linspace(-FIELD_REACH, FIELD_REACH, size)
    cycles = cosines_of(np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)) * waves
    east, north = (fourier(cycles[..., k], fiducial.axis) for k in range(2))
    # Beyond the Nyquist limit of the aperture's grid the sum only repeats the main lobe.
    resolved = np.abs(cycles).max(axis=-1) * (fiducial.axis[1] - fiducial.axis[0]) <= 0.5
    return ((east @ fiducial.at(freq)) * north).sum(axis=-1) * resolved
