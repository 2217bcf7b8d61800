"""Up to sixteen snapshots that are solved side by side, and the state of their solution."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, IntArray, Snapshots
from hera_gencal.geometry.clock import Clock
from hera_gencal.geometry.core import Core
from hera_gencal.geometry.degeneracy import degeneracies
from hera_gencal.geometry.layout import Layout
from hera_gencal.numerics.lanes import LANES, kernel, pack, unpack
from hera_gencal.redcal.snapshot.kernels import Wiring


@dataclass(frozen=True, eq=False)
class Block:
    """Data divided by the gains `base`, and scaled so that each lane's mean weight is 1.

    `vis` and `weights` are lane arrays; `vis` is `scale` (LANES,) times the calibrated data.
    `live` (n_antennas, LANES) marks the antennas that can be solved. `null` holds the standard
    degeneracies in log gain, as orthonormal complex lane arrays. Each lane has one of `freqs`, and
    one of the `times` of the `clock`. `sky_mean` is the prior mean of the cells, if there is one.
    """

    layout: Layout
    vis: FloatArray
    weights: FloatArray
    base: ComplexArray
    scale: FloatArray
    live: BoolArray
    null: FloatArray
    freqs: FloatArray
    times: IntArray
    clock: Clock | None
    sky_mean: FloatArray | None = None

    @property
    def dtype(self) -> Any:
        """The real type that the block is solved in."""
        return self.vis.dtype

    @property
    def used(self) -> BoolArray:
        """The lanes that hold data."""
        return np.asarray(self.live.any(axis=0))

    def unforeseen(self, sky: FloatArray) -> FloatArray:
        """The cells `sky` less their prior mean."""
        return sky if self.sky_mean is None else sky - self.sky_mean

    def unit_gains(self) -> FloatArray:
        """The gains that leave `base` as it is."""
        return pack(np.ones(self.live.shape), self.dtype)

    def without_degeneracies(self, gains: ComplexArray) -> ComplexArray:
        """`gains`, (n_antennas, LANES), with their part along the standard degeneracies gone."""
        values = np.where(self.live, gains, 1)
        logs = pack(np.log(np.abs(values)) + 1j * np.angle(values), self.dtype)
        return polar(unpack(remove_null(self.null, logs)))

    def with_lanes(self, keep: BoolArray) -> "Block":
        """This block with no data outside the lanes `keep`."""
        return replace(self, weights=self.weights * keep, live=self.live & keep)

    def within(self, core: Core) -> "Block":
        """This block without its outriggers."""
        if core.is_whole:
            return self
        layout, weights = core.layout, self.weights[core.baselines]
        live, usable = _find_live(plain_wiring(layout), weights)
        weights *= live[layout.ant1] & live[layout.ant2]
        null = _lane_basis(_null_patterns(layout, usable.tobytes()), live.tobytes(), self.dtype)
        vis, base = self.vis[core.baselines], self.base[core.antennas]
        return replace(
            self, layout=layout, vis=vis, weights=weights, base=base, live=live, null=null
        )


def polar(logs: ComplexArray) -> ComplexArray:
    """exp(logs), by real functions, which NumPy vectorises."""
    return np.exp(logs.real) * (np.cos(logs.imag) + 1j * np.sin(logs.imag))


@lru_cache(maxsize=8)
def plain_wiring(layout: Layout) -> Wiring:
    """The wiring of redcal: one cell for each group."""
    cells = np.arange(layout.n_groups)[:, None]
    return wire(layout, cells, np.zeros(cells.shape, bool))


def wire(layout: Layout, cells: IntArray, conjugate: BoolArray) -> Wiring:
    """A cell map in the fixed types that the kernels are compiled for."""
    indices = (layout.ant1, layout.ant2, layout.group_start, cells)
    ant1, ant2, starts, cells = (np.array(array, np.int64, order="C") for array in indices)
    signs = np.ascontiguousarray(np.where(conjugate, -1, 1), np.float32)
    return Wiring(ant1, ant2, starts, cells, signs, layout.n_antennas, int(cells.max()) + 1)


def gather_block(
    data: Snapshots, layout: Layout, gains: ComplexArray, times: IntArray, channels: IntArray
) -> Block:
    """The snapshots at the pairs (`times`, `channels`), calibrated with `gains`."""
    wiring = plain_wiring(layout)
    dtype = data.vis.real.dtype
    base = np.ones((layout.n_antennas, LANES), complex)
    base[:, : len(times)] = gains[:, times, channels]
    columns = times * data.vis.shape[2] + channels
    vis, weights = (array.reshape(layout.n_baselines, -1) for array in (data.vis, data.weights))
    if len(columns) == LANES and (np.diff(columns) == 1).all():
        vis, weights = (array[:, columns[0] : columns[-1] + 1].copy() for array in (vis, weights))
    else:
        columns = np.r_[columns, np.zeros(LANES - len(columns), int)]
        vis, weights = vis.take(columns, axis=1), weights.take(columns, axis=1)
        weights[:, len(times) :] = 0
    weights = weights.astype(dtype, copy=False)
    live, usable = _find_live(wiring, weights)
    lanes, scale = _normalise(wiring, vis, weights, pack(base, float), live.astype(float))
    null = _lane_basis(_null_patterns(layout, usable.tobytes()), live.tobytes(), dtype)
    axes = np.resize(data.freqs[channels], LANES), np.resize(times, LANES), data.clock
    return Block(layout, lanes, weights, base, scale, live, null, *axes)


@kernel
def _find_live(wiring: Wiring, weights: FloatArray) -> tuple[BoolArray, BoolArray]:
    """Antennas with a redundant baseline in each lane, and the baselines with any data."""
    shared = np.zeros((wiring.n_antennas, LANES), np.float32)
    usable = np.zeros(len(weights), np.bool_)
    count = np.empty(LANES, np.float32)
    for group in range(len(wiring.cells)):
        start, stop = wiring.group_start[group], wiring.group_start[group + 1]
        count[:] = -1
        for b in range(start, stop):
            for lane in range(LANES):
                count[lane] += weights[b, lane] > 0
                usable[b] |= weights[b, lane] > 0
        for b in range(start, stop):
            for antenna in (wiring.ant1[b], wiring.ant2[b]):
                for lane in range(LANES):
                    shared[antenna, lane] += count[lane] * (weights[b, lane] > 0)
    return shared > 0, usable


@kernel
def _normalise(
    wiring: Wiring, vis: ComplexArray, weights: FloatArray, gains: FloatArray, live: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Calibrate and scale in double precision, since raw units span decades. Alters `weights`."""
    power = gains[:, 0] ** 2 + gains[:, 1] ** 2
    inverse = gains / power.reshape(-1, 1, LANES)
    power *= live
    total, count = np.zeros(LANES), np.zeros(LANES)
    for b in range(len(vis)):
        i, j = wiring.ant1[b], wiring.ant2[b]
        for lane in range(LANES):
            weight = weights[b, lane] * power[i, lane] * power[j, lane]
            total[lane] += weight
            count[lane] += weight > 0
    variance = np.where(count > 0, count / total, 1.0)
    scale = 1 / np.sqrt(variance)
    out = np.empty((len(vis), 2, LANES), weights.dtype)
    for b in range(len(vis)):
        i, j = wiring.ant1[b], wiring.ant2[b]
        for lane in range(LANES):
            weight = weights[b, lane] * power[i, lane] * power[j, lane] * variance[lane]
            first = complex(inverse[i, 0, lane], -inverse[i, 1, lane])
            second = complex(inverse[j, 0, lane], inverse[j, 1, lane])
            value = vis[b, lane] * first * second * (scale[lane] * (weight > 0))
            out[b, 0, lane], out[b, 1, lane], weights[b, lane] = value.real, value.imag, weight
    return out, scale


@dataclass(frozen=True, eq=False)
class _Patterns:
    columns: ComplexArray


@lru_cache(maxsize=64)
def _null_patterns(layout: Layout, usable: bytes) -> _Patterns:
    found = degeneracies(layout, np.frombuffer(usable, bool))
    return _Patterns(np.hstack([found.amplitude, 1j * found.phase]))


@lru_cache(maxsize=64)
def _lane_basis(patterns: _Patterns, live: bytes, dtype: Any) -> FloatArray:
    """The patterns made orthonormal again on each lane's live antennas."""
    mask = np.frombuffer(live, bool).reshape(-1, LANES)
    columns = patterns.columns.T[:, :, None] * mask
    for k, column in enumerate(columns):
        column -= np.einsum("kl,knl->nl", (columns[:k].conj() * column).real.sum(1), columns[:k])
        norm = np.linalg.norm(column, axis=0)
        column *= (norm > 1e-6) / np.maximum(norm, 1e-6)
    return pack(columns, dtype)


def remove_null(null: FloatArray, values: FloatArray) -> FloatArray:
    """A complex lane array of antennas without its part along `null`."""
    return values - np.einsum("kl,kncl->ncl", np.einsum("kncl,ncl->kl", null, values), null)
