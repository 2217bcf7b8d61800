"""Imperfect dishes under a drifting sky, simulated by matvis: data that our code did not make.

Import `simulate_matvis`, or run this file to fill a cache:

    python -m scripts.benchmarks.accuracy.matvis_sky CACHE --seeds 0 1 2 3 4
"""

import argparse
import hashlib
import os
import time as clock
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np
from astropy import units
from astropy.coordinates import AltAz, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from astropy_healpix import HEALPix
from pyuvdata.analytic_beam import UnpolarizedAnalyticBeam
from scipy.special import j1

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray
from hera_gencal.geometry.hera import hera_location
from hera_gencal.geometry.layout import Layout
from hera_gencal.simulate.arrays import hera, hexagon
from hera_gencal.simulate.dishes import TYPICAL_DISHES, TYPICAL_GAINS, DishErrors, draw_dishes
from hera_gencal.simulate.gains import GainErrors, draw_gains
from hera_gencal.simulate.observation import (
    REFERENCE_FREQ,
    Dishes,
    Simulation,
    Stream,
    Truth,
    apply_gains,
    generator,
    night_times,
    observe,
)

SKY_VERSION = 1  # part of the cache key: raise it with any change to the sky or the beams
N_SOURCES = 2000
FAINTEST_JY = 6.0
BRIGHTEST_JY = 1000.0
N_WAVES = 300
MIN_MULTIPOLE, MAX_MULTIPOLE = 10.0, 150.0
DIFFUSE_SLOPE = -2.4  # of the angular power spectrum
DIFFUSE_JY_PER_SR = 14000.0  # an rms of 20 K at 150 MHz
DIFFUSE_INDEX = -0.55
COARSE_NSIDE, FINE_NSIDE = 16, 64
FINE_RADIUS_DEG = 20.0


@dataclass(kw_only=True, eq=False)
class TiltedAiry(UnpolarizedAnalyticBeam):
    """An Airy voltage beam centred on the direction cosines `east` and `north`."""

    diameter: float
    east: float
    north: float

    def _efield_eval(
        self, *, az_grid: FloatArray, za_grid: FloatArray, f_grid: FloatArray
    ) -> ComplexArray:
        sine = np.sin(za_grid)  # pyuvdata's azimuth runs from east to north
        squared = (sine * np.cos(az_grid) - self.east) ** 2
        squared += (sine * np.sin(az_grid) - self.north) ** 2
        x = np.pi * self.diameter / SPEED_OF_LIGHT * f_grid * np.sqrt(squared) + 1e-12
        return np.broadcast_to(np.sqrt(2) * j1(x) / x, (2, self.Nfeeds, *x.shape))


@dataclass(frozen=True, eq=False)
class Sky:
    """Points at ICRS `ra` and `dec` (radians) with `flux` (Jy at 150 MHz) and spectral `index`."""

    ra: FloatArray
    dec: FloatArray
    flux: FloatArray
    index: FloatArray


def simulate_matvis(
    layout: Layout | None = None,
    times: FloatArray | None = None,
    freqs: FloatArray | None = None,
    *,
    snr: float = 100.0,
    errors: DishErrors = TYPICAL_DISHES,
    gains: GainErrors = TYPICAL_GAINS,
    seed: int = 0,
    pol: int = 0,
    cache: Path | str | None = None,
) -> Simulation:
    """By default a hexagon of 61, 8 times over 6 hours, and 16 channels from 149 to 151 MHz.

    The folder `cache` keeps the visibilities without gains or noise, so that another `snr` or
    other `gains` cost nothing.
    """
    layout = hexagon(5) if layout is None else layout
    times = night_times(8) if times is None else np.asarray(times, float)
    freqs = np.linspace(149e6, 151e6, 16) if freqs is None else np.asarray(freqs, float)
    dishes = draw_dishes(layout.n_antennas, errors, seed, pol)
    folder = None if cache is None else Path(cache)
    vis = np.stack([_one_time(layout, dishes, time, freqs, seed, folder) for time in times], axis=1)
    true_gains = draw_gains(layout.n_antennas, times, freqs, gains, seed, pol)
    truth = Truth(true_gains, dishes, apply_gains(layout, true_gains, vis))
    return observe(layout, times, freqs, truth, snr=snr, seed=seed, pol=pol)


def point_sources(seed: int) -> Sky:
    """The bright end of Euclidean source counts, over the whole sphere."""
    rng = generator(seed, Stream.SKY)
    ra, dec = rng.uniform(0, 2 * np.pi, N_SOURCES), np.arcsin(rng.uniform(-1, 1, N_SOURCES))
    flux = np.minimum(FAINTEST_JY * (1 + rng.pareto(1.5, N_SOURCES)), BRIGHTEST_JY)
    return Sky(ra, dec, flux, rng.normal(-0.8, 0.2, N_SOURCES))


def diffuse_emission(seed: int, zenith: FloatArray) -> Sky:
    """A Gaussian field without its monopole, fixed on the sky, in HEALPix pixels.

    Pixels are 0.9 degrees wide within 20 degrees of the unit vector `zenith`, and 3.7 degrees wide
    in the far sidelobes, where to long baselines they look like faint point sources.
    """
    coarse, fine = HEALPix(COARSE_NSIDE, "nested"), HEALPix(FINE_NSIDE, "nested")
    places = np.column_stack(coarse.healpix_to_xyz(np.arange(coarse.npix)))
    near = places @ zenith > np.cos(np.radians(FINE_RADIUS_DEG))
    children = np.arange(fine.npix).reshape(coarse.npix, -1)[near].ravel()
    places = np.vstack([places[~near], np.column_stack(fine.healpix_to_xyz(children))])
    areas = 4 * np.pi / np.repeat([coarse.npix, fine.npix], [np.sum(~near), len(children)])
    rng = generator(seed, Stream.SKY, pol=1)
    multipoles = np.exp(rng.uniform(np.log(MIN_MULTIPOLE), np.log(MAX_MULTIPOLE), N_WAVES))
    waves = rng.standard_normal((3, N_WAVES))
    waves *= multipoles / np.linalg.norm(waves, axis=0)
    heights = multipoles ** (1 + DIFFUSE_SLOPE / 2)
    heights *= DIFFUSE_JY_PER_SR * np.sqrt(2 / np.sum(heights**2))
    flux = areas * (np.cos(places @ waves + rng.uniform(0, 2 * np.pi, N_WAVES)) @ heights)
    ra, dec = np.arctan2(places[:, 1], places[:, 0]) % (2 * np.pi), np.arcsin(places[:, 2])
    return Sky(ra, dec, flux, np.full(len(flux), DIFFUSE_INDEX))


def matvis_visibilities(
    layout: Layout, dishes: Dishes, sky: Sky, time: float, freqs: FloatArray
) -> ComplexArray:
    """Visibilities (n_baselines, n_freqs) of `sky` at `time` (JD), without gains or noise."""
    from matvis import simulate_vis

    beams = [
        TiltedAiry(diameter=dishes.diameter / (1 + width), east=east, north=north)
        for width, (east, north) in zip(
            dishes.width, np.sin(np.radians(dishes.pointing)), strict=True
        )
    ]
    positions = layout.positions + np.pad(dishes.offsets, [(0, 0), (0, 1)])
    vis = np.zeros((layout.n_baselines, len(freqs)), complex)
    # matvis takes the root of each flux, so pixels below the mean need a run of their own.
    for sign in np.unique(np.sign(sky.flux[sky.flux != 0])):
        own = sign * sky.flux > 0
        spectra = (freqs / REFERENCE_FREQ) ** sky.index[own, None]
        with iers.conf.set_temp("auto_download", False):
            matrices = simulate_vis(
                ants=dict(enumerate(positions)),
                fluxes=2 * sign * sky.flux[own, None] * spectra,  # one feed gets half
                ra=sky.ra[own],
                dec=sky.dec[own],
                freqs=freqs,
                times=Time([time], format="jd"),
                beams=beams,
                telescope_loc=hera_location(),
                polarized=True,  # the unpolarized mode loses the sign of the sidelobes
                precision=2,
                coord_method="CoordinateRotationERFA",
            )
        vis += sign * matrices[:, 0, layout.ant1 * layout.n_antennas + layout.ant2, 0, 0].T
    return vis


def _visible_sky(seed: int, time: float) -> Sky:
    """Sources and diffuse emission, less what is well below the horizon."""
    with iers.conf.set_temp("auto_download", False):
        frame = AltAz(obstime=Time(time, format="jd"), location=hera_location())
        overhead = SkyCoord(alt=90 * units.deg, az=0 * units.deg, frame=frame).icrs
    zenith = overhead.cartesian.xyz.value
    parts = astuple(point_sources(seed)), astuple(diffuse_emission(seed, zenith))
    ra, dec, flux, index = np.hstack(parts)
    up = zenith @ [np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)] > -0.01
    return Sky(ra[up], dec[up], flux[up], index[up])


def _one_time(
    layout: Layout, dishes: Dishes, time: float, freqs: FloatArray, seed: int, cache: Path | None
) -> ComplexArray:
    array = layout.positions, layout.ant1, layout.ant2, *astuple(dishes)
    numbers = np.concatenate([[SKY_VERSION, seed, time], freqs, *map(np.ravel, array)])
    key = hashlib.sha256(numbers.tobytes()).hexdigest()[:20]
    path = None if cache is None else cache / f"matvis_{key}.npz"
    if path is not None and path.exists():
        with np.load(path) as stored:
            return stored["vis"]
    sky = _visible_sky(seed, time)
    vis = matvis_visibilities(layout, dishes, sky, time, freqs).astype(np.complex64)
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(partial, vis=vis)
        partial.replace(path)
    return vis


def main() -> None:
    """Fill a cache, and say what each seed cost."""
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("cache", type=Path, help="folder for the noiseless visibilities")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--hera", type=int, metavar="N", help="N dishes of HERA's split core")
    args = parser.parse_args()
    for seed in args.seeds:
        began = clock.process_time()
        simulate_matvis(hera(args.hera) if args.hera else None, seed=seed, cache=args.cache)
        print(f"seed {seed}: {clock.process_time() - began:.1f} CPU seconds", flush=True)


if __name__ == "__main__":
    main()
