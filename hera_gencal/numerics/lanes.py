"""Sixteen snapshots side by side, as one machine vector.

A real lane array has shape (..., LANES) and a complex one (..., 2, LANES), real part first; both
are C-contiguous. Kernels address them by flat row number and treat a row like a scalar. The
vector type is spelled out because LLVM's loop vectoriser does not keep sums in registers.

A large array does not fit the cache, and the processor is slow to fetch it unasked. So a loop that
runs through one uses `stream` and `put`, which also ask for what lies `AHEAD`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.caches import prepare_caches

LANES = 16  # one AVX-512 register in single precision, or two of AVX2
AHEAD = 3072  # bytes
CACHE_LINE = 64  # bytes, on x86

prepare_caches()
kernel: Callable[..., Any] = numba.njit(cache=True, nogil=True, error_model="numpy")
inline: Callable[..., Any] = numba.njit(forceinline=True, error_model="numpy")


def pack(values: ComplexArray, dtype: Any) -> FloatArray:
    """Complex (..., n <= LANES) to a complex lane array, padded with zeros."""
    out = np.zeros((*values.shape[:-1], 2, LANES), dtype)
    out[..., 0, : values.shape[-1]] = values.real
    out[..., 1, : values.shape[-1]] = values.imag
    return out


def unpack(lanes: FloatArray) -> ComplexArray:
    """A complex lane array as ordinary complex numbers, shape (..., LANES)."""
    return lanes[..., 0, :] + 1j * lanes[..., 1, :]


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _row_pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, args[0]).data
    rows = builder.bitcast(data, context.get_value_type(_Vector(array.dtype)).as_pointer())
    return builder.gep(rows, [context.cast(builder, args[1], signature.args[1], types.intp)])


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, vector: _Vector) -> Any:
    if isinstance(kind, _Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    scalar = context.cast(builder, value, kind, vector.dtype)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), LANES)(None))


def _load(_: Any, array: Any, row: Any) -> Any:
    """Row `row` of a lane array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, args), align=4)

    return (_Vector(array.dtype)(array, row), generate) if array.layout == "C" else None


def _store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Overwrite row `row` of a lane array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _row_pointer(context, builder, signature, args), align=4)

    fits = array.layout == "C" and value == _Vector(array.dtype)
    return (types.void(array, row, value), generate) if fits else None


def _zero(_: Any, array: Any) -> Any:
    """A row of zeros in the precision of `array`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return _Vector(array.dtype)(array), generate


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line that lies `AHEAD` of the flat `index`. It may be past the end."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        place = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        word = cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [place.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.gep(place, [word(AHEAD)]), word(0), word(3), word(1)])

    return types.void(array, types.intp), generate


prefetch: Any = intrinsic(_prefetch)
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
zero: Any = intrinsic(_zero)


def _define(operation: Any, instruction: str) -> None:
    """Give vectors an arithmetic operator; a scalar operand is broadcast."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, _Vector) else right

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            operands = [
                _as_vector(context, builder, value, kind, vector)
                for value, kind in zip(args, signature.args, strict=True)
            ]
            return getattr(builder, instruction)(*operands, flags=["contract"])

        return vector(left, right), generate

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba wants it to match the lambda
        if isinstance(left, _Vector) or isinstance(right, _Vector):
            return lambda left, right: apply(left, right)
        return None

    overload(operation)(choose)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@inline
def cload(array: FloatArray, row: int) -> Any:
    """Row `row` of a complex lane array, as (real, imaginary)."""
    return load(array, 2 * row), load(array, 2 * row + 1)


@inline
def cstore(array: FloatArray, row: int, value: Any) -> None:
    """Overwrite row `row` of a complex lane array."""
    store(array, 2 * row, value[0])
    store(array, 2 * row + 1, value[1])


@inline
def look_ahead(array: Any, start: int, count: int) -> None:
    """`prefetch` for `count` entries from the flat index `start`."""
    for line in range((count * array.itemsize + CACHE_LINE - 1) // CACHE_LINE):
        prefetch(array, start + line * (CACHE_LINE // array.itemsize))


@inline
def stream(array: FloatArray, row: int) -> Any:
    """`load`, in a loop that goes on to the following rows."""
    prefetch(array, row * LANES)
    return load(array, row)


@inline
def cstream(array: FloatArray, row: int) -> Any:
    """`cload`, likewise."""
    return stream(array, 2 * row), stream(array, 2 * row + 1)


@inline
def put(array: FloatArray, row: int, value: Any) -> None:
    """`store`, likewise."""
    prefetch(array, row * LANES)
    store(array, row, value)


@inline
def cput(array: FloatArray, row: int, value: Any) -> None:
    """`cstore`, likewise."""
    put(array, 2 * row, value[0])
    put(array, 2 * row + 1, value[1])


@inline
def add(a: Any, b: Any) -> Any:
    """a + b."""
    return a[0] + b[0], a[1] + b[1]


@inline
def sub(a: Any, b: Any) -> Any:
    """a - b."""
    return a[0] - b[0], a[1] - b[1]


@inline
def mul(a: Any, b: Any) -> Any:
    """a b."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def conj(a: Any) -> Any:
    """conj(a)."""
    return a[0], a[1] * -1.0


@inline
def scale(a: Any, factor: Any) -> Any:
    """a times a real factor."""
    return a[0] * factor, a[1] * factor


@inline
def inner(a: Any, b: Any) -> Any:
    """Re(conj(a) b)."""
    return a[0] * b[0] + a[1] * b[1]


@inline
def accumulate(array: FloatArray, row: int, value: Any) -> None:
    """Add to row `row` of a complex lane array."""
    cstore(array, row, add(cload(array, row), value))
