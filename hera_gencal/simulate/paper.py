"""The simulator of Adari & Slosar: tapered discs under a flat sky, new in every snapshot.

Lengths are in units of the lattice pitch L and nothing depends on frequency. None of the solver's
cell maps is used, so that a mistake there cannot cancel.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import expit, j0

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray
from hera_gencal.errors import GencalError
from hera_gencal.geometry.layout import Lattice, Layout
from hera_gencal.simulate.observation import (
    REFERENCE_FREQ,
    Dishes,
    PixelTruth,
    Simulation,
    Stream,
    Truth,
    apply_gains,
    complex_normal,
    generator,
    observe,
    snapshot_generator,
)

WEAK = 0.01
STRONG = 0.1
RADIUS = 0.4
TAPER = 0.05
N_SOURCES = 100
FIELD_RADIUS = 2.0  # in wavelengths over L: the main lobe ends at 1.5
SAMPLES_PER_PITCH = 45
MAX_CELLS = 50_000_000


@dataclass(frozen=True, eq=False)
class Apertures:
    """B(x) = disc(|x - shift|) exp(-i slope.x): `shifts` in L and `slopes` in radians per L."""

    shifts: FloatArray
    slopes: FloatArray


def simulate_paper(
    layout: Layout,
    times: FloatArray,
    freqs: FloatArray,
    *,
    snr: float = 100.0,
    error: float = WEAK,
    order: int = 1,
    sky: Literal["white", "sources"] = "white",
    seed: int = 0,
    pol: int = 0,
) -> Simulation:
    """Observe one independent sky at each of `times` (JD) and `freqs` (Hz), with fixed antennas.

    `error` is the standard deviation, per axis, of the position (in L), the pointing (a phase
    slope in radians per L) and the complex gain. The "white" sky fills the uv cells of `order`
    with unit noise. The "sources" sky is summed directly, through continuous apertures, and has no
    `truth.pixels`. `truth.dishes` gives the pointing as an angle at 150 MHz.
    """
    times, freqs = np.asarray(times, float), np.asarray(freqs, float)
    if layout.lattice is None:
        raise GencalError("the paper's simulator needs an array on a lattice")
    n, pitch = layout.n_antennas, _pitch(layout.lattice)
    apertures = Apertures(
        generator(seed, Stream.POSITIONS).normal(0, error, (n, 2)),
        generator(seed, Stream.BEAMS, pol).normal(0, error, (n, 2)),
    )
    skies = [snapshot_generator(seed, Stream.SKY, pol, t, f) for t in times for f in freqs]
    shape, pixels = (len(times), len(freqs)), None
    if sky == "white":
        vis, pixels = _white_sky(layout, layout.lattice, apertures, order, skies, shape)
    else:
        draws = (_draw_sources(rng) for rng in skies)
        vis = np.stack([source_visibilities(layout, pitch, apertures, *draw) for draw in draws], -1)
    gains = 1 + generator(seed, Stream.GAINS, pol).normal(0, error, (n, 2)).view(complex)
    gains = np.tile(gains[:, :, None], (1, *shape))
    pointing = -apertures.slopes * SPEED_OF_LIGHT / (2 * np.pi * pitch * REFERENCE_FREQ)
    dishes = Dishes(2 * RADIUS * pitch, np.degrees(pointing), apertures.shifts * pitch, np.zeros(n))
    truth = Truth(gains, dishes, apply_gains(layout, gains, vis.reshape(-1, *shape)), pixels)
    return observe(
        layout, times, freqs, truth, snr=snr, seed=seed, pol=pol, noise_follows_gains=False
    )


def pixel_beams(lattice: Lattice, apertures: Apertures, order: int) -> ComplexArray:
    """Each aperture averaged over each pixel of `order`, shape (n_antennas, K)."""
    cell = lattice.basis / (_pitch(lattice) * (2 * order + 1))
    depth = SAMPLES_PER_PITCH // (2 * (2 * order + 1))
    if lattice.kind == "hexagonal":
        to_corners = np.array([[1, 1], [-1, 2]]) / 3
        inside = _steps(lattice, depth) @ to_corners / (depth + 0.5)
    else:
        inside = _steps(lattice, depth) / (2 * depth + 1)
    points = (_steps(lattice, order)[:, None] + inside[None]) @ cell
    return np.array(
        [
            (_disc(np.linalg.norm(points - shift, axis=-1)) * np.exp(-1j * points @ slope)).mean(1)
            for shift, slope in zip(apertures.shifts, apertures.slopes, strict=True)
        ]
    )


def source_visibilities(
    layout: Layout, pitch: float, apertures: Apertures, angles: FloatArray, fluxes: FloatArray
) -> ComplexArray:
    """Visibilities (n_baselines,) of sources at `angles` (n, 2), in wavelengths over L."""
    wavenumbers = 2 * np.pi * angles[None] + apertures.slopes[:, None]
    radii = (np.arange(400) + 0.5) / 400
    rings = _disc(radii) * radii
    table = np.arange(0, np.abs(wavenumbers).max() * 1.5 + 0.1, 0.005)
    hankel = j0(np.outer(table, radii)) @ rings / rings.sum()
    beams = np.interp(np.linalg.norm(wavenumbers, axis=-1), table, hankel)
    phases = 2 * np.pi * layout.positions[:, :2] @ angles.T / pitch
    phases += np.einsum("isk,ik->is", wavenumbers, apertures.shifts)
    voltages = beams * np.exp(-1j * phases)
    return ((voltages * fluxes) @ voltages.conj().T)[layout.ant1, layout.ant2]


def _draw_sources(rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
    places = np.sqrt(rng.random(N_SOURCES)) * np.exp(2j * np.pi * rng.random(N_SOURCES))
    return FIELD_RADIUS * places.view(float).reshape(-1, 2), 1000 ** rng.random(N_SOURCES)


def _white_sky(
    layout: Layout,
    lattice: Lattice,
    apertures: Apertures,
    order: int,
    skies: list[np.random.Generator],
    shape: tuple[int, int],
) -> tuple[ComplexArray, PixelTruth]:
    """Visibilities (n_baselines, n_snapshots), as products in each group's own small image."""
    size, scale = 4 * order + 1, 2 * order + 1
    if order < 0 or layout.n_groups * max(size**2, scale**2 * len(skies)) > MAX_CELLS:
        raise GencalError(
            f"cannot simulate {len(skies)} snapshots of this array at order {order}; the order "
            "must be at least 0, and small enough for the uv cells to fit in memory"
        )
    pixels, lags = _steps(lattice, order), _steps(lattice, 2 * order)
    sites = np.rint(layout.group_vectors @ np.linalg.inv(lattice.basis) * lattice.subdivision)
    points = sites[:, None] * scale + lags[None] * lattice.subdivision
    keys = points[..., 1] + 1j * points[..., 0]  # complex numbers sort and compare by real part
    mirrored = keys < 0
    unique, cells = np.unique(np.where(mirrored, -keys, keys), return_inverse=True)
    sky = np.stack([complex_normal(rng, len(unique)) for rng in skies], axis=-1)
    beams = pixel_beams(lattice, apertures, order)
    grids = np.zeros((layout.n_antennas, size, size), complex)
    grids[:, pixels[:, 0], pixels[:, 1]] = beams
    patterns = np.fft.fft2(grids).reshape(layout.n_antennas, -1)
    vis = np.empty((layout.n_baselines, len(skies)), complex)
    patch = np.zeros((size, size, len(skies)), complex)
    for k, seen in enumerate(cells.reshape(keys.shape)):
        patch[lags[:, 0], lags[:, 1]] = np.where(mirrored[k, :, None], sky[seen].conj(), sky[seen])
        image = np.fft.ifft2(patch, axes=(0, 1)).reshape(size**2, -1)
        rows = slice(layout.group_start[k], layout.group_start[k + 1])
        vis[rows] = (patterns[layout.ant1[rows]] * patterns[layout.ant2[rows]].conj()) @ image
    fiducial = pixel_beams(lattice, Apertures(np.zeros((1, 2)), np.zeros((1, 2))), order)[0].real
    uv = np.column_stack([unique.imag, unique.real]) @ lattice.basis / (scale * lattice.subdivision)
    centres = pixels @ lattice.basis / scale
    return vis, PixelTruth(order, centres, beams, fiducial, uv, sky.reshape(-1, *shape))


def _steps(lattice: Lattice, order: int) -> IntArray:
    """The lattice points within `order` steps of the origin, shape (n, 2)."""
    span = range(-order, order + 1)
    hexagonal = lattice.kind == "hexagonal"
    return np.array([(m, n) for m in span for n in span if not hexagonal or abs(m + n) <= order])


def _disc(radius: FloatArray) -> FloatArray:
    return 1 - expit(2 * (radius - RADIUS) / TAPER)


def _pitch(lattice: Lattice) -> float:
    return float(np.linalg.norm(lattice.basis, axis=1).min())
