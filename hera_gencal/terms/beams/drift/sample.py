"""What the drift fit takes from a run: a few channels of each band, on the largest short groups."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hera_gencal.arrays import (
    SPEED_OF_LIGHT,
    BoolArray,
    ComplexArray,
    FloatArray,
    IntArray,
    Snapshots,
)
from hera_gencal.calibration.gains import solve_gains
from hera_gencal.gains.fitting import gain_curves
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.geometry.clock import DAY, EARTH_RATE
from hera_gencal.geometry.groups import select_baselines
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.sampler import AveragedSample, Sampler
from hera_gencal.instrument.sampling import SamplePlan, evenly_spaced
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.medians import row_medians
from hera_gencal.redcal.snapshot.descent import CLOSER

BAND_RATIO = 1.25  # of a band's ends; over this, a pixel's spectrum and a beam's change are linear
CHANNELS = 6  # of a band: the map takes four, and interference may spoil some
SPACING = 0.15  # beam widths that the sky drifts between the sample's times, at an effort of 1
MOST_SAMPLES = 30e6  # visibilities drawn at once, which is about a gigabyte at the peak
INTERFERENCE = 5.0  # times the power of the other channels at that time, where the sky is smooth
SPIKE = 25.0  # times a snapshot's mean misfit, which no dish gives to a single baseline


def beam_widths(seconds: FloatArray, freq: float, diameter: float) -> FloatArray:
    """How far the sky at the equator drifts in these times, in widths of the beam."""
    return EARTH_RATE * seconds * diameter * freq / SPEED_OF_LIGHT


def plan_bands(supply: Sampler, diameter: float, effort: float) -> list[SamplePlan]:
    """A plan for each band that has data."""
    usable = np.flatnonzero(supply.usable)
    freqs, plans = supply.freqs[usable], []
    count = max(int(np.ceil(np.log(freqs[-1] / freqs[0]) / np.log(BAND_RATIO))), 1)
    for low, high in pairwise(np.geomspace(freqs[0] - 1, freqs[-1] + 1, count + 1)):
        if len(own := usable[(low <= freqs) & (freqs < high)]):
            channels = np.unique(own[np.linspace(0, len(own) - 1, CHANNELS).round().astype(int)])
            drift = beam_widths(np.ptp(supply.dates) * DAY, supply.freqs[own[-1]], diameter)
            room = MOST_SAMPLES / supply.layout.n_baselines / len(channels)
            n_times = max(int(min(float(effort * drift / SPACING), room)), 2)
            plans.append(SamplePlan(evenly_spaced(np.arange(len(supply.dates)), n_times), channels))
    return plans


@dataclass(frozen=True, eq=False)
class SteadySample:
    """Means of `depth` integrations on `layout`, over gains that stay the same at all their times.

    Each channel is scaled to unit power.
    """

    layout: Layout
    data: Snapshots
    depth: float

    def group_means(self) -> tuple[ComplexArray, FloatArray]:
        """Each group's mean and its variance, infinite without data, (time, channel, group)."""
        weights, starts = self.data.weights, self.layout.group_start[:-1]
        sums, totals = (np.add.reduceat(x, starts) for x in (weights * self.data.vis, weights))
        variance = np.divide(1, totals, out=np.full(totals.shape, np.inf), where=totals > 0)
        return np.moveaxis(ratio(sums, totals), 0, -1), np.moveaxis(variance, 0, -1)


def steady_sample(
    sample: AveragedSample, layout: Layout, groups: IntArray, threads: int
) -> SteadySample | None:
    """The `groups` of `sample`, which has no jump, without interference."""
    data, kept = sample.data, np.isin(layout.group, groups)
    assert data.clock is not None
    found = solve_gains(data, layout, sample.start, threads=threads, goal=CLOSER)
    short = select_baselines(layout, kept)
    vis, weights = data.vis[kept].astype(complex), data.weights[kept].astype(float)
    weights *= _free_of_interference(*_calibrated(vis, weights, found.gains, short), short)
    solved = found.solved & weights.any(axis=0)
    times = np.flatnonzero(solved.any(axis=(0, 2)))
    counts = solved[:, times].any(axis=0).sum(axis=0)
    channels = np.flatnonzero(counts > counts.max() / 2)
    times = times[solved[:, times][..., channels].any(axis=(0, 2))]
    if not len(times):
        return None

    gains, solved, vis, weights = (
        x[:, times][..., channels] for x in (found.gains, solved, vis, weights)
    )
    clock, freqs = data.clock[times], data.freqs[channels]
    curves = gain_curves(gains, solved, sample.delays, layout, clock.times, freqs, freqs[[0, -1]])
    smooth, live = curves.at(freqs)[:, None], solved & (curves.known > 0)[:, None, None]
    logs = aligned_logs(layout, gains / smooth, live)
    steady = smooth * np.exp(ratio(logs.sum(axis=1), live.sum(axis=1)))[:, None]
    vis, weights = _calibrated(vis, weights * (live[short.ant1] & live[short.ant2]), steady, short)
    if not weights.any(axis=(0, 1)).all():
        return None
    power = ratio(
        (np.abs(vis) ** 2 * (weights > 0)).sum(axis=(0, 1)), (weights > 0).sum(axis=(0, 1))
    )
    seen = np.isin(short.group, short.group[weights.any(axis=(1, 2))])
    data = Snapshots(vis[seen] / np.sqrt(power), weights[seen] * power, freqs, clock)
    return SteadySample(select_baselines(short, seen), data, sample.depth)


def without_baselines(sample: SteadySample, pairs: IntArray) -> SteadySample:
    """`sample` with no weight on the antenna `pairs` (2, n)."""
    layout = sample.layout
    hidden = np.zeros((layout.n_antennas,) * 2, bool)
    hidden[*pairs] = True
    weights = sample.data.weights * ~hidden[layout.ant1, layout.ant2, None, None]
    return replace(sample, data=replace(sample.data, weights=weights))


def _calibrated(
    vis: ComplexArray, weights: FloatArray, gains: ComplexArray, layout: Layout
) -> tuple[ComplexArray, FloatArray]:
    response = gains[layout.ant1] * gains[layout.ant2].conj()
    return vis / response, weights * np.abs(response) ** 2


def _free_of_interference(vis: ComplexArray, weights: FloatArray, layout: Layout) -> BoolArray:
    starts, counts = layout.group_start[:-1], np.count_nonzero(weights, axis=0)
    means = ratio(*(np.add.reduceat(x, starts) for x in (weights * vis, weights)))
    misfit = weights * np.abs(vis - means[layout.group]) ** 2
    clean = misfit <= SPIKE * ratio(misfit.sum(axis=0), counts) + 1
    for values in (misfit, weights * np.abs(vis) ** 2):
        power = ratio(values.sum(axis=0), counts)
        clean &= power <= INTERFERENCE * (row_medians(power, counts > 0)[:, None] + 1)
    return clean
