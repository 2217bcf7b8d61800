"""What a simulated night is made of."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.geometry.layout import Layout
from hera_gencal.simulate.arrays import hexagon

POLS = ("ee", "nn")


class Stream(IntEnum):
    """Independent sequences of random numbers under one seed."""

    SOURCES = 0
    GALAXY = 1
    MEAN_BEAM = 2
    DISHES = 3
    MODES = 4
    COUPLING = 5
    RECEIVERS = 6
    BANDPASS = 7
    ECHOES = 8
    CROSSTALK = 9
    GAINS = 10
    NOISE = 11
    SIGNAL = 12
    INTERFERENCE = 13


@dataclass(frozen=True)
class Scene:
    """The antennas and the sky that drifts over them: all that is slow to simulate.

    `kind` is "dishes", "scattering", "wire_dishes" or "yagis". There are `times` consecutive means
    of `seconds`. The boresight is at `azimuth` (east of north) and `elevation`. `moved` turns one
    dish further to the east. All three are in degrees.
    """

    seed: int = 0
    kind: str = "dishes"
    antennas: int = 37
    times: int = 121
    seconds: float = 120.0
    low_mhz: float = 150.0
    high_mhz: float = 181.0
    azimuth: float = 0.0
    elevation: float = 90.0
    moved: float = 0.0

    @property
    def layout(self) -> Layout:
        """The hexagon, at HERA's pitch, whose count is nearest to `antennas`."""
        return hexagon(round((3 + np.sqrt(12 * self.antennas - 3)) / 6))

    @property
    def axes(self) -> FloatArray:
        """Rows: east, north and up, carried by the shortest turn from zenith to boresight."""
        azimuth, tilt = np.radians([self.azimuth, 90 - self.elevation])
        toward, up = np.array([np.sin(azimuth), np.cos(azimuth), 0]), np.array([0, 0, 1])
        turn = np.outer(up, toward) - np.outer(toward, up)
        return np.eye(3) + np.sin(tilt) * turn + (1 - np.cos(tilt)) * turn @ turn

    def generator(self, stream: Stream, *keys: int) -> np.random.Generator:
        """The random numbers of one stream of this seed."""
        return np.random.default_rng([self.seed, stream, *keys])


@dataclass(frozen=True)
class Options(Scene):
    """A `Scene`, and what the electronics add to it.

    `coupling` is the rms of X between neighbours from 150 to 181 MHz. `crosstalk` is a fraction
    of the autocorrelations, `reflections` the largest cable echo, and `signal` a white signal's
    rms over the noise's. `interference` counts lines that no flag marks. Each `night` has the
    same sidereal times, with its own gains, crosstalk and noise. `jumps` halves the level, flips
    one antenna after a quarter of the night, and restarts the correlator after half of it.
    `narrow_firstcal` runs hera_cal's firstcal on these channels alone, for a rough seed.
    """

    channels: int = 64
    feeds: int = 1
    coupling: float = 0.004
    crosstalk: float = 0.0
    reflections: float = 0.0
    signal: float = 0.0
    interference: int = 0
    night: int = 0
    jumps: bool = False
    narrow_firstcal: bool = False

    @property
    def scene(self) -> Scene:
        """The part that many nights share."""
        return Scene(**{name: getattr(self, name) for name in Scene.__dataclass_fields__})

    @property
    def freqs(self) -> FloatArray:
        """The channels, in Hz."""
        return np.linspace(self.low_mhz, self.high_mhz, self.channels) * 1e6

    @property
    def spans(self) -> list[slice]:
        """The stretches of time between restarts of the correlator."""
        half = self.times // 2
        return [slice(0, half), slice(half, self.times)] if self.jumps else [slice(0, self.times)]


def complex_normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Complex Gaussian numbers of unit variance."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def log_uniform(rng: np.random.Generator, ends: tuple[float, float], *shape: int) -> FloatArray:
    """Numbers that are as likely in any octave between the `ends`."""
    return np.exp(rng.uniform(np.log(ends[0]), np.log(ends[1]), shape))
