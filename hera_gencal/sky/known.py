"""A rough sky: point sources and a map, each with power-law spectra."""

from dataclasses import dataclass

import numpy as np
from astropy import units
from astropy_healpix import HEALPix, healpix_to_xyz, npix_to_nside

from hera_gencal.arrays import FloatArray, IntArray

REFERENCE_FREQ = 150e6


@dataclass(frozen=True, eq=False)
class KnownSky:
    """Sources at the ICRS unit vectors `places` (n, 3), with `flux` (Jy) and spectral `index`.

    `brightness` (Jy/sr) and `map_index` are an ICRS HEALPix map in ring order, or empty. Fluxes
    are at `REFERENCE_FREQ`. `source` says where it came from, and `given` that a user chose it.
    """

    places: FloatArray
    flux: FloatArray
    index: FloatArray
    brightness: FloatArray
    map_index: FloatArray
    source: str
    given: bool = True

    @property
    def nside(self) -> int:
        """The map's resolution, or 0 without one."""
        return int(npix_to_nside(len(self.brightness))) if len(self.brightness) else 0

    def is_up(self, zeniths: FloatArray) -> bool:
        """Whether any flux is above the horizon under one of the ICRS unit vectors `zeniths`."""
        places = self.places[self.flux != 0]
        if self.nside:
            pixels = healpix_to_xyz(np.flatnonzero(self.brightness), self.nside, order="ring")
            places = np.vstack([places, np.column_stack(pixels)])
        return bool((places @ zeniths.T > 0).any())

    def flux_at(self, freq: float) -> FloatArray:
        """The sources' fluxes."""
        return self.flux * (freq / REFERENCE_FREQ) ** self.index

    def neighbours(self, places: FloatArray) -> tuple[IntArray, FloatArray]:
        """The pixels and weights that interpolate the map to the ICRS unit vectors `places`."""
        x, y, z = places.T
        angles = np.array([np.arctan2(y, x) % (2 * np.pi), np.arcsin(z.clip(-1, 1))]) * units.rad
        pixels, weights = HEALPix(self.nside).bilinear_interpolation_weights(*angles)
        return pixels.astype(np.int32), weights.astype(np.float32)

    def brightness_at(self, freq: float) -> FloatArray:
        """The map's pixels."""
        return self.brightness * (freq / REFERENCE_FREQ) ** self.map_index
