"""A sky of each seed's own: a galaxy, faint and bright sources, and a pair of radio lobes.

Places are unit vectors in the local frame (east, north, up) at the start of the night.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from hera_gencal.arrays import SPEED_OF_LIGHT, FloatArray
from hera_gencal.geometry.hera import hera_location
from scripts.benchmarks.yardstick.options import Scene, Stream, log_uniform

FREQ = 150e6  # at which fluxes are given
SIDEREAL_DAY = 86164.0905  # seconds
N_FAINT, FAINTEST_JY = 35000, 1.0  # with Euclidean counts, about as in the real sky
N_KEPT = 700  # the sources that look brightest during the night; the others add little
GIANTS_JY, GIANTS_APART = (3000.0, 10000.0), np.radians(30)  # two, that far from the beam's track
LOBES_JY, LOBE_PARTS, LOBE_SIZE, LOBE_GAP = (300.0, 700.0), 10, np.radians(0.15), np.radians(0.6)
MONOPOLE_K = 220.0
JY_PER_KELVIN_SR = 2 * 1380.649 * (FREQ / SPEED_OF_LIGHT) ** 2
MULTIPOLES, N_WAVES, RIPPLE = (3.0, 70.0), 96, 0.25  # of the log brightness, and its rms
FINEST = 90  # the multipole beyond which the diffuse sky has next to no power


@dataclass(frozen=True, eq=False)
class Sources:
    """`places` (n, 3), with their `flux` in Jy and spectral `index`."""

    places: FloatArray
    flux: FloatArray
    index: FloatArray


def pole() -> FloatArray:
    """The north celestial pole, from HERA's site."""
    latitude = hera_location().lat.rad
    return np.array([0, np.cos(latitude), np.sin(latitude)])


def turned(places: FloatArray, seconds: FloatArray) -> FloatArray:
    """Where `places` (n, 3) are so many `seconds` later, (n_times, n, 3)."""
    turns = Rotation.from_rotvec(np.outer(-2 * np.pi * seconds / SIDEREAL_DAY, pole()))
    return places @ turns.as_matrix().mT


def sources(scene: Scene, diameter: float) -> Sources:
    """The sources that matter to antennas of this `diameter`."""
    rng, night = scene.generator(Stream.SOURCES), scene.times * scene.seconds
    track = turned(scene.axes[2:], -np.linspace(0, night, 25))[:, 0]
    zeniths = turned(np.eye(3)[2:], -np.linspace(0, night, 25))[:, 0]
    places = _unit(rng.standard_normal((N_FAINT, 3)))
    flux = FAINTEST_JY * rng.uniform(size=N_FAINT) ** (-2 / 3)
    index = rng.normal(-0.8, 0.25, N_FAINT)

    apart, up = np.arccos((places @ track.T).max(axis=1)), (places @ zeniths.T).max(axis=1) > 0
    flux[np.flatnonzero(up & (apart > GIANTS_APART))[:2]] = rng.uniform(*GIANTS_JY, 2)
    rough_beam = np.exp(-2 * (apart * diameter * FREQ / SPEED_OF_LIGHT) ** 2) + 2e-3
    kept = np.argsort(-flux * rough_beam * up)[:N_KEPT]

    centre = _unit(track[rng.integers(6, 19)] + np.radians(4) * rng.standard_normal(3))
    ends = np.outer([1, -1], _unit(np.cross(centre, rng.standard_normal(3)))) * LOBE_GAP / 2
    lobes = centre + ends.repeat(LOBE_PARTS, 0) + rng.normal(0, LOBE_SIZE, (2 * LOBE_PARTS, 3))
    shares = np.repeat([0.65, 0.35], LOBE_PARTS) / LOBE_PARTS
    return Sources(
        np.r_[places[kept], _unit(lobes)],
        np.r_[flux[kept], rng.uniform(*LOBES_JY) * shares],
        np.r_[index[kept], rng.normal(-0.8, 0.1, 2).repeat(LOBE_PARTS)],
    )


def diffuse(scene: Scene, places: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The brightness in Jy per steradian toward `places` (n, 3), and its spectral index.

    A monopole and a galaxy, turned at random, with a thick and a thin disc that brighten toward
    its centre. Random waves ripple them both.
    """
    rng = scene.generator(Stream.GALAXY)
    places = places.astype(np.float32)
    inward, _, height = Rotation.random(None, rng).as_matrix().astype(np.float32) @ places.T
    thick = np.exp(-((height / 0.25) ** 2) / 2) * (0.7 + 2 * np.exp(2 * (inward - 1)))
    thin = np.exp(-((height / 0.05) ** 2) / 2) * (1.5 + 10 * np.exp(4 * (inward - 1)))

    multipoles = log_uniform(rng, MULTIPOLES, N_WAVES)
    waves = (_unit(rng.standard_normal((N_WAVES, 3))).T * multipoles).astype(np.float32)
    phases = rng.uniform(0, 2 * np.pi, N_WAVES).astype(np.float32)
    heights = multipoles ** [[-0.3], [-1.0]] * [np.ones(N_WAVES), rng.standard_normal(N_WAVES)]
    heights = (np.sqrt(2) * _unit(heights)).astype(np.float32)
    ripple, colour = heights @ np.cos(places @ waves + phases).T
    kelvin = MONOPOLE_K * (1 + thick + thin) * np.exp(RIPPLE * ripple)
    return kelvin * JY_PER_KELVIN_SR, -0.55 + 0.08 * colour + 0.2 * thin / (1 + thick + thin)


def _unit(vectors: FloatArray) -> FloatArray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
