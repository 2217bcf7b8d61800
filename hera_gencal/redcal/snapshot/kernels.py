"""The loops over baselines, shared by every beam model.

In calibrated units the model of baseline b in group k is m_b = sum_r design[b, r] U[cells[k, r]].
Arrays named vis, sky, model, residual and the like are complex lane arrays; weights are real ones.
"""

from typing import Any, NamedTuple

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray
from hera_gencal.numerics.lanes import (
    LANES,
    accumulate,
    add,
    cload,
    conj,
    cput,
    cstore,
    cstream,
    inline,
    inner,
    kernel,
    load,
    look_ahead,
    mul,
    put,
    scale,
    store,
    stream,
    sub,
    zero,
)
from hera_gencal.numerics.products import add_adjoint, clear, row_product

RUN = 8  # baselines that `project` takes at a time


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
def read_slots(
    cells: IntArray, signs: FloatArray, group: int, sky: FloatArray, slots: FloatArray
) -> None:
    """Fill `slots` with the leading cells of `group`."""
    for slot in range(len(slots)):
        real, imag = cstream(sky, cells[group, slot])
        cstore(slots, slot, (real, imag * signs[group, slot]))


@inline
def add_slots(
    cells: IntArray, signs: FloatArray, group: int, slots: FloatArray, sky: FloatArray
) -> None:
    """The adjoint of `read_slots`."""
    for slot in range(len(slots)):
        real, imag = cload(slots, slot)
        cell = cells[group, slot]
        cstore(sky, cell, add(cstream(sky, cell), (real, imag * signs[group, slot])))


@inline
def _model(entries: ComplexArray, b: int, slots: FloatArray) -> Any:
    """Baseline `b`'s row of the flat design, times `slots`."""
    look_ahead(entries, b * len(slots), len(slots))
    return row_product(entries, b * len(slots), len(slots), slots, 0)


@kernel
def calibrate(
    wiring: Wiring, vis: FloatArray, weights: FloatArray, gains: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """V / (g_i conj(g_j)), and the weights that go with it."""
    out_vis, out_weights = np.empty_like(vis), np.empty_like(weights)
    for b in range(len(vis)):
        product = mul(conj(cload(gains, wiring.ant1[b])), cload(gains, wiring.ant2[b]))
        power = inner(product, product)
        cput(out_vis, b, mul(cstream(vis, b), scale(product, 1.0 / power)))
        put(out_weights, b, stream(weights, b) * power)
    return out_vis, out_weights


@kernel
def predict(wiring: Wiring, design: ComplexArray, sky: FloatArray) -> FloatArray:
    """D U."""
    model = np.empty((len(design), 2, LANES), sky.dtype)
    entries, slots = design.ravel(), np.empty((design.shape[1], 2, LANES), sky.dtype)
    for group in range(len(wiring.cells)):
        read_slots(wiring.cells, wiring.signs, group, sky, slots)
        for b in range(wiring.group_start[group], wiring.group_start[group + 1]):
            cput(model, b, _model(entries, b, slots))
    return model


@kernel
def project(
    wiring: Wiring, design: ComplexArray, weights: FloatArray, vis: FloatArray
) -> FloatArray:
    """D^H W V."""
    out = np.zeros((wiring.n_cells, 2, LANES), vis.dtype)
    entries, size = design.ravel(), design.shape[1]
    weighted, slots = np.empty((RUN, 2, LANES), vis.dtype), np.empty((size, 2, LANES), vis.dtype)
    for group in range(len(wiring.cells)):
        clear(slots, 2 * size)
        stop = wiring.group_start[group + 1]
        for start in range(wiring.group_start[group], stop, RUN):
            count = min(RUN, stop - start)
            for k in range(count):
                look_ahead(entries, (start + k) * size, size)
                cstore(weighted, k, scale(cstream(vis, start + k), stream(weights, start + k)))
            add_adjoint(entries, start * size, size, (count, size), weighted, slots)
        add_slots(wiring.cells, wiring.signs, group, slots, out)
    return out


@kernel
def weighted_power(weights: FloatArray, vis: FloatArray) -> FloatArray:
    """Sum over rows of w |V|^2 for each lane, in double precision."""
    total = np.zeros(LANES)
    partial = np.empty(LANES, vis.dtype)
    for start in range(0, len(vis), 64):
        run = zero(vis)
        for b in range(start, min(start + 64, len(vis))):
            value = cstream(vis, b)
            run = run + inner(value, value) * stream(weights, b)
        store(partial, 0, run)
        total += partial
    return total


@kernel
def antenna_sums(wiring: Wiring, values: FloatArray) -> FloatArray:
    """Sum of a real lane array over each antenna's baselines."""
    out = np.zeros((wiring.n_antennas, LANES), values.dtype)
    for b in range(len(values)):
        for antenna in (wiring.ant1[b], wiring.ant2[b]):
            store(out, antenna, load(out, antenna) + stream(values, b))
    return out


@kernel
def squared(weights: FloatArray, vis: FloatArray) -> FloatArray:
    """w |V|^2, sample by sample."""
    out = np.empty_like(weights)
    for b in range(len(vis)):
        value = cstream(vis, b)
        put(out, b, inner(value, value) * stream(weights, b))
    return out


@kernel
def gain_change(
    wiring: Wiring, model: FloatArray, columns: FloatArray, step: FloatArray
) -> FloatArray:
    """The change of the model: m (step_i + conj(step_j)) from the log gains, and from the slopes
    in the last row of `step` the two `columns`, if there are any."""
    out, (east, north) = np.empty_like(model), cload(step, wiring.n_antennas)
    for b in range(len(model)):
        both = add(cload(step, wiring.ant1[b]), conj(cload(step, wiring.ant2[b])))
        change = mul(cstream(model, b), both)
        if len(columns):
            change = add(change, scale(cstream(columns, b), east))
            change = add(change, scale(cstream(columns, len(model) + b), north))
        cput(out, b, change)
    return out


@kernel
def gain_pull(
    wiring: Wiring,
    model: FloatArray,
    columns: FloatArray,
    weights: FloatArray,
    residual: FloatArray,
) -> FloatArray:
    """The adjoint of `gain_change`, applied to W r."""
    out = np.zeros((wiring.n_antennas + 1, 2, LANES), model.dtype)
    east = north = zero(model)
    for b in range(len(model)):
        weighted = scale(cstream(residual, b), stream(weights, b))
        pull = mul(conj(cstream(model, b)), weighted)
        accumulate(out, wiring.ant1[b], pull)
        accumulate(out, wiring.ant2[b], conj(pull))
        if len(columns):
            east = east + inner(cstream(columns, b), weighted)
            north = north + inner(cstream(columns, len(model) + b), weighted)
    cstore(out, wiring.n_antennas, (east, north))
    return out


@kernel
def column_pull(columns: FloatArray, weights: FloatArray, residual: FloatArray) -> FloatArray:
    """Re(conj(column) W r) for each of `columns`, in each lane."""
    out = np.empty((len(columns), LANES), residual.dtype)
    for k in range(len(columns)):
        total = zero(residual)
        for b in range(len(residual)):
            column = cstream(columns, k * len(residual) + b)
            total = total + inner(column, cstream(residual, b)) * stream(weights, b)
        store(out, k, total)
    return out


@kernel
def subtract_prediction(
    wiring: Wiring, design: ComplexArray, sky: FloatArray, vis: FloatArray
) -> None:
    """vis -= D U, in place."""
    entries, slots = design.ravel(), np.empty((design.shape[1], 2, LANES), sky.dtype)
    for group in range(len(wiring.cells)):
        read_slots(wiring.cells, wiring.signs, group, sky, slots)
        for b in range(wiring.group_start[group], wiring.group_start[group + 1]):
            cstore(vis, b, sub(cstream(vis, b), _model(entries, b, slots)))


@kernel
def lane_dot(a: FloatArray, b: FloatArray) -> FloatArray:
    """Sum of a * b over everything but the lane axis."""
    total = zero(a)
    for row in range(a.size // LANES):
        total = total + stream(a, row) * stream(b, row)
    out = np.empty(LANES, a.dtype)
    store(out, 0, total)
    return out


@kernel
def add_scaled(a: FloatArray, factor: FloatArray, b: FloatArray) -> FloatArray:
    """a + factor * b, with one factor for each lane."""
    out = np.empty_like(a)
    for row in range(a.size // LANES):
        put(out, row, stream(a, row) + load(factor, 0) * stream(b, row))
    return out


@kernel
def subtract_weighted(out: FloatArray, weights: FloatArray, values: FloatArray) -> None:
    """out -= weights * values, in place."""
    for row in range(len(out)):
        cstore(out, row, sub(cstream(out, row), scale(cstream(values, row), stream(weights, row))))


@kernel
def slope_columns(
    wiring: Wiring, design: ComplexArray, offsets: FloatArray, sky: FloatArray
) -> FloatArray:
    """The change of the model with a phase slope across the slots, along each axis."""
    out = np.empty((2, len(design), 2, LANES), sky.dtype)
    entries, slots = design.ravel(), np.empty((design.shape[1], 2, LANES), sky.dtype)
    for group in range(len(wiring.cells)):
        for axis in range(2):
            read_slots(wiring.cells, wiring.signs, group, sky, slots)
            for slot in range(len(slots)):
                real, imag = scale(cload(slots, slot), offsets[slot, axis])
                cstore(slots, slot, (imag * -1.0, real))
            for b in range(wiring.group_start[group], wiring.group_start[group + 1]):
                cput(out, axis * len(design) + b, _model(entries, b, slots))
    return out


@kernel
def group_sums(wiring: Wiring, values: FloatArray) -> FloatArray:
    """Sum of a real lane array over each group's baselines."""
    out = np.empty((len(wiring.cells), LANES), values.dtype)
    for group in range(len(out)):
        total = zero(values)
        for b in range(wiring.group_start[group], wiring.group_start[group + 1]):
            total = total + stream(values, b)
        store(out, group, total)
    return out


@kernel
def pair_sums(wiring: Wiring, by_antenna: FloatArray, factors: FloatArray) -> FloatArray:
    """factors_ij (x_i + x_j), for real lane arrays."""
    out = np.empty_like(factors)
    for b in range(len(out)):
        both = load(by_antenna, wiring.ant1[b]) + load(by_antenna, wiring.ant2[b])
        put(out, b, both * stream(factors, b))
    return out
