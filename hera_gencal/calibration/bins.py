"""Means over a few neighbouring snapshots, which obey the same model as each of them.

Only the smooth part of what the beams change is kept, so they need be solved only on such means.
"""

from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, Snapshots
from hera_gencal.geometry.clock import DAY, EARTH_RATE, Clock
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.numerics.lanes import LANES, inline, kernel
from hera_gencal.redcal.snapshot.block import plain_wiring
from hera_gencal.redcal.snapshot.kernels import Wiring

# Between a bin's first and last snapshot. At HERA's 122 kHz and 10 s, a bin has four channels and
# two times. It keeps 99% of a ripple of 100 ns, and 90% of the core's fastest fringe.
WIDEST, LONGEST = 0.4e6, 12.0


@dataclass(frozen=True)
class Bins:
    """How many `times` and `channels` make a bin, counted from the first of a file."""

    times: int = 1
    channels: int = 1

    @staticmethod
    def of(times: FloatArray, freqs: FloatArray) -> "Bins":
        """The bins of a file. One too narrow to fill a block with them has none."""
        channels = _most(freqs, WIDEST, len(freqs) // LANES)
        return Bins(_most(times * DAY, LONGEST, len(times)) if channels > 1 else 1, channels)

    @property
    def size(self) -> int:
        """Snapshots in a whole bin."""
        return self.times * self.channels

    def sums(self, values: FloatArray) -> FloatArray:
        """The sum of `values` (..., n_times, n_freqs) in each bin."""
        return _sums(_sums(values, self.channels).swapaxes(-1, -2), self.times).swapaxes(-1, -2)

    def spread(self, values: FloatArray, grid: tuple[int, ...]) -> FloatArray:
        """Each bin's value in all its snapshots of a `grid` of times and channels."""
        return values.repeat(self.times, -2).repeat(self.channels, -1)[..., : grid[0], : grid[1]]

    def means(
        self,
        data: Snapshots,
        layout: Layout,
        gains: ComplexArray,
        solved: BoolArray,
        beams: Instrument,
    ) -> tuple[Snapshots, ComplexArray]:
        """The means of `data` over their `solved` `gains`, as raw data, and the gains of those."""
        freqs, clock = _means(data.freqs, self.channels), data.clock and self._clock(data.clock)
        own = self._typical(gains, solved, data.freqs, layout, beams)
        # Raw gains span decades, and their fourth power would not fit single precision.
        size, dtype = np.abs(own).max(axis=0), data.vis.dtype
        fine = np.where(solved, gains / self.spread(size, gains.shape[1:]), 0)
        vis = np.zeros((layout.n_baselines, *own.shape[1:]), dtype)
        weights = np.zeros(vis.shape, vis.real.dtype)
        given = (np.ascontiguousarray(x) for x in (data.vis, data.weights))
        both = (np.ascontiguousarray(x, dtype) for x in (fine, own / size))
        _average(plain_wiring(layout), *given, *both, self.times, self.channels, vis, weights)
        return Snapshots(vis, weights, freqs, clock), own

    def _typical(
        self,
        gains: ComplexArray,
        solved: BoolArray,
        freqs: FloatArray,
        layout: Layout,
        beams: Instrument,
    ) -> ComplexArray:
        """The gains of each bin's fullest snapshot.

        A sky model finds their degeneracies against its frame, so they follow it to the centre.
        """
        sky = next((fit.sky for fit in beams.fits.values() if fit.sky), None)
        if sky is not None:
            frame = sky.frame.for_antennas(beams.rows(layout.antennas))
            centres = _means(freqs, self.channels).repeat(self.channels)[: len(freqs)]
            gains = gains * (frame.at(centres) / frame.at(freqs))[:, None]
        own = np.ones(self.sums(solved).shape, complex)
        best, fullness = np.zeros(own.shape, int), solved * solved.sum(axis=0)
        for t, f in np.ndindex(self.times, self.channels):
            members = np.s_[:, t :: self.times, f :: self.channels]
            here = tuple(map(slice, fullness[members].shape))
            np.copyto(own[here], gains[members], where=fullness[members] > best[here])
            np.maximum(best[here], fullness[members], out=best[here])
        return own

    def _clock(self, clock: Clock) -> Clock:
        first, times = clock[:: self.times], _means(clock.times, self.times)
        lags = (times - first.times) * DAY
        # Two samples 2 x apart smear a fringe as does an integration of 2 sqrt(3) x.
        return Clock(times, first.lsts + EARTH_RATE * lags, 2 * np.sqrt(3) * lags, clock.latitude)


def _most(axis: FloatArray, reach: float, limit: int) -> int:
    """The largest power of two, up to `limit`, whose runs of `axis` all lie within `reach`."""
    size = 1
    while 2 * size <= min(limit, LANES):
        starts = np.arange(0, len(axis), 2 * size)
        if (np.maximum.reduceat(axis, starts) - axis[starts]).max() > reach:
            break
        size *= 2
    return size


def _sums(values: FloatArray, size: int) -> FloatArray:
    return np.add.reduceat(values, np.arange(0, values.shape[-1], size), axis=-1)


def _means(axis: FloatArray, size: int) -> FloatArray:
    return _sums(axis, size) / _sums(np.ones(len(axis)), size)


@kernel
def _average(
    wiring: Wiring,
    vis: ComplexArray,
    weights: FloatArray,
    gains: ComplexArray,
    own: ComplexArray,
    tall: int,
    wide: int,
    out: ComplexArray,
    totals: FloatArray,
) -> None:
    """Each baseline's mean departure from its group, plus the group's mean, times the `own` gains.

    A plain mean would make baselines differ that are flagged in different snapshots.
    """
    mean, weight = np.empty_like(vis[0]), np.empty_like(weights[0])
    values, shares = np.empty_like(mean), np.empty_like(weight)
    whole, whole_weight = np.zeros_like(out[0]), np.zeros_like(totals[0])
    for group in range(len(wiring.cells)):
        members = range(wiring.group_start[group], wiring.group_start[group + 1])
        mean[:], weight[:], whole[:], whole_weight[:] = 0, 0, 0, 0
        for b in members:
            _add(vis[b], weights[b], gains[wiring.ant1[b]], gains[wiring.ant2[b]], mean, weight)
        _collect(mean, weight, tall, wide, whole, whole_weight)
        _divide(mean, weight)
        _divide(whole, whole_weight)
        for b in members:
            i, j = wiring.ant1[b], wiring.ant2[b]
            values[:], shares[:] = 0, 0
            _add(vis[b], weights[b], gains[i], gains[j], values, shares)
            for t in range(len(mean)):
                for f in range(mean.shape[1]):
                    values[t, f] -= shares[t, f] * mean[t, f]
            _collect(values, shares, tall, wide, out[b], totals[b])
            _divide(out[b], totals[b])
            for t in range(len(whole)):
                for f in range(whole.shape[1]):
                    both = own[i, t, f] * np.conj(own[j, t, f])
                    out[b, t, f] = (out[b, t, f] + whole[t, f]) * both
                    totals[b, t, f] /= both.real**2 + both.imag**2


@inline
def _add(
    vis: ComplexArray,
    weights: FloatArray,
    first: ComplexArray,
    second: ComplexArray,
    values: ComplexArray,
    shares: FloatArray,
) -> None:
    """Add the calibrated samples times their weights to `values`, and the weights to `shares`."""
    for t in range(len(vis)):
        for f in range(vis.shape[1]):
            both = np.conj(first[t, f]) * second[t, f]
            values[t, f] += vis[t, f] * both * weights[t, f]
            shares[t, f] += (both.real * both.real + both.imag * both.imag) * weights[t, f]


@inline
def _collect(
    values: ComplexArray,
    shares: FloatArray,
    tall: int,
    wide: int,
    sums: ComplexArray,
    totals: FloatArray,
) -> None:
    for t in range(len(values)):
        for k in range(sums.shape[1]):
            total, weight = sums[t // tall, k], totals[t // tall, k]
            for f in range(k * wide, min(k * wide + wide, values.shape[1])):
                total, weight = total + values[t, f], weight + shares[t, f]
            sums[t // tall, k], totals[t // tall, k] = total, weight


@inline
def _divide(sums: ComplexArray, totals: FloatArray) -> None:
    for t in range(len(sums)):
        for f in range(sums.shape[1]):
            sums[t, f] *= np.float32(1) / totals[t, f] if totals[t, f] > 0 else np.float32(0)
