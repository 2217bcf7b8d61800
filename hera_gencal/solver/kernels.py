"""The loops over baselines, shared by every beam model.

In calibrated units the model of baseline b in group k is m_b = sum_r design[b, r] U[cells[k, r]].
Arrays named vis, sky, model, residual and the like are complex lane arrays; weights are real ones.
"""

from typing import NamedTuple

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray
from hera_gencal.solver.lanes import (
    LANES,
    accumulate,
    add,
    adjoint_sum,
    cload,
    conj,
    cstore,
    inline,
    inner,
    kernel,
    load,
    mul,
    scale,
    store,
    sub,
    weighted_sum,
    zero,
)


class Wiring(NamedTuple):
    """Which antennas and cells each baseline touches. `signs` is -1 for a conjugated cell."""

    ant1: IntArray
    ant2: IntArray
    group_start: IntArray
    cells: IntArray
    signs: FloatArray
    n_antennas: int
    n_cells: int


@inline
def read_slots(cells: IntArray, signs: FloatArray, sky: FloatArray, slots: FloatArray) -> None:
    """Copy one group's cells into `slots`."""
    for slot in range(len(cells)):
        real, imag = cload(sky, cells[slot])
        cstore(slots, slot, (real, imag * signs[slot]))


@kernel
def calibrate(
    wiring: Wiring, vis: FloatArray, weights: FloatArray, gains: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """V / (g_i conj(g_j)), and the weights that go with it."""
    out_vis, out_weights = np.empty_like(vis), np.empty_like(weights)
    for b in range(len(vis)):
        product = mul(conj(cload(gains, wiring.ant1[b])), cload(gains, wiring.ant2[b]))
        power = inner(product, product)
        cstore(out_vis, b, mul(cload(vis, b), scale(product, 1.0 / power)))
        store(out_weights, b, load(weights, b) * power)
    return out_vis, out_weights


@kernel
def predict(wiring: Wiring, design: ComplexArray, sky: FloatArray) -> FloatArray:
    """D U."""
    model = np.empty((len(design), 2, LANES), sky.dtype)
    slots = np.empty((design.shape[1], 2, LANES), sky.dtype)
    for group in range(len(wiring.cells)):
        read_slots(wiring.cells[group], wiring.signs[group], sky, slots)
        for b in range(wiring.group_start[group], wiring.group_start[group + 1]):
            cstore(model, b, weighted_sum(design[b], slots, 0))
    return model


@kernel
def project(
    wiring: Wiring, design: ComplexArray, weights: FloatArray, vis: FloatArray
) -> FloatArray:
    """D^H W V."""
    out = np.zeros((wiring.n_cells, 2, LANES), vis.dtype)
    weighted = np.empty((np.diff(wiring.group_start).max(), 2, LANES), vis.dtype)
    for group in range(len(wiring.cells)):
        start, stop = wiring.group_start[group], wiring.group_start[group + 1]
        for b in range(start, stop):
            cstore(weighted, b - start, scale(cload(vis, b), load(weights, b)))
        rows = design[start:stop]
        for slot in range(design.shape[1]):
            real, imag = adjoint_sum(rows, slot, 0, stop - start, weighted)
            accumulate(out, wiring.cells[group, slot], (real, imag * wiring.signs[group, slot]))
    return out


@kernel
def weighted_power(weights: FloatArray, vis: FloatArray) -> FloatArray:
    """Sum over rows of w |V|^2 for each lane, in double precision."""
    total = np.zeros(LANES)
    partial = np.empty(LANES, vis.dtype)
    for start in range(0, len(vis), 64):
        run = zero(vis)
        for b in range(start, min(start + 64, len(vis))):
            value = cload(vis, b)
            run = run + inner(value, value) * load(weights, b)
        store(partial, 0, run)
        total += partial
    return total


@kernel
def antenna_sums(wiring: Wiring, values: FloatArray) -> FloatArray:
    """Sum of a real lane array over each antenna's baselines."""
    out = np.zeros((wiring.n_antennas, LANES), values.dtype)
    for b in range(len(values)):
        for antenna in (wiring.ant1[b], wiring.ant2[b]):
            store(out, antenna, load(out, antenna) + load(values, b))
    return out


@kernel
def squared(weights: FloatArray, vis: FloatArray) -> FloatArray:
    """w |V|^2, sample by sample."""
    out = np.empty_like(weights)
    for b in range(len(vis)):
        value = cload(vis, b)
        store(out, b, inner(value, value) * load(weights, b))
    return out


@kernel
def gain_change(wiring: Wiring, model: FloatArray, step: FloatArray) -> FloatArray:
    """The change of the model with log gains: m (step_i + conj(step_j))."""
    out = np.empty_like(model)
    for b in range(len(model)):
        both = add(cload(step, wiring.ant1[b]), conj(cload(step, wiring.ant2[b])))
        cstore(out, b, mul(cload(model, b), both))
    return out


@kernel
def gain_pull(
    wiring: Wiring, model: FloatArray, weights: FloatArray, residual: FloatArray
) -> FloatArray:
    """The adjoint of `gain_change`, applied to W r."""
    out = np.zeros((wiring.n_antennas, 2, LANES), model.dtype)
    for b in range(len(model)):
        pull = scale(mul(conj(cload(model, b)), cload(residual, b)), load(weights, b))
        accumulate(out, wiring.ant1[b], pull)
        accumulate(out, wiring.ant2[b], conj(pull))
    return out


@kernel
def add_columns(columns: FloatArray, step: FloatArray, out: FloatArray) -> None:
    """out += sum_k columns[k] * step[k], with `step` real and different in each lane."""
    for k in range(len(columns)):
        for b in range(len(out)):
            accumulate(out, b, scale(cload(columns, k * len(out) + b), load(step, k)))


@kernel
def column_pull(columns: FloatArray, weights: FloatArray, residual: FloatArray) -> FloatArray:
    """The adjoint of `add_columns`, applied to W r."""
    out = np.empty((len(columns), LANES), residual.dtype)
    for k in range(len(columns)):
        total = zero(residual)
        for b in range(len(residual)):
            column = cload(columns, k * len(residual) + b)
            total = total + inner(column, cload(residual, b)) * load(weights, b)
        store(out, k, total)
    return out


@kernel
def subtract_prediction(
    wiring: Wiring, design: ComplexArray, sky: FloatArray, vis: FloatArray
) -> None:
    """vis -= D U, in place."""
    slots = np.empty((design.shape[1], 2, LANES), sky.dtype)
    for group in range(len(wiring.cells)):
        read_slots(wiring.cells[group], wiring.signs[group], sky, slots)
        for b in range(wiring.group_start[group], wiring.group_start[group + 1]):
            cstore(vis, b, sub(cload(vis, b), weighted_sum(design[b], slots, 0)))


@kernel
def lane_dot(a: FloatArray, b: FloatArray) -> FloatArray:
    """Sum of a * b over everything but the lane axis."""
    total = zero(a)
    for row in range(a.size // LANES):
        total = total + load(a, row) * load(b, row)
    out = np.empty(LANES, a.dtype)
    store(out, 0, total)
    return out


@kernel
def add_scaled(a: FloatArray, factor: FloatArray, b: FloatArray) -> FloatArray:
    """a + factor * b, with one factor for each lane."""
    out = np.empty_like(a)
    for row in range(a.size // LANES):
        store(out, row, load(a, row) + load(factor, 0) * load(b, row))
    return out


@kernel
def subtract_weighted(out: FloatArray, weights: FloatArray, values: FloatArray) -> None:
    """out -= weights * values, in place."""
    for row in range(len(out)):
        cstore(out, row, sub(cload(out, row), scale(cload(values, row), load(weights, row))))


@kernel
def slope_columns(
    wiring: Wiring, design: ComplexArray, offsets: FloatArray, sky: FloatArray
) -> FloatArray:
    """The change of the model with a phase slope across the slots, along each axis."""
    out = np.empty((2, len(design), 2, LANES), sky.dtype)
    slots = np.empty((design.shape[1], 2, LANES), sky.dtype)
    for group in range(len(wiring.cells)):
        for axis in range(2):
            read_slots(wiring.cells[group], wiring.signs[group], sky, slots)
            for slot in range(len(slots)):
                real, imag = scale(cload(slots, slot), offsets[slot, axis])
                cstore(slots, slot, (imag * -1.0, real))
            for b in range(wiring.group_start[group], wiring.group_start[group + 1]):
                cstore(out, axis * len(design) + b, weighted_sum(design[b], slots, 0))
    return out


@kernel
def group_sums(wiring: Wiring, values: FloatArray) -> FloatArray:
    """Sum of a real lane array over each group's baselines."""
    out = np.empty((len(wiring.cells), LANES), values.dtype)
    for group in range(len(out)):
        total = zero(values)
        for b in range(wiring.group_start[group], wiring.group_start[group + 1]):
            total = total + load(values, b)
        store(out, group, total)
    return out


@kernel
def pair_sums(wiring: Wiring, by_antenna: FloatArray, factors: FloatArray) -> FloatArray:
    """factors_ij (x_i + x_j), for real lane arrays."""
    out = np.empty_like(factors)
    for b in range(len(out)):
        both = load(by_antenna, wiring.ant1[b]) + load(by_antenna, wiring.ant2[b])
        store(out, b, both * load(factors, b))
    return out
