"""Which snapshots the beams are fitted to, and how they are dealt into blocks."""

from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray, IntArray
from hera_gencal.geometry.clock import DAY
from hera_gencal.geometry.layout import Layout
from hera_gencal.numerics.lanes import LANES

SAMPLES = 600_000  # visibilities in the sample at an effort of 1
SNAPSHOT_RANGE = (64, 512)
NODE_WIDTH = 0.02  # of the frequency: the channels of one node share their beams
BAND_WIDTH = 0.05  # of the frequency: the sample has a node in each band, and the report a row
MAX_BANDS = 8
MAX_TIMES = 64
SPECTRUM_SPACING = 0.5e6  # Hz; resolves a microsecond, which is the longest path across HERA's core
# The coupling's largest term has no fringes, and noise limits it. So its means last as long as the
# gains hold still to about 0.1%.
SPECTRUM_SECONDS = 1200.0
FEWEST_TIMES = 3  # in such a sample, to tell what is static
MAX_CHANNELS = 256  # the work on the misfit's spectra goes as their cube


@dataclass(frozen=True, eq=False)
class SamplePlan:
    """The sample is every one of `channels` at every one of `times`; both are ascending indices.

    With `seconds`, a mean may last that long whatever the fringes, and need not be centred.
    """

    times: IntArray
    channels: IntArray
    seconds: float = 0.0


def evenly_spaced(values: IntArray, count: int) -> IntArray:
    """At most `count` of `values`, evenly spaced."""
    if len(values) <= count:
        return values
    return values[((np.arange(count) + 0.5) * len(values) / count).astype(int)]


def band_edges(freqs: FloatArray) -> FloatArray:
    """Edges of equally wide bands over `freqs`."""
    low, high = float(freqs.min()), float(freqs.max())
    n_bands = np.clip(round(2 * (high - low) / (high + low) / BAND_WIDTH), 1, MAX_BANDS)
    return np.linspace(low, high, n_bands + 1)


def plan_samples(
    layout: Layout, n_times: int, usable_channels: BoolArray, freqs: FloatArray, effort: float = 1.0
) -> SamplePlan:
    """A sample of bounded size. It favours times over channels, since a new time is a new sky."""
    usable = np.flatnonzero(usable_channels)
    wanted = max(np.clip(SAMPLES / layout.n_baselines, *SNAPSHOT_RANGE) * effort, 1)
    if n_times * len(usable) <= wanted:
        return SamplePlan(np.arange(n_times), usable)
    n_bands = len(band_edges(freqs)) - 1
    n_blocks = max(round(wanted / LANES), n_bands)
    n_nodes = min(max(n_bands, 2), n_blocks)
    n_kept = min(n_times, LANES * (n_blocks // n_nodes), MAX_TIMES)
    times = evenly_spaced(np.arange(n_times), n_kept)
    run = max(LANES // n_kept, 1)
    n_runs = max(round(LANES * n_blocks / (n_kept * run)), n_nodes)
    if n_runs * run >= len(usable):
        return SamplePlan(times, usable)
    starts = ((np.arange(n_runs) + 0.5) * len(usable) / n_runs - run / 2).astype(int)
    return SamplePlan(times, usable[np.unique(starts[:, None] + np.arange(run))])


def plan_spectra(
    layout: Layout, dates: FloatArray, usable_channels: BoolArray, freqs: FloatArray, samples: float
) -> SamplePlan:
    """At most `samples` visibilities for the coupling, which needs many channels more than times.

    The channels are spaced unevenly, so that no delay can pass for another.
    """
    usable, snapshots = np.flatnonzero(usable_channels), samples / layout.n_baselines
    n_times = len(middles := _stretches(dates))
    wanted = max(np.ptp(freqs[usable]) / SPECTRUM_SPACING + 1, snapshots / min(n_times, MAX_TIMES))
    n_freqs = int(np.clip(min(wanted, snapshots / min(n_times, FEWEST_TIMES)), 1, MAX_CHANNELS))
    if n_freqs < len(usable):
        places = np.arange(n_freqs) + np.random.default_rng(0).random(n_freqs)
        usable = usable[np.unique((places * len(usable) / n_freqs).astype(int))]
    n_kept = int(np.clip(snapshots / len(usable), 1, min(n_times, MAX_TIMES)))
    return SamplePlan(evenly_spaced(middles, n_kept), usable, SPECTRUM_SECONDS)


def _stretches(dates: FloatArray) -> IntArray:
    """The middle integration of each stretch of the run that makes one mean for the coupling.

    Unlike dishes leave the same misfit until the sky has moved. The fit takes its times to be
    independent, so in many short means that misfit would count many times, and pass for coupling.
    """
    # Less a second, so that the rounding of the dates decides nothing.
    length, edges = min(SPECTRUM_SECONDS / DAY, np.ptp(dates) / FEWEST_TIMES) - 1 / DAY, [0]
    while (first := edges[-1]) < len(dates):
        edges.append(max(int(np.searchsorted(dates, dates[first] + length)), first + 1))
    return (np.array(edges[:-1]) + edges[1:] - 1) // 2


def deal_blocks(has_data: BoolArray, freqs: FloatArray) -> list[tuple[float, IntArray, IntArray]]:
    """Blocks as (frequency, times, channels), from the snapshots in `has_data` (n_times, n_freqs).

    Blocks of one node, a narrow run of channels, have the same frequency.
    """
    pending, blocks = has_data.any(axis=0), []
    while pending.any():
        first = pending.argmax()
        node = pending & (freqs <= freqs[first] * (1 + NODE_WIDTH))
        channels, times = np.nonzero((has_data & node).T)
        for lanes in np.array_split(np.arange(len(times)), -(-len(times) // LANES)):
            blocks.append((float(freqs[channels].mean()), times[lanes], channels[lanes]))
        pending = pending & ~node
    return blocks
