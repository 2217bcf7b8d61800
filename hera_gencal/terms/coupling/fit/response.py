"""How the part of the data that is not redundant changes with the coupling matrix.

A change dX, taken through M, adds dX S + S dX^H to the decoupled data. Arrays of samples are
(channel, baseline, time), divided by the gains and by the noise.
"""

from typing import NamedTuple

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.geometry.layout import Layout
from hera_gencal.numerics.lanes import kernel
from hera_gencal.redcal.snapshot.block import plain_wiring
from hera_gencal.redcal.snapshot.kernels import Wiring


class Change(NamedTuple):
    """`mixing` is M dX. `offsets` P add P + P^H at all times. Both are (channel, n, n).

    `drift` (n, time) is a change of the log gains that X acts between.
    """

    mixing: ComplexArray
    offsets: ComplexArray
    drift: ComplexArray


class Response:
    """The linear map about one solution, and its adjoint.

    `model` is redcal's, `powers` (channel, antenna, time) its diagonal, and `matrix` X. `roots`
    are the inverse noise.
    """

    def __init__(
        self,
        layout: Layout,
        model: ComplexArray,
        powers: FloatArray,
        matrix: ComplexArray,
        roots: FloatArray,
    ) -> None:
        self.wiring, n = plain_wiring(layout), layout.n_antennas
        self.roots = roots
        sky = np.zeros((len(model), n, n, model.shape[2]), model.dtype)
        sky[:, layout.ant1, layout.ant2], sky[:, layout.ant2, layout.ant1] = model, model.conj()
        sky[:, range(n), range(n)] = powers
        self.sky = sky.reshape(len(model), n, -1)
        # A drift matters only in the largest term, that of the autocorrelations.
        self.echoes = matrix, powers.mean(axis=1).astype(roots.dtype)

    def change(self, change: Change) -> ComplexArray:
        """What `change` adds to the samples."""
        out = np.empty(self.roots.shape, self.sky.dtype)
        for f, (own, *echoes) in enumerate(zip(out, *self.echoes, strict=True)):
            product = (change.mixing[f] @ self.sky[f]).reshape(*change.mixing.shape[1:], -1)
            parts = product, change.offsets[f], change.drift
            _gather(self.wiring, *parts, *echoes, self.roots[f], own)
            _remove_means(self.wiring, self.roots[f], own)
        return out

    def pull(self, values: ComplexArray) -> Change:
        """The adjoint of `change`. Overwrites `values`."""
        n = self.wiring.n_antennas
        mixing, offsets = np.zeros((2, len(values), n, n), values.dtype)
        spread = np.zeros((n, n, values.shape[2]), values.dtype)
        drift = np.zeros_like(spread[0])
        for f, (own, *echoes) in enumerate(zip(values, *self.echoes, strict=True)):
            _remove_means(self.wiring, self.roots[f], own)
            _scatter(self.wiring, spread, offsets[f], drift, *echoes, self.roots[f], own)
            np.matmul(spread.reshape(n, -1), self.sky[f].T, out=mixing[f])
        return Change(mixing.conj(), offsets, drift)


@kernel
def _gather(
    wiring: Wiring,
    product: ComplexArray,
    offsets: ComplexArray,
    drift: ComplexArray,
    matrix: ComplexArray,
    power: FloatArray,
    roots: FloatArray,
    out: ComplexArray,
) -> None:
    for b in range(len(out)):
        i, j = wiring.ant1[b], wiring.ant2[b]
        static, there, back = offsets[i, j] + np.conj(offsets[j, i]), matrix[i, j], matrix[j, i]
        for t in range(out.shape[1]):
            moved = (drift[i, t] - drift[j, t]) * power[t]
            first = product[i, j, t] + there * moved
            out[b, t] = (first + np.conj(product[j, i, t] - back * moved) + static) * roots[b, t]


@kernel
def _scatter(
    wiring: Wiring,
    spread: ComplexArray,
    offsets: ComplexArray,
    drift: ComplexArray,
    matrix: ComplexArray,
    power: FloatArray,
    roots: FloatArray,
    values: ComplexArray,
) -> None:
    """The adjoint of `_gather`. `spread` is conjugated, which spares a copy of the sky."""
    for b in range(len(values)):
        i, j = wiring.ant1[b], wiring.ant2[b]
        total, there, back = offsets[i, j], matrix[i, j], matrix[j, i]
        for t in range(values.shape[1]):
            value = values[b, t] * roots[b, t]
            spread[i, j, t], spread[j, i, t] = np.conj(value), value
            total += value
            moved = (np.conj(there) * value - np.conj(back * value)) * power[t]
            drift[i, t] += moved
            drift[j, t] -= moved
        offsets[i, j], offsets[j, i] = total, np.conj(total)


@kernel
def _remove_means(wiring: Wiring, roots: FloatArray, values: ComplexArray) -> None:
    n_times, parts = values.shape[1], values.view(roots.dtype)
    total, weight = np.empty(2 * n_times, roots.dtype), np.empty(n_times, roots.dtype)
    for group in range(len(wiring.cells)):
        total[:], weight[:] = 0, 1e-20
        members = range(wiring.group_start[group], wiring.group_start[group + 1])
        for b in members:
            for t in range(n_times):
                total[2 * t] += roots[b, t] * parts[b, 2 * t]
                total[2 * t + 1] += roots[b, t] * parts[b, 2 * t + 1]
                weight[t] += roots[b, t] ** 2
        for t in range(2 * n_times):
            total[t] /= weight[t // 2]
        for b in members:
            for t in range(n_times):
                parts[b, 2 * t] -= roots[b, t] * total[2 * t]
                parts[b, 2 * t + 1] -= roots[b, t] * total[2 * t + 1]
