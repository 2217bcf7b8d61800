"""Undo the coupling: S = M (C - R) M^H, where M is the inverse of I + X and all times share it.

C is the matrix of the visibilities over the night's reference gains, so no seed is needed. A sample
without weight still re-radiates, and the mean of its redundant group stands in for it. So it does
for a spike, which would otherwise reach every baseline of its two antennas.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, Snapshots
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.autos import mended
from hera_gencal.instrument.night import Night
from hera_gencal.redcal.snapshot.block import plain_wiring
from hera_gencal.terms.coupling import kernels

RUN = 16  # channels moved at a time: the two cache lines of a baseline that are fetched together


class Plane(NamedTuple):
    """One hand at one time: raw `vis` and `weights` (baseline, channel), and its feeds' gains.

    No calibrated sample can exceed `bounds` (channel), the geometric mean of the autocorrelations.
    """

    vis: ComplexArray
    weights: FloatArray
    first: ComplexArray
    second: ComplexArray
    bounds: FloatArray


def sky_powers(data: Snapshots, night: Night) -> FloatArray:
    """The diagonal of C - R, (n_antennas, n_times, n_freqs)."""
    assert data.autos is not None and data.clock is not None
    gains, known = night.gains, (night.gains.known > 0)[:, None, None]
    receivers = night.receivers_at(data.freqs)[:, None]
    powers = data.autos / np.abs(gains.drift_at(data.clock.times))[..., None] ** 2 - receivers
    if (known & (data.autos > 0)).any():
        known = known & (data.autos > 0)
    else:
        powers = np.broadcast_to(receivers * (1 / max(night.shares.mean(), 0.01) - 1), powers.shape)
    powers = powers / np.abs(gains.at(data.freqs))[:, None] ** 2
    return mended(powers, np.broadcast_to(known, powers.shape))


def decouple(
    data: Snapshots, layout: Layout, inverses: Iterator[ComplexArray], night: Night
) -> FloatArray:
    """Take the coupling out of the raw `data`, in place. `inverses` are M at each channel.

    The autocorrelations stay as they are, and the result is what they would be without it.
    """
    assert data.autos is not None and data.clock is not None
    gains = night.gains.grid(data.clock.times, data.freqs).astype(data.vis.dtype)
    powers, trusted = sky_powers(data, night), night.gains.known > 0
    bounds = np.max(data.autos / np.abs(gains) ** 2 * trusted[:, None, None], axis=0)
    bounds, changes = np.where(bounds > 0, bounds, np.inf), np.zeros_like(powers)
    for run in _runs(len(data.freqs)):
        sides = [(left, left.conj().T) for left in islice(inverses, RUN)]
        times = np.flatnonzero(data.weights[..., run].any(axis=(0, 2)))
        for pair in (times[k : k + 2] for k in range(0, len(times), 2)):
            planes = [_plane(data, gains, gains, bounds, t, run) for t in pair]
            changes[:, pair, run] = _unmix(layout, planes, powers[:, pair, run], sides, trusted)
    return data.autos + changes * np.abs(gains) ** 2 * (data.autos > 0)


def decouple_cross_hands(
    hands: Sequence[Snapshots],
    layout: Layout,
    inverses: Iterator[tuple[ComplexArray, ComplexArray]],
    nights: Sequence[Night],
) -> None:
    """Likewise for the raw `hands` en and ne: S = M_e C M_n^H. Each feed has its M and its night.

    C_ij is the en visibility of baseline ij, and C_ji the conjugate of its ne. The two feeds'
    receivers share no noise, so the diagonal is the `autos` of en as they are.
    """
    data = hands[0]
    assert data.autos is not None and data.clock is not None
    a, b = (x.gains.grid(data.clock.times, data.freqs).astype(data.vis.dtype) for x in nights)
    trusted = (nights[0].gains.known > 0) & (nights[1].gains.known > 0)
    diagonal = mended(data.autos / (a * b.conj()), (data.autos != 0) & trusted[:, None, None])
    bounds = np.full(diagonal.shape[1:], np.inf)
    for run in _runs(len(data.freqs)):
        sides = [(left, right.conj().T) for left, right in islice(inverses, RUN)]
        for t in range(len(bounds)):
            planes = [_plane(data, a, b, bounds, t, run), _plane(hands[1], b, a, bounds, t, run)]
            if any(plane.weights.any() for plane in planes):
                _unmix(layout, planes, diagonal[:, [t], run], sides, trusted)


def _plane(
    data: Snapshots, a: ComplexArray, b: ComplexArray, bounds: FloatArray, time: int, run: slice
) -> Plane:
    first, second = (np.ascontiguousarray(gains[:, time, run]) for gains in (a, b))
    return Plane(
        data.vis[:, time, run], data.weights[:, time, run], first, second, bounds[time, run]
    )


def _runs(n_freqs: int) -> Iterable[slice]:
    return (slice(start, min(start + RUN, n_freqs)) for start in range(0, n_freqs, RUN))


def _unmix(
    layout: Layout,
    planes: Sequence[Plane],
    diagonals: ComplexArray,
    sides: Sequence[tuple[ComplexArray, ComplexArray]],
    trusted: BoolArray,
) -> FloatArray:
    """Multiply one or two `planes` by each channel's `sides`. Returns the change of `diagonals`.

    Two planes share one matrix. Two times are Hermitian, and go in as C_1 + i C_2, each scaled to
    1, or the rounding of a wrecked one would swamp the other. Two cross hands, which have one of
    the `diagonals` (antenna, plane, channel) between them, are its two triangles.
    """
    wiring, dtype, count = plain_wiring(layout), planes[0].vis.dtype, len(planes)
    rows = np.empty((count, len(sides), layout.n_baselines), dtype)
    for plane, out in zip(planes, rows, strict=True):
        kernels.calibrate(wiring, *plane, trusted, out)
    matrix, changes = np.zeros((layout.n_antennas,) * 2, dtype), np.zeros(diagonals.shape)
    into = back = np.eye(2, dtype=dtype)
    for k, (left, right) in enumerate(sides):
        both, diagonal = rows[:, k], diagonals[..., k]
        if hermitian := diagonal.shape[1] == count:
            parts = both.view(both.real.dtype)
            sizes = np.max([parts.max(axis=1), -parts.min(axis=1), abs(diagonal).max(axis=0)], 0)
            scales = np.array([1, 1j])[:count] / np.where(sizes > 0, sizes, 1)
            into, back = (np.array([x, x], dtype) for x in (scales, 0.5 / scales))
        kernels.pack(wiring, both, into, matrix)
        np.fill_diagonal(matrix, diagonal @ into[0, : diagonal.shape[1]])
        after = left @ matrix @ right
        kernels.unpack(wiring, after, back, both)
        if hermitian:
            changes[..., k] = (2 * np.diag(after)[:, None] * back[0]).real - diagonal
    for (vis, _, first, second, _), change in zip(planes, rows, strict=True):
        kernels.add(wiring, change, first * trusted[:, None], second * trusted[:, None], vis)
    return changes
