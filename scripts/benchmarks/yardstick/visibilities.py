"""What uncoupled dishes with unit gains see, from matvis, kept in a cache."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy import units
from astropy.coordinates import AltAz, SkyCoord
from astropy.time import Time
from scipy.linalg import expm

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray
from hera_gencal.geometry.hera import hera_location
from hera_gencal.geometry.layout import Layout
from hera_gencal.io.guard import offline
from hera_gencal.simulate.dishes import DishErrors, draw_dishes
from hera_gencal.simulate.observation import REFERENCE_FREQ, Stream, generator
from scripts.benchmarks.yardstick import sky
from scripts.benchmarks.yardstick.beam import DishBeam

VERSION = 1  # part of the cache key: raise it with any change to the sky or the beams
ELLIPTICITY = 0.5  # the rms of each elliptical part of the width, over that of the round part


@dataclass(frozen=True, eq=False)
class Array:
    """Dishes on a `layout`. `errors` is (n, 7): pointing (degrees), offset (metres), and the
    width's round, east-west and diagonal parts."""

    layout: Layout
    errors: FloatArray

    @staticmethod
    def draw(layout: Layout, sizes: DishErrors, seed: int) -> "Array":
        """Random errors of these `sizes`."""
        dishes = draw_dishes(layout.n_antennas, sizes, seed)
        oval = generator(seed, Stream.BEAMS, 2).standard_normal((layout.n_antennas, 2))
        parts = dishes.pointing, dishes.offsets, dishes.width, ELLIPTICITY * sizes.width_frac * oval
        return Array(layout, np.column_stack(parts))


def sky_matrices(
    array: Array, times: FloatArray, freqs: FloatArray, seed: int, cache: Path | None
) -> ComplexArray:
    """Visibilities in Jy, (n_times, n_freqs, n, n). Row `2 * antenna + feed` is one input."""
    numbers = np.array([VERSION, seed]), times, freqs, array.layout.positions, array.errors
    key = hashlib.sha256(np.concatenate(numbers, axis=None).tobytes()).hexdigest()[:20]
    path = None if cache is None else cache / f"sky_{key}.npy"
    if path is not None and path.exists():
        return np.load(path)
    with offline():
        matrices = np.array([_one_time(array, time, freqs, seed) for time in times])
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(partial := path.with_suffix(f".{os.getpid()}.npy"), matrices)
        partial.replace(path)
    return matrices


def _one_time(array: Array, jd: float, freqs: FloatArray, seed: int) -> ComplexArray:
    time = Time([jd], format="jd")
    frame = AltAz(obstime=time[0], location=hera_location())
    zenith = SkyCoord(alt=90 * units.deg, az=0 * units.deg, frame=frame).icrs.cartesian.xyz.value
    inputs = array.layout.positions.repeat(2, axis=0)
    lengths = np.linalg.norm(inputs[:, None] - inputs, axis=-1) * freqs.max() / SPEED_OF_LIGHT
    fade = np.interp(lengths, sky.RESOLVED, [1, 0]).astype(np.float32)
    diffuse = _matvis(array, sky.diffuse(seed, zenith), zenith, time, freqs)
    return fade * diffuse + _matvis(array, sky.sources(seed), zenith, time, freqs)


def _matvis(
    array: Array, points: sky.Points, zenith: FloatArray, time: Time, freqs: FloatArray
) -> ComplexArray:
    from matvis.cpu import simulate

    up, n = points.places @ zenith > -0.01, array.layout.n_antennas
    points = sky.Points(points.places[up], points.flux[up], points.index[up])
    places = SkyCoord(*points.angles, unit="rad")
    beams = [
        DishBeam(
            pointing=row[:2].copy(),
            stretch=expm(-np.array([[row[4] + row[5], row[6]], [row[6], row[4] - row[5]]])),
        )
        for row in array.errors
    ]
    out = np.empty((len(freqs), 2 * n, 2 * n), np.complex64)
    for k, freq in enumerate(freqs):
        vis = simulate(
            antpos=array.layout.positions + np.pad(array.errors[:, 2:4], [(0, 0), (0, 1)]),
            freq=freq,
            times=time,
            skycoords=places,
            telescope_loc=hera_location(),
            I_sky=points.flux * (freq / REFERENCE_FREQ) ** points.index,
            beam_list=beams,
            polarized=True,
            coord_method="CoordinateRotationERFA",
        )
        # matvis gives the second antenna's feed first.
        out[k] = vis.reshape(n, n, 2, 2).transpose(0, 3, 1, 2).reshape(out[k].shape)
    return out
