"""The true sky, and the rough one that an observer might know."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import Latitude, Longitude
from astropy_healpix import HEALPix
from pyradiosky import SkyModel
from pyradiosky.data import DATA_PATH

from hera_gencal.arrays import SPEED_OF_LIGHT, FloatArray
from hera_gencal.simulate.observation import REFERENCE_FREQ, Stream, generator
from hera_gencal.sky.bright_sources import BRIGHT_SOURCES

N_SOURCES = 6000
FAINTEST_JY, BRIGHTEST_JY = 3.0, 100.0  # Euclidean counts; brighter ones are the real ones
KNOWN_JY, FLUX_ERROR, MAP_ERROR = 10.0, 0.15, 0.10  # what the observer's sky holds, and how well
N_WAVES, MULTIPOLES, SLOPE = 400, (15.0, 150.0), -2.4  # the scales that the coarse map lacks
RIPPLE = 0.08  # their rms, as a fraction of the local brightness
# Pixels alias the sky's mean onto baselines of this many wavelengths. The diffuse sky itself
# reaches 32: 24 for its smallest scale, and 8 for the dish.
ALIAS = 56.0
RESOLVED = (34.0, 44.0)  # so it fades out between these lengths, where little but the alias is left
RIM, N_RINGS = (0.85, 0.97), 15  # enough rings for the fringes of the longest of these
JY_PER_KELVIN_SR = 2 * 1380.649 * (REFERENCE_FREQ / SPEED_OF_LIGHT) ** 2


@dataclass(frozen=True, eq=False)
class Points:
    """Unit vectors `places` (n, 3) in ICRS, with `flux` (Jy at 150 MHz) and spectral `index`."""

    places: FloatArray
    flux: FloatArray
    index: FloatArray

    @property
    def angles(self) -> tuple[FloatArray, FloatArray]:
        """Right ascension and declination, in radians."""
        x, y, z = self.places.T
        return np.arctan2(y, x) % (2 * np.pi), np.arcsin(z)


def sources(seed: int) -> Points:
    """Random sources, and the real bright ones at fluxes that differ from the listed."""
    rng = generator(seed, Stream.SKY)
    ra, dec, flux, index = np.transpose(list(BRIGHT_SOURCES.values()))
    ra = np.r_[np.radians(ra), rng.uniform(0, 2 * np.pi, N_SOURCES)]
    dec = np.r_[np.radians(dec), np.arcsin(rng.uniform(-1, 1, N_SOURCES))]
    shares = rng.uniform((FAINTEST_JY / BRIGHTEST_JY) ** 1.5, 1, N_SOURCES)
    flux = np.r_[flux * rng.lognormal(0, FLUX_ERROR, len(flux)), FAINTEST_JY * shares ** (-2 / 3)]
    places = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    return Points(places, flux, np.r_[index, rng.normal(-0.8, 0.2, N_SOURCES)])


def diffuse(seed: int, zenith: FloatArray) -> Points:
    """The Global Sky Model with errors and smaller scales, above the unit vector `zenith`."""
    directions, areas = _pixels()
    east = np.cross([0, 0, 1], zenith) / np.hypot(*zenith[:2])
    places = directions @ np.array([east, np.cross(zenith, east), zenith])

    rng, gsm = generator(seed, Stream.SKY, pol=1), coarse_map()
    logs = np.zeros((2, gsm.Ncomponents))
    logs[:, gsm.hpx_inds] = np.log(gsm.stokes[0, -2:].to_value("K"))
    logs += rng.normal(0, MAP_ERROR, gsm.Ncomponents)
    grid, angles = HEALPix(gsm.nside, gsm.hpx_order), Points(places, areas, areas).angles
    low, high = (grid.interpolate_bilinear_lonlat(*(angles * units.rad), row) for row in logs)
    index = 2 + (high - low) / np.diff(np.log(gsm.freq_array[-2:].value))

    multipoles = np.exp(rng.uniform(np.log(MULTIPOLES[0]), np.log(MULTIPOLES[1]), N_WAVES))
    waves = rng.standard_normal((3, N_WAVES))
    waves *= multipoles / np.linalg.norm(waves, axis=0)
    heights = multipoles ** (1 + SLOPE / 2)
    heights *= RIPPLE * np.sqrt(2 / np.sum(heights**2))
    ripple = np.cos(places @ waves + rng.uniform(0, 2 * np.pi, N_WAVES)) @ heights
    return Points(places, np.exp(high + ripple) * areas * JY_PER_KELVIN_SR, index)


@cache
def _pixels() -> tuple[FloatArray, FloatArray]:
    """Directions (east, north, up) and solid angles that sum the visible sky in few terms.

    A hexagonal grid in the direction cosines hands over, across `RIM`, to rings near the horizon.
    """
    rows, columns = np.mgrid[-ALIAS:ALIAS, -2 * ALIAS : 2 * ALIAS].reshape(2, -1)
    grid = ((2 * columns + rows) / np.sqrt(3) + 1j * rows) / ALIAS
    grid = grid[np.abs(grid) < RIM[1]]
    nodes, weights = np.polynomial.legendre.leggauss(N_RINGS)
    top, n_around = np.sqrt(1 - RIM[0] ** 2), round(2 * np.pi * (RESOLVED[1] + 2))
    around = np.exp(2j * np.pi * np.arange(n_around) / n_around)
    rings = np.outer(np.sqrt(1 - (top * (nodes + 1) / 2) ** 2), around).ravel()
    plane = np.r_[grid, rings]
    up, outer = np.sqrt(1 - np.abs(plane) ** 2), np.sin(np.interp(abs(plane), RIM, [0, np.pi / 2]))
    areas = np.r_[
        (1 - outer[: len(grid)] ** 2) * 2 / np.sqrt(3) / ALIAS**2 / up[: len(grid)],
        outer[len(grid) :] ** 2 * np.repeat(weights, n_around) * top * np.pi / n_around,
    ]
    return np.column_stack([plane.real, plane.imag, up]), areas


@cache
def coarse_map() -> Any:
    """The Global Sky Model that pyradiosky installs. Its last frequency is 150 MHz."""
    return SkyModel.from_file(str(Path(DATA_PATH) / "gsm_icrs.skyh5"))


def catalogue(ra: FloatArray, dec: FloatArray, flux: FloatArray, index: FloatArray) -> Any:
    """A `SkyModel` of sources at these ICRS angles (radians), with `flux` in Jy at 150 MHz."""
    return SkyModel(
        name=[f"source{k}" for k in range(len(flux))],
        ra=Longitude(ra, "rad"),
        dec=Latitude(dec, "rad"),
        frame="icrs",
        stokes=np.outer([1, 0, 0, 0], flux)[:, None] * units.Jy,
        spectral_type="spectral_index",
        reference_frequency=np.full(len(flux), REFERENCE_FREQ) * units.Hz,
        spectral_index=index,
    )


def known_sky(seed: int, turn_hours: float = 0.0) -> list[Any]:
    """A catalogue and a map, as `SkyModel`s. `turn_hours` moves both in right ascension."""
    true, gsm = sources(seed), coarse_map().copy()
    kept, turn = true.flux > KNOWN_JY, turn_hours * np.pi / 12
    flux = true.flux[kept] * generator(seed, Stream.SKY, 2).lognormal(0, FLUX_ERROR, sum(kept))
    ra, dec = true.angles
    listed = catalogue(ra[kept] + turn, dec[kept], flux, np.full(len(flux), -0.8))
    grid = HEALPix(gsm.nside, gsm.hpx_order)
    lon, lat = grid.healpix_to_lonlat(gsm.hpx_inds)
    source = grid.lonlat_to_healpix(lon - turn * units.rad, lat)
    gsm.stokes = gsm.stokes[..., np.argsort(gsm.hpx_inds)[source]]
    return [listed, gsm]
