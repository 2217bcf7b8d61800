"""Small matrices of ordinary numbers times lane arrays, for use inside kernels.

A matrix is a part of the flat array `entries`: it begins at `first`, and its rows lie `stride`
apart. Every product reads it row by row, and keeps at least four sums going at once.
"""

from typing import Any

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.numerics.lanes import add, cload, cstore, inline, load, scale, store, zero


@inline
def clear(array: FloatArray, count: int) -> None:
    """Zero the first `count` rows of a real lane array, or half as many of a complex one."""
    for row in range(count):
        store(array, row, zero(array))


@inline
def row_product(entries: ComplexArray, first: int, count: int, rows: FloatArray, start: int) -> Any:
    """Sum of entries[first + k] * rows[start + k] over k < count."""
    by_real = by_imag = (zero(rows), zero(rows))
    for k in range(count):
        row, factor = cload(rows, start + k), entries[np.uintp(first + k)]
        by_real = add(by_real, scale(row, factor.real))
        by_imag = add(by_imag, scale(row, factor.imag))
    return by_real[0] - by_imag[1], by_real[1] + by_imag[0]


@inline
def _add_conjugate(total: Any, entries: ComplexArray, index: int, row: Any) -> Any:
    factor = entries[np.uintp(index)]
    return (
        total[0] + row[0] * factor.real + row[1] * factor.imag,
        total[1] + row[1] * factor.real - row[0] * factor.imag,
    )


@inline
def add_adjoint(
    entries: ComplexArray,
    first: int,
    stride: int,
    shape: tuple[int, int],
    rows: FloatArray,
    sums: FloatArray,
) -> None:
    """sums += matrix^H rows."""
    whole = shape[0] - shape[0] % 4
    for k in range(0, whole, 4):
        a, b, c, d = cload(rows, k), cload(rows, k + 1), cload(rows, k + 2), cload(rows, k + 3)
        for column in range(shape[1]):
            index = first + k * stride + column
            total = _add_conjugate(cload(sums, column), entries, index, a)
            total = _add_conjugate(total, entries, index + stride, b)
            total = _add_conjugate(total, entries, index + 2 * stride, c)
            cstore(sums, column, _add_conjugate(total, entries, index + 3 * stride, d))
    for k in range(whole, shape[0]):
        a = cload(rows, k)
        for column in range(shape[1]):
            index = first + k * stride + column
            cstore(sums, column, _add_conjugate(cload(sums, column), entries, index, a))


@inline
def four_products(
    entries: FloatArray, first: int, stride: int, count: int, rows: FloatArray
) -> Any:
    """Four rows of a real matrix, `count` entries each, times a real lane array."""
    a = b = c = d = zero(rows)
    for k in range(count):
        row, index = load(rows, k), first + k
        a = a + row * entries[np.uintp(index)]
        b = b + row * entries[np.uintp(index + stride)]
        c = c + row * entries[np.uintp(index + 2 * stride)]
        d = d + row * entries[np.uintp(index + 3 * stride)]
    return a, b, c, d


@inline
def add_four_transposed(
    entries: FloatArray, first: int, stride: int, count: int, rows: Any, sums: FloatArray
) -> None:
    """The transpose of `four_products`: add to `sums` what the four `rows` give."""
    a, b, c, d = rows
    for k in range(count):
        index = first + k
        total = load(sums, k) + a * entries[np.uintp(index)]
        total = total + b * entries[np.uintp(index + stride)]
        total = total + c * entries[np.uintp(index + 2 * stride)]
        store(sums, k, total + d * entries[np.uintp(index + 3 * stride)])
