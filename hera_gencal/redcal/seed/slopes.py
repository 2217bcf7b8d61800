"""Find the plane that phases across the array follow, by any number of turns."""

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray
from hera_gencal.redcal.seed.delays import unit_phasor

REACH = 1.25 * np.pi  # between neighbours; on a hexagonal lattice, half a turn misses some slopes
MAX_SLOPES = 200  # to each side, along each axis; it bounds the cost for sparse arrays
CORE = 90  # per cent of the antennas set the search's resolution, so that outriggers do not


class SlopeSearch:
    """A matched filter over the `solved` antennas, whose phase degeneracies are `free`.

    The antennas lie on a lattice that is `subdivision` times finer than their spacing.
    """

    def __init__(
        self, positions: FloatArray, free: FloatArray, solved: BoolArray, subdivision: int = 1
    ) -> None:
        self.solved = solved
        # Projecting gives the ideal positions, along which a slope is exactly degenerate.
        self._ideal = ideal = free @ (free.T @ (positions - np.median(positions[solved], axis=0)))
        distances = np.linalg.norm(positions[solved, None] - positions[solved], axis=2)
        extent = 2 * np.percentile(np.linalg.norm(ideal[solved], axis=1), CORE)
        limit = REACH * subdivision / distances[distances > 0].min()
        half = min(int(2 * limit * extent / np.pi) + 2, MAX_SLOPES)
        self._slopes = np.linspace(-limit, limit, 2 * half + 1)
        self._east, self._north = (unit_phasor(-np.outer(self._slopes, x)) for x in ideal[solved].T)

    def best(self, phases: FloatArray) -> tuple[FloatArray, float]:
        """The best plane for the solved antennas' `phases`, at all antennas, and its coherence."""
        response = (self._east * unit_phasor(phases)) @ self._north.T
        peak = np.unravel_index(np.abs(response).argmax(), response.shape)
        plane = self._ideal @ self._slopes[list(peak)] + np.angle(response[peak])
        return plane, float(np.abs(response[peak])) / len(phases)
