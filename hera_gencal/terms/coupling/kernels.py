"""Between raw visibilities by baseline, and the calibrated matrices that the coupling acts on."""

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.numerics.lanes import inline, kernel
from hera_gencal.redcal.snapshot.kernels import Wiring

SPIKE = 100.0  # times the mean power of the rest of its group, of which there must be three


@kernel
def calibrate(
    wiring: Wiring,
    vis: ComplexArray,
    weights: FloatArray,
    first: ComplexArray,
    second: ComplexArray,
    bounds: FloatArray,
    trusted: BoolArray,
    out: ComplexArray,
) -> None:
    """`vis` (baseline, channel) over the gains and mended, as `out` (channel, baseline)."""
    left, right, n = 1 / first, np.conj(1 / second), first.shape[1]
    count, power, peak = np.empty(n), np.empty(n), np.empty(n)
    for group in range(len(wiring.cells)):
        count[:], power[:], peak[:] = 0, 0, 0
        members = range(wiring.group_start[group], wiring.group_start[group + 1])
        for b in members:
            i, j = wiring.ant1[b], wiring.ant2[b]
            for k in range(n if trusted[i] and trusted[j] else 0):
                if weights[b, k] > 0:
                    out[k, b] = value = vis[b, k] * left[i, k] * right[j, k]
                    size = np.float64(value.real) ** 2 + np.float64(value.imag) ** 2
                    count[k] += 1
                    power[k] += min(size, peak[k])  # of all but the largest
                    peak[k] = max(size, peak[k])
        for k in range(n):
            limit = bounds[k] ** 2
            if count[k] > 3:
                limit = min(limit, SPIKE * power[k] / (count[k] - 1))
            if count[k] < len(members) or peak[k] > limit:
                _fill(wiring, group, weights[:, k], trusted, limit, out[k])


@inline
def _fill(
    wiring: Wiring,
    group: int,
    weights: FloatArray,
    trusted: BoolArray,
    limit: float,
    values: ComplexArray,
) -> None:
    """Give the mean of a group's good `values` to its others."""
    total, count = 0j, 0
    for filling in (False, True):
        for b in range(wiring.group_start[group], wiring.group_start[group + 1]):
            good = weights[b] > 0 and trusted[wiring.ant1[b]] and trusted[wiring.ant2[b]]
            good = good and np.float64(values[b].real) ** 2 + values[b].imag ** 2 <= limit
            if good and not filling:
                total, count = total + values[b], count + 1
            elif filling and not good:
                values[b] = total / max(count, 1)


@kernel
def pack(wiring: Wiring, rows: ComplexArray, shares: ComplexArray, out: ComplexArray) -> None:
    """The `shares`[0] of `rows` (plane, baseline) go to ij, and [1] of their conjugates to ji."""
    for b in range(rows.shape[1]):
        there, back = rows[0, b] * shares[0, 0], np.conj(rows[0, b]) * shares[1, 0]
        if len(rows) > 1:
            there += rows[1, b] * shares[0, 1]
            back += np.conj(rows[1, b]) * shares[1, 1]
        out[wiring.ant1[b], wiring.ant2[b]], out[wiring.ant2[b], wiring.ant1[b]] = there, back


@kernel
def unpack(wiring: Wiring, matrix: ComplexArray, shares: ComplexArray, rows: ComplexArray) -> None:
    """Undo `pack` on `matrix`, and leave in `rows` how they have changed."""
    for b in range(rows.shape[1]):
        there, back = matrix[wiring.ant1[b], wiring.ant2[b]], matrix[wiring.ant2[b], wiring.ant1[b]]
        for t in range(len(rows)):
            rows[t, b] = there * shares[0, t] + np.conj(back * shares[1, t]) - rows[t, b]


@kernel
def add(
    wiring: Wiring,
    changes: ComplexArray,
    first: ComplexArray,
    second: ComplexArray,
    vis: ComplexArray,
) -> None:
    """Add the calibrated `changes` (channel, baseline) to the raw `vis`."""
    for b in range(len(vis)):
        i, j = wiring.ant1[b], wiring.ant2[b]
        for k in range(vis.shape[1]):
            vis[b, k] += changes[k, b] * first[i, k] * np.conj(second[j, k])
