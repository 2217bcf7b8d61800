"""Move samples from the file's order to the solver's, unphased and weighted, in one pass."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, BoolArray, ComplexArray, FloatArray, IntArray
from hera_gencal.io.read.data.cadence import Grid
from hera_gencal.io.read.data.header import Header
from hera_gencal.io.read.data.sources import Block, FileSource, MemorySource
from hera_gencal.numerics.lanes import kernel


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
        """Whether each row holds the conjugate of the baseline that has `first` in front."""
        return (self.header.ant1[rows] != first) ^ self.header.conjugated

    def gather(
        self,
        pairs: IntArray,
        times: IntArray,
        channels: IntArray,
        pols: IntArray,
        inverse_autos: FloatArray | None = None,
        dtype: type = np.complex128,
        *,
        count: bool = False,
        crossed: bool = False,
    ) -> tuple[ComplexArray, FloatArray]:
        """Visibilities and weights, both of shape (n_pols, n_pairs, n_times, n_channels).

        The weight is nsample dt dnu / (V_ii V_jj), and 0 for a sample that is missing, flagged,
        zero or not finite. `inverse_autos` (n_pols, n_antennas, n_times, n_channels) holds
        1 / V_ii; without it the autocorrelations are taken as 1. With `count` the weight is the
        nsample alone, at the grid's cadence. `crossed` means that `pols` are the two cross hands,
        which change places on a baseline that is stored the other way round.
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
        if count:
            entries = entries._replace(seconds=entries.seconds / self.grid.durations[times[time]])
            axis = axis[0], np.ones(len(stored))
        swapped = self.header.ant1[row] != pairs[baseline, 0]
        rows, starts, which = np.unique(row, return_index=True, return_inverse=True)
        starts = np.append(starts, len(row))
        ceiling = float(np.finfo(weights.dtype).max) * 1e-8  # leaves the solver room to sum
        columns, pol_places = np.unique(self.pol_columns[pols], return_inverse=True)
        distinct, places = np.unique(stored, return_inverse=True)
        in_order = np.array_equal(distinct, stored)
        plain = self.header.w is None and self.grid.rows.shape[2] == 1
        for wanted, held, block in self.source.blocks(rows, distinct, columns):
            if not in_order:
                block = Block(*(array.take(places, axis=2) for array in block))
            part = slice(starts[wanted.start], starts[wanted.stop])
            local = held[which[part] - wanted.start]
            routes: list[tuple[slice | BoolArray, IntArray]] = [(slice(None), pol_places)]
            if crossed:
                routes = [(~swapped[part], pol_places), (swapped[part], pol_places[::-1])]
            for some, sources in routes:
                here = Entries(*(column[part][some] for column in entries))
                for pol, place in enumerate(sources):
                    one = Block(*(array[place] for array in block))
                    powers, out = inverse_autos[pol], (vis[pol], weights[pol])
                    _scatter(one, local[some], here, axis, powers, ceiling, plain, *out)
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


@kernel
def _scatter(
    block: Block,
    local: IntArray,
    entries: Entries,
    axis: tuple[FloatArray, FloatArray],
    inverse_autos: FloatArray,
    ceiling: float,
    plain: bool,
    vis: ComplexArray,
    weights: FloatArray,
) -> None:
    """Copy one polarization of the block's rows `local` into `vis` and `weights`.

    Unless the data are `plain`, phasing is undone and rows that share a place are averaged.
    """
    freqs, widths = axis
    real, imag, weight = np.empty(len(freqs)), np.empty(len(freqs)), np.empty(len(freqs))
    for entry in range(len(local)):
        row, baseline, time = local[entry], entries.baseline[entry], entries.time[entry]
        parts, flags, nsamples = block.parts[row].ravel(), block.flags[row], block.nsamples[row]
        first = inverse_autos[entries.first[entry], time]
        second = inverse_autos[entries.second[entry], time]
        sign, seconds = entries.sign[entry], entries.seconds[entry]
        for k in range(len(freqs)):  # free of branches, so that it runs as vector instructions
            x, y = np.float64(parts[2 * k]), np.float64(parts[2 * k + 1])
            w = nsamples[k] * seconds * widths[k] * first[k] * second[k]
            size = abs(x) + abs(y)
            usable = (size > 0) & (size < np.inf) & (w > 0) & (w < np.inf) & ~flags[k]
            real[k] = x if usable else 0.0
            imag[k] = sign * y if usable else 0.0
            weight[k] = min(w, ceiling) if usable else 0.0
        values, totals = vis[baseline, time], weights[baseline, time]
        if plain:
            for k in range(len(freqs)):
                values[k], totals[k] = complex(real[k], imag[k]), weight[k]
            continue
        turn = 2j * np.pi * sign * entries.delay[entry]
        for k in range(len(freqs)):
            if weight[k] > 0:
                value = complex(real[k], imag[k]) * np.exp(turn * freqs[k])
                total = totals[k] + weight[k]
                values[k] += (value - values[k]) * (weight[k] / total)
                totals[k] = min(total, ceiling)
