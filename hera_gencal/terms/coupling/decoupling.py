"""Undo the coupling: S = M (C - R) M^H, where M is the inverse of I + X and all times share it.

C is the matrix of the visibilities over the night's reference gains, so no seed is needed. A
sample without weight still re-radiates, and the mean of its redundant group stands in for it.
"""

from collections.abc import Iterator

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, Snapshots
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.night import Night
from hera_gencal.numerics.lanes import kernel
from hera_gencal.redcal.snapshot.block import plain_wiring
from hera_gencal.redcal.snapshot.kernels import Wiring

RUN = 16  # channels moved at a time: the two cache lines of a baseline that are fetched together


def sky_powers(data: Snapshots, night: Night) -> FloatArray:
    """The diagonal of C - R, (n_antennas, n_times, n_freqs).

    An antenna without an autocorrelation takes the mean of the others.
    """
    assert data.autos is not None and data.clock is not None
    frame, autos, times, freqs = night.gains, data.autos, data.clock.times, data.freqs
    known: BoolArray = (autos > 0) & (frame.known > 0)[:, None, None]
    powers = autos / np.abs(frame.drift_at(times))[..., None] ** 2
    powers = (powers - night.receivers_at(freqs)[:, None]) / np.abs(frame.at(freqs))[:, None] ** 2
    mean = (powers * known).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    return np.where(known, powers, mean)


def decouple(
    data: Snapshots, layout: Layout, inverses: Iterator[ComplexArray], night: Night
) -> FloatArray:
    """Take the coupling out of the raw `data`, in place. `inverses` are M at each channel.

    The autocorrelations stay as they are, and the result is what they would be without it.
    """
    assert data.autos is not None and data.clock is not None
    vis, wiring, n = data.vis, plain_wiring(layout), layout.n_antennas
    gains, drift = night.gains.at(data.freqs), night.gains.drift_at(data.clock.times)
    powers, trusted = sky_powers(data, night), night.gains.known > 0
    matrix, rows = np.zeros((n, n), vis.dtype), np.empty((2, RUN, len(vis)), vis.dtype)
    own_changes = np.zeros_like(powers)
    for start in range(0, len(data.freqs), RUN):
        run = slice(start, min(start + RUN, len(data.freqs)))
        lefts = [next(inverses) for _ in range(run.stop - start)]
        rights = [left.conj().T for left in lefts]
        times = np.flatnonzero(data.weights[..., run].any(axis=(0, 2)))
        for pair in (times[k : k + 2] for k in range(0, len(times), 2)):
            owns = [np.ascontiguousarray(gains[:, run] * drift[:, [t]], vis.dtype) for t in pair]
            for t, own, out in zip(pair, owns, rows, strict=False):
                calibrate_rows(wiring, vis[:, t, run], data.weights[:, t, run], own, trusted, out)
            for k, (left, right) in enumerate(zip(lefts, rights, strict=True)):
                # Both times are Hermitian, so they can share the products as C_1 + i C_2. Each is
                # scaled to 1, or the rounding of a wrecked one would swamp the other.
                both, diagonals = rows[: len(pair), k], powers[:, pair, start + k]
                parts = both.view(vis.real.dtype)
                sizes = np.max([parts.max(axis=1), -parts.min(axis=1), *abs(diagonals)], axis=0)
                scales = np.array([1, 1j])[: len(pair)] / np.where(sizes > 0, sizes, 1)
                _pack(wiring, both, scales.astype(vis.dtype), matrix)
                np.fill_diagonal(matrix, diagonals @ scales)
                after = left @ matrix @ right
                _unpack(wiring, after, (0.5 / scales).astype(vis.dtype), both)
                own_changes[:, pair, start + k] = (
                    np.diag(after)[:, None] / scales
                ).real - diagonals
            for t, own, changes in zip(pair, owns, rows, strict=False):
                _add_rows(wiring, changes, own * trusted[:, None], vis[:, t, run])
    own_changes *= np.abs(gains[:, None] * drift[..., None]) ** 2
    return data.autos + own_changes * (data.autos > 0)


@kernel
def calibrate_rows(
    wiring: Wiring,
    vis: ComplexArray,
    weights: FloatArray,
    gains: ComplexArray,
    trusted: BoolArray,
    out: ComplexArray,
) -> None:
    """`vis` (baseline, channel) over `gains`, with gaps filled, as `out` (channel, baseline)."""
    inverse, total, count = 1 / gains, np.empty_like(gains[0]), np.empty(gains.shape[1])
    for group in range(len(wiring.cells)):
        total[:], count[:] = 0, 0
        members = range(wiring.group_start[group], wiring.group_start[group + 1])
        for b in members:
            i, j = wiring.ant1[b], wiring.ant2[b]
            for k in range(len(total) if trusted[i] and trusted[j] else 0):
                if weights[b, k] > 0:
                    out[k, b] = value = vis[b, k] * inverse[i, k] * np.conj(inverse[j, k])
                    total[k] += value
                    count[k] += 1
        for k in range(len(total)):
            for b in members if count[k] < len(members) else range(0):
                if not (weights[b, k] > 0 and trusted[wiring.ant1[b]] and trusted[wiring.ant2[b]]):
                    out[k, b] = total[k] * np.float32(1 / max(count[k], 1))


@kernel
def _pack(wiring: Wiring, rows: ComplexArray, scales: ComplexArray, out: ComplexArray) -> None:
    """The sum of the Hermitian matrices of `rows` (time, baseline), each times its scale."""
    for b in range(rows.shape[1]):
        there, back = rows[0, b] * scales[0], np.conj(rows[0, b]) * scales[0]
        if len(rows) > 1:
            there, back = there + rows[1, b] * scales[1], back + np.conj(rows[1, b]) * scales[1]
        out[wiring.ant1[b], wiring.ant2[b]], out[wiring.ant2[b], wiring.ant1[b]] = there, back


@kernel
def _unpack(wiring: Wiring, matrix: ComplexArray, halves: ComplexArray, rows: ComplexArray) -> None:
    """Undo `_pack` on `matrix`, and leave in `rows` how they have changed."""
    for b in range(rows.shape[1]):
        there, back = matrix[wiring.ant1[b], wiring.ant2[b]], matrix[wiring.ant2[b], wiring.ant1[b]]
        for t in range(len(rows)):
            rows[t, b] = there * halves[t] + np.conj(back * halves[t]) - rows[t, b]


@kernel
def _add_rows(
    wiring: Wiring, changes: ComplexArray, gains: ComplexArray, vis: ComplexArray
) -> None:
    for b in range(len(vis)):
        i, j = wiring.ant1[b], wiring.ant2[b]
        for k in range(vis.shape[1]):
            vis[b, k] += changes[k, b] * gains[i, k] * np.conj(gains[j, k])
