"""What the simulator asks of an array of antennas.

Signs are pyuvdata's: V_ij = v_i conj(v_j), a wave from s gives the voltage exp(-2 pi i x.s f / c)
at x, and a delay multiplies it by exp(2 pi i f delay).
"""

from typing import Protocol

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray


class Antennas(Protocol):
    """One feed of every antenna, for co-polar waves.

    `diameter` is what a header would say. `paths` is the longest detour, in metres, that a wave
    takes by way of other antennas. `pointing` (n, 2) is in degrees from the array's mean, along
    `Scene.axes`, and NaN where the antennas are built alike.
    """

    diameter: float
    paths: float
    pointing: FloatArray

    def patterns(self, directions: FloatArray, freq: float) -> ComplexArray:
        """(n_directions, n_patterns), about an antenna's centre. The last is the ideal beam."""

    def voltages(self, patterns: ComplexArray, fringes: ComplexArray, freq: float) -> ComplexArray:
        """(n_directions, n_antennas), given the `plane_waves` at the antennas' centres."""


def plane_waves(directions: FloatArray, places: FloatArray, freq: float) -> ComplexArray:
    """The voltage at each place for a wave from each direction, (n_directions, n_places)."""
    turns = directions @ (places.T * (-freq / SPEED_OF_LIGHT))
    phases = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    waves = np.empty(phases.shape, np.complex64)
    waves.real, waves.imag = np.cos(phases), np.sin(phases)
    return waves


def far_field(
    directions: FloatArray, places: FloatArray, currents: ComplexArray, freq: float
) -> ComplexArray:
    """The patterns (n_directions, n) of point radiators, with `currents` (n_places, n)."""
    currents, block = currents.astype(np.complex64), 128  # directions that stay in the CPU's cache
    parts = np.split(directions, range(block, len(directions), block))
    return np.concatenate([plane_waves(part, places, freq) @ currents for part in parts])
