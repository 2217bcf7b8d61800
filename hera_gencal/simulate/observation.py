"""What every simulator returns, and the gains and noise that they all apply.

Random draws are keyed by the seed, the polarization, and each snapshot's time and frequency. Part
of an observation, simulated alone, therefore equals the same part of the whole.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, Snapshots
from hera_gencal.errors import GencalError
from hera_gencal.geometry.layout import Layout

START_JD = 2459122.3  # two hours after sunset at HERA, with eight hours of night to come
REFERENCE_FREQ = 150e6
HERA_CHANNEL = 250e6 / 2048
NOISELESS_WEIGHT_SNR = 1e3


class Stream(IntEnum):
    """Independent sequences of random numbers under one seed."""

    POSITIONS = 0
    BEAMS = 1
    GAINS = 2
    SKY = 3
    NOISE = 4
    COUPLING = 5


@dataclass(frozen=True, eq=False)
class Dishes:
    """Each antenna's errors, about the nominal dish and not about the array's mean.

    `pointing` (degrees) and `offsets` (metres) have shape (n_antennas, 2), east and north.
    The beam on the sky is 1 + `width` times as wide as the nominal one, whose aperture is
    `diameter` metres across.
    """

    diameter: float
    pointing: FloatArray
    offsets: FloatArray
    width: FloatArray


@dataclass(frozen=True, eq=False)
class PixelTruth:
    """The paper's parameters: V_ij = g_i g_j* sum_ab beams[i, a] beams[j, b]* U(x_i + a - x_j - b).

    `beams` is (n_antennas, K) and `fiducial` (K,), at the pixels `centres` (K, 2) in metres.
    `sky` is U, shape (n_cells, n_times, n_freqs), at the places `uv` (n_cells, 2) in metres, on
    one half of the plane.
    """

    order: int
    centres: FloatArray
    beams: ComplexArray
    fiducial: FloatArray
    uv: FloatArray
    sky: ComplexArray


@dataclass(frozen=True, eq=False)
class Truth:
    """What a solver should find.

    `gains` is (n_antennas, n_times, n_freqs). `vis` is the data without noise, gains included.
    With mutual coupling, `autos` are the physical autocorrelations, in the shape of the gains, and
    `reflections` (n_antennas,) say how strongly each antenna re-radiates.
    """

    gains: ComplexArray
    dishes: Dishes
    vis: ComplexArray
    pixels: PixelTruth | None = None
    autos: FloatArray | None = None
    reflections: ComplexArray | None = None


@dataclass(frozen=True, eq=False)
class Simulation:
    """One polarization of an observation at `times` (JD), and its truth.

    The noise variance of baseline ij is `antenna_noise[i] * antenna_noise[j]`; `antenna_noise`
    has the shape of the gains.
    """

    layout: Layout
    times: FloatArray
    data: Snapshots
    antenna_noise: FloatArray
    truth: Truth

    def autos(self, integration_time: float, channel_width: float) -> FloatArray:
        """Autocorrelations for which |V_ii V_jj| / (nsamples dt dnu) is the true noise variance."""
        if self.truth.autos is not None:
            return self.truth.autos
        return self.antenna_noise * float(np.sqrt(integration_time * channel_width))

    def nsamples(self, integration_time: float, channel_width: float) -> FloatArray:
        """What goes with `autos`, shape (n_times, n_freqs): 1, unless they are physical.

        Physical ones cannot be scaled to suit the signal-to-noise that each snapshot must have.
        """
        if self.truth.autos is None:
            return np.ones(self.antenna_noise.shape[1:])
        ratio = (self.truth.autos[0] / self.antenna_noise[0]).astype(float)
        return ratio**2 / (integration_time * channel_width)


def night_times(n_times: int, hours: float = 6.0) -> FloatArray:
    """`n_times` evenly spaced Julian dates, the first and last `hours` apart."""
    return START_JD + np.linspace(0, hours / 24, n_times)


def channels(
    n_freqs: int, centre: float = REFERENCE_FREQ, spacing: float = HERA_CHANNEL
) -> FloatArray:
    """`n_freqs` frequencies in Hz about `centre`."""
    return centre + spacing * (np.arange(n_freqs) - (n_freqs - 1) / 2)


def generator(seed: int, stream: Stream, pol: int = 0) -> np.random.Generator:
    """The random numbers of one stream."""
    return np.random.default_rng([seed, stream, pol])


def snapshot_generator(
    seed: int, stream: Stream, pol: int, time: float, freq: float
) -> np.random.Generator:
    """The random numbers of one stream in the snapshot at `time` (JD) and `freq` (Hz)."""
    return np.random.default_rng([seed, stream, pol, round(time * 86400e2), round(freq)])


def complex_normal(rng: np.random.Generator, n: int) -> ComplexArray:
    """`n` circular Gaussian numbers with a mean squared modulus of 1."""
    return rng.standard_normal(2 * n).view(complex) * np.sqrt(0.5)


def observe(
    layout: Layout,
    times: FloatArray,
    freqs: FloatArray,
    truth: Truth,
    *,
    snr: float,
    seed: int,
    pol: int = 0,
    noise_follows_gains: bool = True,
) -> Simulation:
    """Add noise to `truth.vis`, so that rms |V| / sigma is `snr` in every snapshot.

    With `noise_follows_gains` that holds for the calibrated data, as when the noise enters ahead of
    the gains; without it, sigma is the same on all raw baselines. An infinite `snr` adds no noise,
    and gives the weights of a signal-to-noise of 1000. Where the truth has autocorrelations, the
    noise follows those.
    """
    if not snr > 0:
        raise GencalError(f"the signal-to-noise must be positive, not {snr}")
    real = truth.vis.real.dtype
    power = (np.abs(truth.gains) ** 2 if truth.autos is None else truth.autos).astype(real)
    if not noise_follows_gains:
        power = np.ones_like(power)
    variance = power[layout.ant1] * power[layout.ant2]
    signal = np.sqrt(np.mean(np.abs(truth.vis) ** 2 / variance, axis=0, dtype=float))
    if not signal.all():
        raise GencalError("a snapshot has no source above the horizon; simulate more sources")
    sigma = (signal / (snr if np.isfinite(snr) else NOISELESS_WEIGHT_SNR)).astype(real)
    variance *= sigma**2
    noise = np.zeros((len(times), len(freqs), layout.n_baselines), truth.vis.dtype)
    if np.isfinite(snr):
        for t, f in np.ndindex(len(times), len(freqs)):
            rng = snapshot_generator(seed, Stream.NOISE, pol, float(times[t]), float(freqs[f]))
            noise[t, f] = complex_normal(rng, layout.n_baselines)
    vis = np.ascontiguousarray(truth.vis + np.sqrt(variance) * noise.transpose(2, 0, 1))
    return Simulation(layout, times, Snapshots(vis, 1 / variance, freqs), power * sigma, truth)


def apply_gains(layout: Layout, gains: ComplexArray, vis: ComplexArray) -> ComplexArray:
    """g_i conj(g_j) V_ij, in the precision of `vis`."""
    gains = gains.astype(vis.dtype)
    return gains[layout.ant1] * gains[layout.ant2].conj() * vis
