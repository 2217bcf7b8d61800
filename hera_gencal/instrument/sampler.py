"""What learning asks of a run: samples of its snapshots, each a mean over a short while."""

from collections.abc import Callable
from dataclasses import dataclass

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, Snapshots
from hera_gencal.calibration.gains import solve_gains
from hera_gencal.gains.fitting import gain_curves
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.sampling import SamplePlan


@dataclass(frozen=True, eq=False)
class AveragedSample:
    """Raw `data`, and rough gains to `start` from. Each snapshot is a mean of `depth` integrations.

    `delays` are the antennas' cable delays, and `autos` (n_antennas, n_channels) their mean
    autocorrelations at all the channels of the run.
    """

    data: Snapshots
    start: ComplexArray
    delays: FloatArray
    autos: FloatArray
    depth: float = 1.0

    def curves(self, layout: Layout, channels: FloatArray, threads: int) -> ReferenceGains:
        """Smooth curves through redcal's gains, over the run's `channels`."""
        assert self.data.clock is not None
        found = solve_gains(self.data, layout, self.start, threads=threads)
        axes = self.data.clock.times, self.data.freqs, channels[[0, -1]]
        return gain_curves(found.gains, found.solved, self.delays, layout, *axes)


@dataclass(frozen=True, eq=False)
class Sampler:
    """A run with usable integrations at `dates`, and data in the channels `usable` of `freqs`."""

    layout: Layout
    freqs: FloatArray
    usable: BoolArray
    dates: FloatArray
    draw: Callable[[SamplePlan], AveragedSample]
