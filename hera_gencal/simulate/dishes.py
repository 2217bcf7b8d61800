"""A fast physical simulator: imperfect Airy dishes under a drifting sky of point sources."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg.blas import get_blas_funcs
from scipy.special import j1

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray
from hera_gencal.geometry.layout import Layout
from hera_gencal.simulate.gains import GainErrors, draw_gains
from hera_gencal.simulate.observation import (
    REFERENCE_FREQ,
    Dishes,
    Simulation,
    Stream,
    Truth,
    apply_gains,
    generator,
    observe,
)

HERA_LATITUDE = np.radians(-30.7215)
HERA_LONGITUDE = np.radians(21.4283)
FAINTEST, BRIGHTEST = 1.0, 100.0
SPECTRAL_INDEX = -0.8
AIRY_STEPS_PER_UNIT = 512


@dataclass(frozen=True)
class DishErrors:
    """Rms errors of dishes `diameter` metres across; pointing and position are per axis."""

    pointing_deg: float = 0.5
    position_m: float = 0.03
    width_frac: float = 0.02
    diameter: float = 14.0


PERFECT_DISHES = DishErrors(0.0, 0.0, 0.0)
TYPICAL_DISHES = DishErrors()
TYPICAL_GAINS = GainErrors()


def simulate_dishes(
    layout: Layout,
    times: FloatArray,
    freqs: FloatArray,
    *,
    snr: float = 100.0,
    errors: DishErrors = TYPICAL_DISHES,
    gains: GainErrors = TYPICAL_GAINS,
    n_sources: int = 800,
    seed: int = 0,
    pol: int = 0,
    dtype: DTypeLike = np.complex64,
) -> Simulation:
    """Observe `n_sources` spread over the whole sphere, at `times` (JD) and `freqs` (Hz).

    Fluxes are uniform in the logarithm from 1 to 100. Polarizations (`pol` 0 or 1) share the sky
    and the position errors, and have their own pointing, widths, gains and noise.
    """
    times, freqs = np.asarray(times, float), np.asarray(freqs, float)
    dishes = draw_dishes(layout.n_antennas, errors, seed, pol)
    rng = generator(seed, Stream.SKY)
    ra, dec = rng.uniform(0, 2 * np.pi, n_sources), np.arcsin(rng.uniform(-1, 1, n_sources))
    flux = np.exp(rng.uniform(np.log(FAINTEST), np.log(BRIGHTEST), n_sources))
    spectrum = (freqs / REFERENCE_FREQ) ** SPECTRAL_INDEX
    vis = np.empty((layout.n_baselines, len(times), len(freqs)), dtype)
    for t, time in enumerate(times):
        directions = source_directions(ra, dec, time)
        up = directions[:, 2] > 0
        fluxes = np.outer(flux[up], spectrum)
        vis[:, t] = dish_visibilities(layout, dishes, directions[up], fluxes, freqs, dtype)
    true_gains = draw_gains(layout.n_antennas, times, freqs, gains, seed, pol)
    truth = Truth(true_gains, dishes, apply_gains(layout, true_gains, vis))
    return observe(layout, times, freqs, truth, snr=snr, seed=seed, pol=pol)


def draw_dishes(n_antennas: int, errors: DishErrors, seed: int, pol: int = 0) -> Dishes:
    """Gaussian errors for each dish. The position errors are horizontal."""
    offsets = generator(seed, Stream.POSITIONS).normal(0, errors.position_m, (n_antennas, 2))
    rng = generator(seed, Stream.BEAMS, pol)
    pointing = rng.normal(0, errors.pointing_deg, (n_antennas, 2))
    return Dishes(errors.diameter, pointing, offsets, rng.normal(0, errors.width_frac, n_antennas))


def source_directions(ra: FloatArray, dec: FloatArray, time: float) -> FloatArray:
    """Unit vectors (east, north, up) at HERA at `time` (JD), from the Earth's rotation alone."""
    rotation_angle = 2 * np.pi * (0.7790572732640 + 1.00273781191135448 * (time - 2451545.0))
    hour_angle = rotation_angle + HERA_LONGITUDE - ra
    meridian, pole = np.cos(dec) * np.cos(hour_angle), np.sin(dec)
    sine, cosine = np.sin(HERA_LATITUDE), np.cos(HERA_LATITUDE)
    east = -np.cos(dec) * np.sin(hour_angle)
    return np.column_stack([east, cosine * pole - sine * meridian, sine * pole + cosine * meridian])


def dish_visibilities(
    layout: Layout,
    dishes: Dishes,
    directions: FloatArray,
    fluxes: FloatArray,
    freqs: FloatArray,
    dtype: DTypeLike = np.complex64,
) -> ComplexArray:
    """V = A A^H with A_is = sqrt(F_s) B_i(s) exp(-2 pi i x_i.s / wavelength), (n_bl, n_freqs).

    `directions` is (n_sources, 3) and `fluxes` (n_sources, n_freqs). B_i is an Airy pattern in the
    direction cosines, about the dish's pointing.
    """
    vis = np.zeros((len(freqs), layout.n_baselines), dtype)
    if not len(directions):
        return vis.T
    real = vis.real.dtype
    light_times = (layout.positions @ directions.T + dishes.offsets @ directions[:, :2].T) / (
        SPEED_OF_LIGHT
    )
    off_axis = directions[None, :, :2] - np.sin(np.radians(dishes.pointing))[:, None]
    diameters = dishes.diameter / (1 + dishes.width[:, None])
    reach = (np.pi * diameters * np.linalg.norm(off_axis, axis=-1) / SPEED_OF_LIGHT).astype(real)
    voltages = np.empty(reach.shape, dtype)
    herk = get_blas_funcs("herk", (voltages,))
    # herk fills one triangle, whose flattened transpose holds V_ij for i > j.
    where = np.maximum(layout.ant1, layout.ant2) * layout.n_antennas
    where += np.minimum(layout.ant1, layout.ant2)
    for f, freq in enumerate(freqs.tolist()):
        turns = light_times * freq
        phase = (turns - np.rint(turns)).astype(real) * (-2 * np.pi)
        amplitude = _airy(reach * freq) * np.sqrt(fluxes[:, f]).astype(real)
        voltages.real, voltages.imag = amplitude * np.cos(phase), amplitude * np.sin(phase)
        vis[f] = herk(1.0, voltages.T, trans=2).T.take(where)
    vis.imag *= np.where(layout.ant1 > layout.ant2, 1, -1).astype(real)
    return vis.T


def airy(x: FloatArray) -> FloatArray:
    """The voltage pattern 2 J1(x) / x."""
    x = np.maximum(x, 1e-12)
    return 2 * j1(x) / x


def _airy(x: FloatArray) -> FloatArray:
    """`airy`, from a table where `x` is in single precision and the table is as good."""
    if x.dtype != np.float32:
        return airy(x)
    values, slopes = _airy_table(1 << int(x.max() + 1).bit_length())
    place = x * AIRY_STEPS_PER_UNIT
    below = np.floor(place)
    index = below.astype(np.intp)
    return values.take(index) + (place - below) * slopes.take(index)


@cache
def _airy_table(limit: int) -> tuple[FloatArray, FloatArray]:
    values = airy(np.arange(limit * AIRY_STEPS_PER_UNIT + 1) / AIRY_STEPS_PER_UNIT)
    return values.astype(np.float32), np.diff(values).astype(np.float32)
