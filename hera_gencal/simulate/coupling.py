"""Mutual coupling to simulate: a made-up near-field law, and its effect on visibilities."""

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray
from hera_gencal.geometry.layout import Layout
from hera_gencal.simulate.observation import REFERENCE_FREQ, Stream, complex_normal, generator

FALL_OFF = 1.4  # the power of distance: steeper than the far field's 1, since dishes shadow others
IRREGULARITY = 0.3  # by which each separation departs from the law
FEED_DELAY, ECHO_DELAY, ECHO = 15e-9, 45e-9, 0.3  # the way via the feed, and one bounce in a dish
REFLECTION_SCATTER = 0.2  # a guess at how much feeds and their cables differ
N_WAVES = 24  # enough for the irregularity to be nearly Gaussian
MATRIX_ENTRIES = 2**22  # held at once, which bounds the memory for a large array


def draw_reflections(n_antennas: int, seed: int, pol: int = 0) -> ComplexArray:
    """How strongly each antenna re-radiates, about 1."""
    rng = generator(seed, Stream.COUPLING, 2 + pol)
    return 1 + REFLECTION_SCATTER * complex_normal(rng, n_antennas)


def near_field(positions: FloatArray, freqs: FloatArray, seed: int, pol: int = 0) -> ComplexArray:
    """Coupling (n_freqs, n, n) between identical antennas, with an rms of 1 between neighbours.

    It is unlike hera_sim's in its fall-off, its directions and its delays.
    """
    rng = generator(seed, Stream.COUPLING, pol)
    gaps = positions[:, None, :2] - positions[:, :2]
    lengths = np.linalg.norm(gaps, axis=-1)
    np.fill_diagonal(lengths, np.inf)
    pitch = lengths.min()
    # Cosines of the separation are the same for its opposite, as reciprocity demands.
    waves = np.cos(gaps @ rng.normal(0, 2 / pitch, (2, N_WAVES))) * np.sqrt(2 / N_WAVES)
    direct, echo = (1 + IRREGULARITY * waves @ complex_normal(rng, N_WAVES) for _ in range(2))
    size = (pitch / lengths) ** FALL_OFF * (1 - 0.6 * (gaps[..., pol] / lengths) ** 2)
    size /= np.sqrt(np.mean(size[lengths < 1.05 * pitch] ** 2))
    turns = 2j * np.pi * freqs[:, None, None]
    path = np.exp(turns * (np.nan_to_num(lengths, posinf=0) / SPEED_OF_LIGHT + FEED_DELAY))
    colour = REFERENCE_FREQ / freqs[:, None, None]
    return size * colour * path * (direct + ECHO * echo * np.exp(turns * ECHO_DELAY))


def draw_coupling(
    positions: FloatArray, freqs: FloatArray, rms: float, seed: int, pol: int = 0
) -> ComplexArray:
    """X (n_freqs, n, n), about `rms` between neighbours at 150 MHz; column k has k's reflection."""
    reflections = draw_reflections(len(positions), seed, pol)
    return rms * near_field(positions, freqs, seed, pol) * reflections


def couple_baselines(
    layout: Layout,
    vis: ComplexArray,
    autos: FloatArray,
    freqs: FloatArray,
    rms: float,
    seed: int,
    pol: int = 0,
) -> None:
    """Couple `vis` (n_baselines, n_times, n_freqs) and `autos` (n_antennas, ...) in place."""
    n, own = layout.n_antennas, np.arange(layout.n_antennas)
    step = max(1, MATRIX_ENTRIES // n**2)
    for start in range(0, len(freqs), step):
        band = slice(start, start + step)
        coupling = draw_coupling(layout.positions, freqs[band], rms, seed, pol)
        for t in range(vis.shape[1]):
            # In double precision, since the autocorrelations dwarf the rest.
            sky = np.zeros(coupling.shape, complex)
            sky[:, layout.ant1, layout.ant2] = vis[:, t, band].T
            sky += sky.conj().mT
            sky[:, own, own] = autos[:, t, band].T
            coupled = couple(sky, coupling)
            vis[:, t, band] = coupled[:, layout.ant1, layout.ant2].T
            autos[:, t, band] = coupled[:, own, own].real.T


def couple(matrices: ComplexArray, coupling: ComplexArray) -> ComplexArray:
    """(I + X) S (I + X)^H, for `matrices` S (..., n_freqs, n, n) and `coupling` X."""
    mixing = (np.eye(coupling.shape[-1]) + coupling).astype(matrices.dtype)
    return mixing @ matrices @ mixing.conj().mT
