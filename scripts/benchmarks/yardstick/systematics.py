"""What the instrument adds to the sky, as matrices whose rows and columns are its inputs."""

import numpy as np
from scipy.interpolate import CubicSpline

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.geometry.layout import Layout
from hera_gencal.simulate.coupling import draw_reflections, near_field
from hera_gencal.simulate.observation import Stream, generator
from scripts.benchmarks.yardstick.beam import DishBeam, installed

CABLE_DELAYS_NS = (150.0, 900.0)
CROSSTALK_DELAYS_NS = (-400.0, 400.0)


def coupling(layout: Layout, freqs: FloatArray, feeds: int, law: str, seed: int) -> ComplexArray:
    """X, (n_freqs, n, n), with an rms of 1 between the first feeds of neighbours."""
    n = layout.n_antennas
    if law == "hera_sim":
        matrix = hera_sim_coupling(layout, freqs)[:, :: 2 // feeds, :: 2 // feeds]
    else:
        matrix = np.zeros((len(freqs), feeds * n, feeds * n), complex)
        for k in range(feeds):
            matrix[:, k::feeds, k::feeds] = near_field(layout.positions, freqs, seed, k)
    lengths = np.hypot(*layout.group_vectors.T)[layout.group]
    near = lengths < 1.05 * lengths.min()
    size = np.sqrt(
        np.mean(abs(matrix[:, feeds * layout.ant1[near], feeds * layout.ant2[near]]) ** 2)
    )
    return matrix / size * np.ravel([draw_reflections(n, seed, k) for k in range(feeds)], "F")


def hera_sim_coupling(layout: Layout, freqs: FloatArray) -> ComplexArray:
    """hera_sim's matrix for both feeds, with the CST beam and HERA's measured reflection."""
    from hera_sim.sigchain import MutualCoupling

    def table(name: str, key: str) -> FloatArray:
        with np.load(installed("hera_sim", f"HERA_H4C_{name}.npz")) as file:
            return CubicSpline(file["freqs"], file[key])(freqs / 1e9)

    return MutualCoupling.build_coupling_matrix(
        freqs / 1e9,
        dict(enumerate(layout.positions)),
        DishBeam(pointing=np.zeros(2), stretch=np.eye(2)),
        reflection=table("REFLECTIONS", "reflection"),
        omega_p=table("BEAM_INTEGRALS", "beam"),
    )[0]


def cable_echoes(n: int, freqs: FloatArray, size: float, seed: int) -> ComplexArray:
    """The factor (n_freqs, n) that one reflection in each cable puts on the gains."""
    from hera_sim.sigchain import Reflections

    rng = generator(seed, Stream.GAINS, 2)
    delays, phases = rng.uniform(*CABLE_DELAYS_NS, (n, 1)), rng.uniform(0, 2 * np.pi, (n, 1))
    return 1 + Reflections.gen_reflection_coefficient(freqs / 1e9, size, delays, phases).T


def crosstalk(sky: ComplexArray, freqs: FloatArray, size: float, seed: int) -> ComplexArray:
    """A static offset on each baseline: `size` times the mean autocorrelation, at its own delay."""
    from hera_sim.sigchain import Reflections

    rng, n = generator(seed, Stream.NOISE, 2), sky.shape[-1]
    delays = rng.uniform(*CROSSTALK_DELAYS_NS, (n * n, 1))
    phases = rng.uniform(0, 2 * np.pi, (n * n, 1))
    waves = Reflections.gen_reflection_coefficient(freqs / 1e9, size, delays, phases)
    upper = np.triu(waves.T.reshape(-1, n, n), 1) * sky[..., :1, :1].real.mean(axis=0)
    return (upper + upper.conj().mT).astype(sky.dtype)


def hermitian_noise(rng: np.random.Generator, shape: tuple[int, ...]) -> ComplexArray:
    """Hermitian matrices whose entries have unit variance."""
    values = rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
    return (values + values.conj().mT) / 2


def white_signal(layout: Layout, sigma: FloatArray, seed: int) -> ComplexArray:
    """A redundant signal, new in each snapshot, as strong as the noise `sigma` of a sample."""
    feeds, rng = sigma.shape[-1] // layout.n_antennas, generator(seed, Stream.SKY, 3)
    values = rng.standard_normal((*sigma.shape[:2], layout.n_groups, 2)).view(complex)[..., 0]
    signal = np.zeros(sigma.shape, np.complex64)
    for k in range(feeds):
        signal[..., feeds * layout.ant1 + k, feeds * layout.ant2 + k] = values[..., layout.group]
    return (signal + signal.conj().mT) * np.float32(np.median(sigma) / np.sqrt(2))
