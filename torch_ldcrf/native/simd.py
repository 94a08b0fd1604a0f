"""A vector of 16 floats for numba kernels, and array access without index checks.

Spelling the vectors out makes speed independent of the loop vectoriser. LLVM splits them to fit
the processor: one AVX-512 register, two of AVX2 or four of NEON. Indices count elements from the
start of a C-contiguous array, whatever its shape.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

intrinsic: Any = extending.intrinsic  # its stub does not know that callers omit the first argument

LANES = 16  # float32 values in a 512-bit register
SHORT = 8  # the lanes of a short vector, for rows of weights; arithmetic takes either kind
LINE = 16  # float32 values in a cache line

_INT = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(_INT, LANES)


class VectorType(types.Type):
    def __init__(self, lanes: int, bits: int = 32) -> None:
        super().__init__(name=f"float{bits}x{lanes}")
        self.layout = ir.VectorType(ir.FloatType() if bits == 32 else ir.DoubleType(), lanes)


_vector = VectorType(LANES)
_short = VectorType(SHORT)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.layout)


def emit(signature: Any, body: Callable[..., Any]) -> Any:
    """An intrinsic whose code is ``body(builder, *arguments)``, with arrays as data pointers."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        result = body(builder, *values)
        return context.get_dummy_value() if signature.return_type == types.void else result

    return signature, generate


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _address(builder: Any, data: Any, index: Any, layout: Any = _FLOATS) -> Any:
    return builder.bitcast(builder.gep(data, [index]), layout.as_pointer())


def broadcast(builder: Any, value: Any, lanes: int = LANES) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, lanes), None)
    first = builder.insert_element(blank, value, _INT(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INT, lanes), None))


def _first_lanes(builder: Any, count: Any) -> Any:
    return builder.icmp_signed("<", _INTS(list(range(LANES))), broadcast(builder, count))


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    name = f"llvm.fmuladd.v{a.type.count}{a.type.element.intrinsic_name}"
    return call(builder, name, a.type, a, b, c)


def _constant(value: float) -> Any:
    return _FLOATS([value] * LANES)


@intrinsic
def at(_: Any, array: Any, index: Any) -> Any:
    """``array.flat[index]``."""
    return emit(array.dtype(array, types.intp), lambda b, data, i: b.load(b.gep(data, [i])))


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    """``array.flat[index] = value``."""
    signature = types.void(array, types.intp, array.dtype)
    return emit(signature, lambda b, data, i, x: b.store(x, b.gep(data, [i])))


@intrinsic
def add_to(_: Any, array: Any, index: Any, value: Any) -> Any:
    """``array.flat[index] += value``, for floats."""

    def body(b: Any, data: Any, i: Any, x: Any) -> None:
        b.store(b.fadd(b.load(b.gep(data, [i])), x), b.gep(data, [i]))

    return emit(types.void(array, types.intp, array.dtype), body)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    signature = _vector(array, types.intp)
    return emit(signature, lambda b, data, i: b.load(_address(b, data, i), align=4))


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    signature = types.void(array, types.intp, value)
    return emit(signature, lambda b, data, i, x: b.store(x, _address(b, data, i, x.type), align=4))


@intrinsic
def load_short(_: Any, array: Any, index: Any) -> Any:
    signature = _short(array, types.intp)
    return emit(signature, lambda b, data, i: b.load(_address(b, data, i, _short.layout), align=4))


@intrinsic
def splat_short(_: Any, value: Any) -> Any:
    return emit(_short(types.float32), lambda b, x: broadcast(b, x, SHORT))


@intrinsic
def load_first(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Load ``count`` lanes and zero the others, touching no memory beyond them."""

    def body(b: Any, data: Any, i: Any, n: Any) -> Any:
        arguments = _address(b, data, i), _INT(4), _first_lanes(b, n), _constant(0)
        return call(b, "llvm.masked.load.v16f32.p0", _FLOATS, *arguments)

    return emit(_vector(array, types.intp, types.int32), body)


@intrinsic
def store_first(_: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    def body(b: Any, data: Any, i: Any, n: Any, x: Any) -> Any:
        arguments = x, _address(b, data, i), _INT(4), _first_lanes(b, n)
        return call(b, "llvm.masked.store.v16f32.p0", ir.VoidType(), *arguments)

    return emit(types.void(array, types.intp, types.int32, _vector), body)


def _prefetching(array: Any, is_for_writing: bool) -> Any:
    def body(b: Any, data: Any, i: Any) -> Any:
        address = b.bitcast(b.gep(data, [i]), cgutils.voidptr_t)
        hints = _INT(int(is_for_writing)), _INT(3), _INT(1)
        return call(b, "llvm.prefetch.p0", ir.VoidType(), address, *hints)

    return emit(types.void(array, types.intp), body)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    return _prefetching(array, is_for_writing=False)


@intrinsic
def prefetch_to_write(_: Any, array: Any, index: Any) -> Any:
    """It also takes the cache line from any other core that has read it."""
    return _prefetching(array, is_for_writing=True)


@intrinsic
def splat(_: Any, value: Any) -> Any:
    return emit(_vector(types.float32), broadcast)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``."""
    return emit(a(a, a, a), _fma)


@intrinsic
def if_greater(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Per lane, ``then if a > b else otherwise``. NaN is never greater."""
    signature = a(a, a, a, a)
    return emit(signature, lambda ir_, x, y, p, q: ir_.select(ir_.fcmp_ordered(">", x, y), p, q))


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """The larger of each pair; ``b`` where either is NaN."""
    signature = a(a, a)
    return emit(signature, lambda ir_, x, y: ir_.select(ir_.fcmp_ordered(">", x, y), x, y))


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return emit(value(value), lambda b, x: call(b, f"llvm.sqrt.v{x.type.count}f32", x.type, x))


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes, always added in the same order."""

    def body(b: Any, x: Any) -> Any:
        lanes = range(x.type.count)
        for half in (half for half in (8, 4, 2, 1) if half in lanes):
            swapped = ir.VectorType(_INT, len(lanes))([i ^ half for i in lanes])
            x = b.fadd(x, b.shuffle_vector(x, x, swapped))
        return b.extract_element(x, _INT(0))

    return emit(types.float32(value), body)


@intrinsic
def transpose(_: Any, array: Any, index: Any) -> Any:
    """Transpose, in place, the square of 16 vectors that starts at ``index``."""

    def body(b: Any, data: Any, i: Any) -> None:
        addresses = [b.gep(_address(b, data, i), [_INT(row)]) for row in range(LANES)]
        rows, half = [b.load(address, align=4) for address in addresses], LANES // 2
        zips = [_INTS([h + k // 2 + k % 2 * LANES for k in range(LANES)]) for h in (0, half)]
        for _ in range(4):  # Each round of interleaving turns one bit of the index.
            rows = [b.shuffle_vector(rows[r], rows[r + half], z) for r in range(half) for z in zips]
        for row, address in zip(rows, addresses, strict=True):
            b.store(row, address, align=4)

    return emit(types.void(array, types.intp), body)


@intrinsic
def exp(_: Any, value: Any) -> Any:
    """e^x to float32 precision, for x within ±87: 2^n · e^r, with a Taylor series for e^r."""

    def body(b: Any, x: Any) -> Any:
        # Adding 1.5 · 2^23 rounds to a whole number and leaves it in the low bits.
        shifted = _fma(b, x, _constant(1.4426950408889634), _constant(12582912.0))
        n = b.fsub(shifted, _constant(12582912.0))
        r = _fma(b, n, _constant(-0.693359375), x)
        r = _fma(b, n, _constant(2.12194440e-4), r)
        series = _constant(1 / 5040)
        for factorial in (720, 120, 24, 6, 2, 1, 1):
            series = _fma(b, series, r, _constant(1 / factorial))
        exponent = b.add(b.bitcast(shifted, _INTS), _INTS([127] * LANES))
        return b.fmul(series, b.bitcast(b.shl(exponent, _INTS([23] * LANES)), _FLOATS))

    return emit(_vector(_vector), body)


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def _result_type(_: Any) -> Any:
        return lambda a, b: a if isinstance(a, VectorType) and a == b else None

    @lower_builtin(operation, VectorType, VectorType)
    def _generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
