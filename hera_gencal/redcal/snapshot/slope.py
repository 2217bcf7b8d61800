"""The phase slope across the array, which a seed leaves arbitrary.

Redcal cannot see it. Cells that groups share can, since the same slope must then run across each
aperture. It is solved in every snapshot and taken off again before the gains are written.
"""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.geometry.cells import CellMap, lattice_steps
from hera_gencal.geometry.layout import Lattice, Layout
from hera_gencal.numerics.lanes import pack, unpack
from hera_gencal.redcal.snapshot.block import polar

SEARCH_STEPS = 12


class Slope:
    """Slopes have shape (2, LANES), in radians per lattice pitch, and multiply the data."""

    def __init__(
        self, layout: Layout, lattice: Lattice, cells: CellMap, offsets: FloatArray
    ) -> None:
        steps, subdivision = lattice_steps(layout, lattice)
        pitch = np.linalg.norm(lattice.basis, axis=1).max()
        self._step = lattice.basis / (pitch * subdivision)
        first = layout.group_start[:-1]
        self._groups = steps[layout.ant1[first]] - steps[layout.ant2[first]]
        self._antennas, self._cells = steps @ self._step, cells.uv / pitch
        self.offsets = offsets / pitch

    def turn_gains(self, gains: FloatArray, slope: FloatArray) -> FloatArray:
        """The gains that put `slope` on the calibrated data."""
        return _turned(gains, -self._antennas, slope)

    def turn_sky(self, sky: FloatArray, slope: FloatArray) -> FloatArray:
        """The cells with `slope` on them."""
        return _turned(sky, self._cells, slope)

    def group_turns(self, slope: FloatArray) -> ComplexArray:
        """The factor that one `slope`, shape (2,), puts on each group's visibility."""
        return np.exp(1j * self._groups @ self._step @ slope)

    def overlaps(self, means: ComplexArray) -> ComplexArray:
        """Correlations between neighbouring groups, from whitened means (n_groups, LANES)."""
        first, second, starts, _, _ = self._neighbours
        if not len(first):
            return np.zeros((0, means.shape[1]), complex)
        both = np.concatenate([means, means.conj()])
        return np.add.reduceat(both[first] * both[second].conj(), starts)

    def search(self, overlaps: ComplexArray) -> FloatArray:
        """The slope that centres the sky in the beam, where the `overlaps` become positive."""
        *_, trials, phases = self._neighbours
        return trials[(phases @ overlaps).real.argmax(axis=0)].T

    @cached_property
    def _neighbours(self) -> tuple[FloatArray, ...]:
        steps = np.concatenate([self._groups, -self._groups])
        first, second = KDTree(steps @ self._step).query_pairs(1.05, output_type="ndarray").T
        first, second = first[first < len(self._groups)], second[first < len(self._groups)]
        gaps, kind = np.unique(steps[first] - steps[second], axis=0, return_inverse=True)
        turns = np.fft.fftfreq(SEARCH_STEPS * round(1 / np.linalg.norm(self._step, axis=1).max()))
        turns = np.stack(np.meshgrid(turns, turns), axis=-1).reshape(-1, 2)
        trials = 2 * np.pi * turns @ np.linalg.inv(self._step).T
        order = np.argsort(kind.ravel())
        starts = np.searchsorted(kind.ravel()[order], np.arange(len(gaps)))
        return first[order], second[order], starts, trials, np.exp(2j * np.pi * turns @ gaps.T)


def _turned(values: FloatArray, places: FloatArray, slope: FloatArray) -> FloatArray:
    angles = (places @ slope).astype(values.dtype)
    return pack(unpack(values) * polar(1j * angles), values.dtype)
