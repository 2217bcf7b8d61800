"""An antenna's beam as a `UVBeam`, for other tools."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.errors import GencalError
from hera_gencal.io.guard import offline
from hera_gencal.version import __version__

Voltage: TypeAlias = Callable[[float, FloatArray, FloatArray], ComplexArray]  # of Hz, east, north

# Degrees. Splines do not cross the zenith, and err there in proportion to the second step.
AZIMUTHS, ZENITH_ANGLES = np.arange(0, 360, 2.0), np.linspace(0, 90, 361)
FREQ_STEP = 4e6  # Hz; the rim of a 14 m dish then turns by under 0.6 radians between two planes
FEWEST_FREQS = 4  # that pyuvdata's default, cubic, interpolation needs
# Each feed's name in a UVBeam, its angle from north, and its field at the zenith (east, north).
FEEDS = {
    "ee": ("x", np.pi / 2, (1, 0)),
    "nn": ("y", 0.0, (0, 1)),
    "rr": ("r", 0.0, (0.5**0.5, -1j * 0.5**0.5)),
    "ll": ("l", 0.0, (0.5**0.5, 1j * 0.5**0.5)),
}


def frequency_grid(low: float, high: float) -> FloatArray:
    """Evenly spaced frequencies that span a band finely enough to interpolate a beam."""
    count = max(int(np.ceil((high - low) / FREQ_STEP)) + 1, FEWEST_FREQS)
    return np.unique(np.linspace(low, high, count))


def checked_frequencies(freqs: ArrayLike) -> FloatArray:
    """A user's `freqs` as a list of Hz."""
    try:
        values = np.atleast_1d(np.asarray(freqs, float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not values.size or not (np.isfinite(values) & (values > 0)).all():
        raise GencalError("freqs must be one or more frequencies, as plain numbers of Hz")
    return values


def efield_beam(voltages: Mapping[str, Voltage], freqs: FloatArray, name: str) -> Any:
    """A `UVBeam` of the upper hemisphere, with a feed for each polarization of `voltages`.

    Each feed is purely co-polar, by Ludwig's third definition. matvis conjugates the first
    antenna's beam, and we the second's, so the values are the conjugates of ours.
    """
    from pyuvdata import UVBeam

    pols = [pol for pol in FEEDS if pol in voltages]
    azimuth, zenith_angle = np.radians(AZIMUTHS), np.radians(ZENITH_ANGLES)
    cos, sin = np.cos(azimuth), np.sin(azimuth)  # pyuvdata's azimuth runs from east to north
    east, north = np.sin(zenith_angle)[:, None] * np.array([cos, sin])[:, None]
    data = np.empty((2, len(pols), len(freqs), *east.shape), complex)
    for feed, pol in enumerate(pols):
        components = np.tensordot(FEEDS[pol][2], [[-sin, cos], [cos, sin]], 1)[:, None]
        for k, freq in enumerate(freqs):
            data[:, feed, k] = components * voltages[pol](freq, east, north).conj()
    with offline():
        return UVBeam.new(
            telescope_name="unknown",
            feed_name=name,
            model_name="hera_gencal",
            model_version=__version__,
            data_normalization="physical",  # not "peak": the gains already hold every scale
            beam_type="efield",
            freq_array=freqs,
            feed_array=np.array([FEEDS[pol][0] for pol in pols]),
            feed_angle=np.array([FEEDS[pol][1] for pol in pols]),
            axis1_array=azimuth,
            axis2_array=zenith_angle,
            data_array=data,
            history=f"The beam of {name}, learned by hera_gencal {__version__}.",
        )
