"""Loops over baselines for the beam parameters.

`jacobian` is a complex lane array (n_baselines, 2, P, 2, LANES): the change of each sample's model
with the parameters of its first and of its second antenna.
"""

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.numerics.lanes import (
    LANES,
    accumulate,
    add,
    cload,
    conj,
    cstore,
    cstream,
    inner,
    kernel,
    load,
    mul,
    scale,
    store,
    stream,
)
from hera_gencal.numerics.products import row_product
from hera_gencal.redcal.snapshot.kernels import Wiring, read_slots


@kernel
def predict_column(
    wiring: Wiring, design: ComplexArray, sky: FloatArray, jacobian: FloatArray, column: int
) -> None:
    """Write D U to one of the 2 P columns of `jacobian`."""
    entries, size = design.ravel(), design.shape[1]
    slots, n_columns = np.empty((size, 2, LANES), sky.dtype), 2 * jacobian.shape[2]
    for group in range(len(wiring.cells)):
        read_slots(wiring.cells, wiring.signs, group, sky, slots)
        for b in range(wiring.group_start[group], wiring.group_start[group + 1]):
            cstore(jacobian, b * n_columns + column, row_product(entries, b * size, size, slots, 0))


@kernel
def add_beam_change(
    wiring: Wiring, jacobian: FloatArray, step: FloatArray, out: FloatArray
) -> None:
    """out += J step, with `step` of shape (n_antennas, P)."""
    size = jacobian.shape[2]
    for b in range(len(out)):
        first, second = cstream(out, b), scale(cload(out, b), 0.0)
        i, j = wiring.ant1[b], wiring.ant2[b]
        for p in range(size):
            first = add(first, scale(cstream(jacobian, 2 * b * size + p), step[i, p]))
            second = add(second, scale(cstream(jacobian, (2 * b + 1) * size + p), step[j, p]))
        cstore(out, b, add(first, second))


@kernel
def beam_pull(
    wiring: Wiring, jacobian: FloatArray, weights: FloatArray, residual: FloatArray
) -> FloatArray:
    """Re(J^H W r) in each lane, shape (n_antennas, P, LANES)."""
    size = jacobian.shape[2]
    out = np.zeros((wiring.n_antennas, size, LANES), residual.dtype)
    for b in range(len(residual)):
        weighted = scale(cstream(residual, b), stream(weights, b))
        for side, antenna in enumerate((wiring.ant1[b], wiring.ant2[b])):
            for p in range(size):
                pull = inner(cstream(jacobian, (2 * b + side) * size + p), weighted)
                store(out, antenna * size + p, load(out, antenna * size + p) + pull)
    return out


@kernel
def antenna_curvature(
    wiring: Wiring, jacobian: FloatArray, model: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Each antenna's own curvature in each lane.

    Returns the lower triangle between its parameters, (n_antennas, P, P, LANES), and the coupling
    of its parameters with its log gain, (n_antennas, P, 2, LANES).
    """
    size = jacobian.shape[2]
    square = np.zeros((wiring.n_antennas, size, size, LANES), model.dtype)
    coupling = np.zeros((wiring.n_antennas, size, 2, LANES), model.dtype)
    for b in range(len(model)):
        for side, antenna in enumerate((wiring.ant1[b], wiring.ant2[b])):
            first = (2 * b + side) * size
            for p in range(size):
                weighted = scale(cstream(jacobian, first + p), stream(weights, b))
                with_gain = mul(conj(cload(model, b)), weighted)
                accumulate(coupling, antenna * size + p, conj(with_gain) if side else with_gain)
                row = (antenna * size + p) * size
                for q in range(p + 1):
                    product = inner(weighted, cload(jacobian, first + q))
                    store(square, row + q, load(square, row + q) + product)
    return square, coupling
