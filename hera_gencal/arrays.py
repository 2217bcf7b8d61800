"""Array type aliases, and the block of data that the solver works on."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from hera_gencal.geometry.clock import Clock

# The solver runs in single or double precision, so the aliases name the kind and leave the width.
FloatArray: TypeAlias = NDArray[Any]
ComplexArray: TypeAlias = NDArray[Any]
IntArray: TypeAlias = NDArray[Any]
BoolArray: TypeAlias = NDArray[np.bool_]

SPEED_OF_LIGHT = 299_792_458.0


@dataclass(frozen=True)
class Snapshots:
    """Raw cross-correlations of one polarization, on a `Layout`'s baselines and in its order.

    `vis` and `weights` have shape (n_baselines, n_times, n_freqs). A weight is the inverse of
    the complex noise variance, and 0 where the sample is flagged or missing. `vis` is finite
    everywhere. `freqs` is in Hz, ascending. The coupling and a sky model also need the `clock`,
    and the coupling the raw `autos` (n_antennas, n_times, n_freqs), which are 0 where unknown.
    """

    vis: ComplexArray
    weights: FloatArray
    freqs: FloatArray
    clock: "Clock | None" = None
    autos: FloatArray | None = None

    def at_channels(self, which: IntArray) -> "Snapshots":
        """A copy of some channels."""
        vis, weights = self.vis.take(which, 2), self.weights.take(which, 2)
        autos = None if self.autos is None else self.autos.take(which, 2)
        return Snapshots(vis, weights, self.freqs[which], self.clock, autos)

    def at_times(self, which: IntArray | slice) -> "Snapshots":
        """Some times: a view, if they are a slice."""
        autos = None if self.autos is None else self.autos[:, which]
        clock = self.clock and self.clock[which]
        return Snapshots(self.vis[:, which], self.weights[:, which], self.freqs, clock, autos)
