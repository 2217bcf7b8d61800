"""Gains that are smooth in frequency, with optional cable delays, drift and reflections."""

from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.simulate.observation import REFERENCE_FREQ, START_JD, Stream, generator

BANDPASS_SCALE = 100e6
REFLECTION_DELAYS = (100e-9, 1000e-9)


@dataclass(frozen=True)
class GainErrors:
    """The scatter of the gains from antenna to antenna.

    `amplitude` (in the logarithm) and `phase` (radians) are rms values at 150 MHz; each has a
    slope and a curvature of the same size per 100 MHz. `delay_ns` is the rms cable delay. `drift`
    is the rms change per hour of both log amplitude and phase. `reflection` is the amplitude of
    one echo in each cable, at a delay between 100 and 1000 ns.
    """

    amplitude: float = 0.1
    phase: float = 0.1
    delay_ns: float = 0.0
    drift: float = 0.0
    reflection: float = 0.0


def draw_gains(
    n_antennas: int,
    times: FloatArray,
    freqs: FloatArray,
    errors: GainErrors,
    seed: int,
    pol: int = 0,
) -> ComplexArray:
    """Gains of shape (n_antennas, n_times, n_freqs), at `times` (JD) and `freqs` (Hz)."""
    rng = generator(seed, Stream.GAINS, pol)
    powers = ((freqs - REFERENCE_FREQ) / BANDPASS_SCALE) ** np.arange(3)[:, None]
    amplitude, phase = rng.standard_normal((2, n_antennas, 3)) @ powers
    delays = 1e-9 * errors.delay_ns * rng.standard_normal((n_antennas, 1))
    bandpass = np.exp(
        errors.amplitude * amplitude + 1j * (errors.phase * phase + 2 * np.pi * delays * freqs)
    )
    echo_turns = rng.uniform(*REFLECTION_DELAYS, (n_antennas, 1)) * freqs
    bandpass *= 1 + errors.reflection * np.exp(2j * np.pi * echo_turns)
    rates = errors.drift * rng.standard_normal((n_antennas, 2)).view(complex)
    return np.exp(rates * 24 * (times - START_JD))[:, :, None] * bandpass[:, None, :]
