"""Move samples from the file's order to the solver's, unphased and weighted, in one pass."""

from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, BoolArray, ComplexArray, FloatArray, IntArray
from hera_gencal.io.cadence import Grid
from hera_gencal.io.header import Header
from hera_gencal.io.sources import Block, FileSource, MemorySource


class Entries(NamedTuple):
    """One entry for each use of a row: where it goes, and what is done to it on the way.

    `first` and `second` index the noise table's antennas, `sign` is -1 to conjugate, `seconds`
    is the integration time and `delay` (s) the phasing to undo.
    """

    baseline: IntArray
    time: IntArray
    first: IntArray
    second: IntArray
    sign: FloatArray
    seconds: FloatArray
    delay: FloatArray


@dataclass(frozen=True, eq=False)
class Samples:
    """A file's samples, addressed by antenna numbers, solution times and ascending channels.

    `antennas` are those with data, ascending. `channel_order[k]` is the file's channel for the
    k-th lowest frequency, and `pol_columns` are the file's columns of the parallel hands.
    """

    source: FileSource | MemorySource
    header: Header
    grid: Grid
    antennas: IntArray
    channel_order: IntArray
    pol_columns: IntArray

    def locate(self, pairs: IntArray, times: IntArray) -> tuple[IntArray, IntArray, IntArray]:
        """The rows that hold `pairs` at `times`, ascending, with their positions in both."""
        index = self.grid.find(pairs[:, 0], pairs[:, 1])
        table = self.grid.rows[index[:, None], times]
        table[index < 0] = -1
        baseline, time, level = np.nonzero(table >= 0)
        row = table[baseline, time, level].astype(np.int64)
        order = np.argsort(row, kind="stable")
        return row[order], baseline[order], time[order]

    def is_reversed(self, rows: IntArray, first: IntArray) -> BoolArray:
        """Whether each row is stored with another antenna than `first` in front."""
        return self.header.ant1[rows] != first

    def gather(
        self,
        pairs: IntArray,
        times: IntArray,
        channels: IntArray,
        pols: IntArray,
        inverse_autos: FloatArray | None = None,
        dtype: type = np.complex128,
    ) -> tuple[ComplexArray, FloatArray]:
        """Visibilities and weights, both of shape (n_pols, n_pairs, n_times, n_channels).

        The weight is nsample dt dnu / (V_ii V_jj), and 0 for a sample that is missing, flagged,
        zero or not finite. `inverse_autos` (n_pols, n_antennas, n_times, n_channels) holds
        1 / V_ii; without it the autocorrelations are taken as 1.
        """
        vis: ComplexArray = np.zeros((len(pols), len(pairs), len(times), len(channels)), dtype)
        weights = np.zeros(vis.shape, vis.real.dtype)
        row, baseline, time = self.locate(pairs, times)
        if vis.size == 0 or len(row) == 0:
            return vis, weights
        if inverse_autos is None:
            inverse_autos = np.ones((len(pols), len(self.antennas), *vis.shape[2:]))
        entries = self._entries(pairs, row, baseline, time)
        stored = self.channel_order[channels]
        axis = self.header.freqs[stored], self.header.widths[stored]
        rows, starts, which = np.unique(row, return_index=True, return_inverse=True)
        starts = np.append(starts, len(row))
        ceiling = float(np.finfo(weights.dtype).max) * 1e-8  # leaves the solver room to sum
        for block in self.source.blocks(rows, stored, self.pol_columns[pols]):
            part = slice(starts[block.wanted.start], starts[block.wanted.stop])
            local = block.rows[which[part] - block.wanted.start]
            here = Entries(*(column[part] for column in entries))
            _scatter(block, local, here, axis, inverse_autos, ceiling, vis, weights)
        return vis, weights

    def _entries(
        self, pairs: IntArray, row: IntArray, baseline: IntArray, time: IntArray
    ) -> Entries:
        first, second = np.searchsorted(self.antennas, pairs.T)
        w = self.header.w
        return Entries(
            baseline,
            time,
            first[baseline],
            second[baseline],
            np.where(self.is_reversed(row, pairs[baseline, 0]), -1.0, 1.0),
            self.grid.seconds[row],
            np.zeros(len(row)) if w is None else w[row] / SPEED_OF_LIGHT,
        )


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _scatter(
    block: Block,
    local: IntArray,
    entries: Entries,
    axis: tuple[FloatArray, FloatArray],
    inverse_autos: FloatArray,
    ceiling: float,
    vis: ComplexArray,
    weights: FloatArray,
) -> None:
    """Copy the block's rows `local` into `vis` and `weights`, averaging rows that share a place."""
    freqs, widths = axis
    targets, channels = block.targets, block.channels
    for entry in range(len(local)):
        row, baseline, time = local[entry], entries.baseline[entry], entries.time[entry]
        sign, seconds, delay = entries.sign[entry], entries.seconds[entry], entries.delay[entry]
        for pol in range(len(block.pols)):
            column = block.pols[pol]
            first = inverse_autos[pol, entries.first[entry], time]
            second = inverse_autos[pol, entries.second[entry], time]
            for k in range(len(targets)):
                channel, target = channels[k], targets[k]
                real = float(block.parts[row, channel, column, 0])
                imag = float(block.parts[row, channel, column, 1])
                weight = block.nsamples[row, channel, column] * seconds * widths[target]
                weight *= first[target] * second[target]
                usable = 0 < abs(real) + abs(imag) < np.inf and 0 < weight < np.inf
                if block.flags[row, channel, column] or not usable:
                    continue
                value = complex(real, imag)
                if delay != 0:
                    value *= np.exp(2j * np.pi * delay * freqs[target])
                value = complex(value.real, sign * value.imag)
                before = weights[pol, baseline, time, target]
                if before > 0:
                    mean = vis[pol, baseline, time, target]
                    value = mean + (value - mean) * (weight / (weight + before))
                vis[pol, baseline, time, target] = value
                weights[pol, baseline, time, target] = min(weight + before, ceiling)
