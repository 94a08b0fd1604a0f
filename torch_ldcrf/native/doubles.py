"""A vector of 8 doubles. ``simd``'s arithmetic, ``store`` and ``if_greater`` take it too."""

from math import factorial, inf
from typing import Any

from llvmlite import ir
from numba import types

from torch_ldcrf.native.simd import VectorType, broadcast, call, emit, intrinsic

WIDTH = 8  # float64 values in a 512-bit register

_vector = VectorType(WIDTH, bits=64)
_DOUBLES = _vector.layout
_INT = ir.IntType(32)
_LONGS = ir.VectorType(ir.IntType(64), WIDTH)
_TAYLOR_DEGREE = 12  # even; the next term is below float64's precision


def _constant(value: float) -> Any:
    return _DOUBLES([value] * WIDTH)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def body(b: Any, data: Any, i: Any) -> Any:
        return b.load(b.bitcast(b.gep(data, [i]), _DOUBLES.as_pointer()), align=8)

    return emit(_vector(array, types.intp), body)


@intrinsic
def load_scores(_: Any, array: Any, index: Any, first: Any, last: Any) -> Any:
    """The lanes ``first:last`` from float32 or float64, and -inf in the others, unread."""
    stored = VectorType(WIDTH, array.dtype.bitwidth).layout

    def body(b: Any, data: Any, i: Any, low: Any, high: Any) -> Any:
        lanes = ir.VectorType(_INT, WIDTH)(list(range(WIDTH)))
        wanted = b.and_(
            b.icmp_signed(">=", lanes, broadcast(b, low, WIDTH)),
            b.icmp_signed("<", lanes, broadcast(b, high, WIDTH)),
        )
        address = b.bitcast(b.gep(data, [i]), stored.as_pointer())
        name = f"llvm.masked.load.v{WIDTH}f{array.dtype.bitwidth}.p0"
        found = call(b, name, stored, address, _INT(4), wanted, stored([-inf] * WIDTH))
        return found if stored == _DOUBLES else b.fpext(found, _DOUBLES)

    return emit(_vector(array, types.intp, types.int32, types.int32), body)


@intrinsic
def splat(_: Any, value: Any) -> Any:
    return emit(_vector(types.float64), lambda b, x: broadcast(b, x, WIDTH))


@intrinsic
def largest(_: Any, value: Any) -> Any:
    """The largest lane. What a NaN gives is left open."""

    def body(b: Any, x: Any) -> Any:
        for half in (4, 2, 1):
            swap = ir.VectorType(_INT, WIDTH)([i ^ half for i in range(WIDTH)])
            other = b.shuffle_vector(x, x, swap)
            x = b.select(b.fcmp_ordered(">", x, other), x, other)
        return b.extract_element(x, _INT(0))

    return emit(types.float64(_vector), body)


@intrinsic
def exp(_: Any, value: Any) -> Any:
    """e^x to float64 precision, for x within ±700: 2^n · e^r, with a Taylor series for e^r."""

    def body(b: Any, x: Any) -> Any:
        def fma(p: Any, q: Any, r: Any) -> Any:
            return call(b, f"llvm.fmuladd.v{WIDTH}f64", _DOUBLES, p, q, r)

        # Adding 1.5 · 2^52 rounds to a whole number and leaves it in the low bits.
        rounder = _constant(1.5 * 2**52)
        shifted = fma(x, _constant(1.4426950408889634), rounder)
        n = b.fsub(shifted, rounder)
        r = fma(n, _constant(-6.93147180369123816490e-01), x)  # log 2, in two parts
        r = fma(n, _constant(-1.90821492927058770002e-10), r)
        # The even and the odd powers are summed apart, which halves the chain of dependent steps.
        square = b.fmul(r, r)
        halves = []
        for highest in (_TAYLOR_DEGREE, _TAYLOR_DEGREE - 1):
            half = _constant(1 / factorial(highest))
            for power in range(highest - 2, -1, -2):
                half = fma(half, square, _constant(1 / factorial(power)))
            halves.append(half)
        series = fma(halves[1], r, halves[0])
        exponent = b.add(b.bitcast(shifted, _LONGS), _LONGS([1023] * WIDTH))
        return b.fmul(series, b.bitcast(b.shl(exponent, _LONGS([52] * WIDTH)), _DOUBLES))

    return emit(_vector(_vector), body)
