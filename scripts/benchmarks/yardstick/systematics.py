"""What the electronics and the site add to the sky. Antennas are on the last axes."""

from dataclasses import dataclass
from importlib.resources import files

import numpy as np
from pyuvdata.analytic_beam import AnalyticBeam
from scipy.interpolate import CubicSpline

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from scripts.benchmarks.yardstick.antennas import Antennas, plane_waves
from scripts.benchmarks.yardstick.options import Options, Stream, complex_normal

NEIGHBOURS_BAND = np.linspace(150e6, 181e6, 32)  # over which `Options.coupling` is the rms
REFLECTION_SCATTER = 0.2  # a guess at how much the feeds' matches differ
LEVEL, BANDPASS, BANDPASS_HZ = 0.01, 0.1, 100e6  # the rms of each term of a quadratic in log gain
RIPPLE, RIPPLE_DELAYS = 0.003, (20e-9, 60e-9)  # within what smoothing over 10 MHz keeps
CABLE_DELAY, DRIFT_AN_HOUR, FLIPPED = 20e-9, 0.003, 3
N_ECHOES, ECHO_DELAYS = 8, (150e-9, 2800e-9)
N_PATHS, CROSSTALK_DELAY = 4, 150e-9
FM_BAND = (87.5e6, 108e6)
INTERFERENCE, INTERFERENCE_SCATTER = 3.0, 0.3  # over the autocorrelations; between antennas


@dataclass(kw_only=True, eq=False)
class _IdealBeam(AnalyticBeam):
    """The ideal beam as pyuvdata has beams, with the co-polar field as its first component."""

    antennas: Antennas

    basis_vector_type = "az_za"

    def _efield_eval(
        self, *, az_grid: FloatArray, za_grid: FloatArray, f_grid: FloatArray
    ) -> ComplexArray:
        az, za = az_grid[0], za_grid[0]
        directions = np.c_[np.sin(za) * np.cos(az), np.sin(za) * np.sin(az), np.cos(za)]
        field = np.zeros((2, self.Nfeeds, *az_grid.shape), complex)
        field[0, 0] = [self.antennas.patterns(directions, freq)[:, -1] for freq in f_grid[:, 0]]
        return field


def coupling(o: Options, antennas: Antennas, feed: int) -> ComplexArray:
    """X (n_freqs, n, n) by hera_sim, from the ideal beam and HERA's measured reflection."""
    layout, n = o.layout, o.layout.n_antennas
    if not o.coupling:
        return np.zeros((o.channels, n, n), complex)
    from hera_sim.sigchain import MutualCoupling

    ghz = np.r_[o.freqs, NEIGHBOURS_BAND] / 1e9

    def measured(name: str, key: str) -> FloatArray:
        with np.load(str(files("hera_sim") / "data" / f"HERA_H4C_{name}.npz")) as file:
            return CubicSpline(file["freqs"], file[key])(ghz)

    matrix = MutualCoupling.build_coupling_matrix(
        ghz,
        dict(enumerate(layout.positions)),
        _IdealBeam(antennas=antennas),
        reflection=measured("REFLECTIONS", "reflection"),
        omega_p=measured("BEAM_INTEGRALS", "beam"),
    )[0, :, ::2, ::2]
    lengths = np.hypot(*layout.group_vectors.T)[layout.group]
    near = lengths < 1.05 * lengths.min()
    size = np.sqrt(np.mean(np.abs(matrix[o.channels :, layout.ant1[near], layout.ant2[near]]) ** 2))
    matches = 1 + REFLECTION_SCATTER * complex_normal(o.generator(Stream.COUPLING, feed), n)
    return o.coupling / size * matrix[: o.channels] * matches


def gains(o: Options, feed: int) -> ComplexArray:
    """(n_times, n_freqs, n). The bandpasses last; delays and drifts are new after each restart."""
    n, freqs, rng = o.layout.n_antennas, o.freqs, o.generator(Stream.BANDPASS, feed)
    powers = ((freqs - freqs.mean()) / BANDPASS_HZ)[:, None] ** np.arange(3)
    terms = np.sqrt(2) * complex_normal(rng, 3, n) + 2 * rng.standard_normal((3, 1))
    ripple = RIPPLE * complex_normal(rng, n) * _delayed(freqs, rng.uniform(*RIPPLE_DELAYS, n))
    bandpass = LEVEL * np.exp(BANDPASS * powers @ terms) * (1 + ripple + _echoes(o, feed))

    rng = o.generator(Stream.GAINS, feed, o.night)
    hours = np.arange(o.times)[:, None, None] * o.seconds / 3600
    found = bandpass * np.exp(DRIFT_AN_HOUR * np.sqrt(2) * complex_normal(rng, n) * hours)
    for span in o.spans:
        found[span] *= _delayed(freqs, CABLE_DELAY * rng.standard_normal(n))
    if o.jumps:
        found /= 2
        found[o.times // 4 :, :, FLIPPED] *= -1
    return found


def _echoes(o: Options, feed: int) -> ComplexArray:
    """In each cable one echo of up to `o.reflections`, and others down to a thirtieth of that."""
    rng, shape = o.generator(Stream.ECHOES, feed), (o.layout.n_antennas, N_ECHOES)
    sizes = o.reflections * 10 ** rng.uniform(-1.5, -0.7, shape)
    sizes[:, 0] = o.reflections * rng.uniform(0.3, 1, shape[0])
    phases = np.exp(2j * np.pi * rng.uniform(size=shape))
    return np.sum(sizes * phases * _delayed(o.freqs, rng.uniform(*ECHO_DELAYS, shape)), axis=-1)


def crosstalk(o: Options, autos: FloatArray, feed: int) -> ComplexArray:
    """An offset on each baseline, (n_times, n_freqs, n_baselines), from calibrated `autos`.

    Half of its power is constant, and half follows the two antennas' autocorrelations.
    """
    layout, rng = o.layout, o.generator(Stream.CROSSTALK, feed, o.night)
    shape = (2, layout.n_baselines, N_PATHS)
    paths = _delayed(o.freqs, rng.uniform(-CROSSTALK_DELAY, CROSSTALK_DELAY, shape))
    steady, following = np.einsum("fkbp,kbp->kfb", paths, complex_normal(rng, *shape))
    level = (autos[..., layout.ant1] + autos[..., layout.ant2]) / 2
    offsets = steady * level.mean(axis=0) + following * level
    return (o.crosstalk / np.sqrt(2 * N_PATHS) * offsets).astype(np.complex64)


def transmitters(o: Options) -> tuple[BoolArray, BoolArray]:
    """The channels of the FM band, which the data flag, and of the lines, which they do not."""
    flagged = (o.freqs > FM_BAND[0]) & (o.freqs < FM_BAND[1])
    rng = o.generator(Stream.INTERFERENCE)
    lines = rng.choice(np.flatnonzero(~flagged), o.interference, replace=False)
    return flagged, np.isin(np.arange(o.channels), lines)


def interference(o: Options, channel: int, level: float) -> ComplexArray:
    """(n_times, n, n): a transmitter on the horizon, which is on for half of the time."""
    rng = o.generator(Stream.INTERFERENCE, 1 + channel)
    azimuth = rng.uniform(0, 2 * np.pi)
    toward = np.array([[np.cos(azimuth), np.sin(azimuth), 0]])
    volts = plane_waves(toward, o.layout.positions, o.freqs[channel])[0]
    volts = volts * (1 + INTERFERENCE_SCATTER * complex_normal(rng, len(volts)))
    power = INTERFERENCE * level * rng.integers(2, size=(o.times, 1, 1))
    return power * np.outer(volts, volts.conj())


def _delayed(freqs: FloatArray, delays: FloatArray) -> ComplexArray:
    return np.exp(2j * np.pi * np.multiply.outer(freqs, delays))
