"""A fast physical simulator: imperfect Airy dishes under a drifting sky of point sources."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg.blas import get_blas_funcs
from scipy.special import j1

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray
from hera_gencal.errors import GencalError
from hera_gencal.geometry.layout import Layout
from hera_gencal.simulate.coupling import couple_baselines, draw_reflections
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
AUTO_TO_CROSS = 100.0  # about the ratio of HERA's autocorrelations to its cross-correlations
RECEIVER_SHARE = 0.3  # of an autocorrelation, roughly as for HERA at 150 MHz
AIRY_FOURTH_POWER = 0.585  # the integral of B^4 over the sky, in (wavelength / diameter)^2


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
    coupling: float = 0.0,
    seed: int = 0,
    pol: int = 0,
    dtype: DTypeLike = np.complex64,
) -> Simulation:
    """Observe `n_sources` spread over the whole sphere, at `times` (JD) and `freqs` (Hz).

    Fluxes are uniform in the logarithm from 1 to 100. Polarizations (`pol` 0 or 1) share the sky
    and the position errors, and have their own pointing, widths, gains and noise.

    With `coupling`, the rms of X between neighbours, V = G [(I + X) S (I + X)^H + R] G^H. The
    diagonal of S then has a uniform background besides the sources, and R is `receiver_power`.
    """
    if not 0 <= coupling < 1:
        raise GencalError(f"the coupling must be at least 0 and below 1, not {coupling}")
    times, freqs = np.asarray(times, float), np.asarray(freqs, float)
    dishes = draw_dishes(layout.n_antennas, errors, seed, pol)
    rng = generator(seed, Stream.SKY)
    ra, dec = rng.uniform(0, 2 * np.pi, n_sources), np.arcsin(rng.uniform(-1, 1, n_sources))
    flux = np.exp(rng.uniform(np.log(FAINTEST), np.log(BRIGHTEST), n_sources))
    spectrum = (freqs / REFERENCE_FREQ) ** SPECTRAL_INDEX
    vis = np.empty((layout.n_baselines, len(times), len(freqs)), dtype)
    autos = np.zeros((layout.n_antennas, *vis.shape[1:]))
    for t, time in enumerate(times):
        directions = source_directions(ra, dec, time)
        up = directions[:, 2] > 0
        fluxes = np.outer(flux[up], spectrum)
        vis[:, t] = dish_visibilities(layout, dishes, directions[up], fluxes, freqs, dtype)
        if coupling:
            autos[:, t] = dish_powers(dishes, directions[up], fluxes, freqs)
    if coupling:
        receiver = receiver_power(freqs, n_sources, errors.diameter)
        # Apertures that do not overlap see a uniform sky in their autocorrelations alone, each in
        # proportion to the solid angle of its beam.
        autos += receiver * (1 / RECEIVER_SHARE - 1) * (1 + dishes.width[:, None, None]) ** 2
        couple_baselines(layout, vis, autos, freqs, coupling, seed, pol)
        autos += receiver
    true_gains = draw_gains(layout.n_antennas, times, freqs, gains, seed, pol)
    truth = Truth(true_gains, dishes, apply_gains(layout, true_gains, vis))
    if coupling:
        reflections = draw_reflections(layout.n_antennas, seed, pol)
        truth = replace(truth, autos=autos * np.abs(true_gains) ** 2, reflections=reflections)
    return observe(layout, times, freqs, truth, snr=snr, seed=seed, pol=pol)


def receiver_power(freqs: FloatArray, n_sources: int = 800, diameter: float = 14.0) -> FloatArray:
    """R, the same for all antennas and times, scaled to the sources' expected rms visibility."""
    mean_square = (BRIGHTEST**2 - FAINTEST**2) / (2 * np.log(BRIGHTEST / FAINTEST))
    in_beam = n_sources * AIRY_FOURTH_POWER * (SPEED_OF_LIGHT / freqs / diameter) ** 2 / (4 * np.pi)
    cross = np.sqrt(in_beam * mean_square) * (freqs / REFERENCE_FREQ) ** SPECTRAL_INDEX
    return RECEIVER_SHARE * AUTO_TO_CROSS * cross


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
    reach = _reach(dishes, directions).astype(real)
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


def dish_powers(
    dishes: Dishes, directions: FloatArray, fluxes: FloatArray, freqs: FloatArray
) -> FloatArray:
    """The autocorrelations that go with `dish_visibilities`, (n_antennas, n_freqs)."""
    reach = _reach(dishes, directions)
    return np.column_stack([airy(reach * f) ** 2 @ fluxes[:, k] for k, f in enumerate(freqs)])


def _reach(dishes: Dishes, directions: FloatArray) -> FloatArray:
    """The argument of each dish's Airy pattern per Hz, (n_antennas, n_sources)."""
    off_axis = directions[None, :, :2] - np.sin(np.radians(dishes.pointing))[:, None]
    diameters = dishes.diameter / (1 + dishes.width[:, None])
    return np.pi * diameters * np.linalg.norm(off_axis, axis=-1) / SPEED_OF_LIGHT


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
