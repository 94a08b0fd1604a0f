"""A vector of 8 doubles. ``simd``'s arithmetic, ``store`` and ``if_greater`` take it too."""

from functools import partial
from math import factorial, inf, sqrt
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
_LOG_DEGREE = 21  # odd; likewise
_LOG_2 = 0.6931471805599453


def _constant(value: float) -> Any:
    return _DOUBLES([value] * WIDTH)


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return call(builder, f"llvm.fmuladd.v{WIDTH}f64", _DOUBLES, a, b, c)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def body(b: Any, data: Any, i: Any) -> Any:
        return b.load(b.bitcast(b.gep(data, [i]), _DOUBLES.as_pointer()), align=8)

    return emit(_vector(array, types.intp), body)


@intrinsic
def widened(_: Any, array: Any, index: Any) -> Any:
    """Loaded from float32."""

    def body(b: Any, data: Any, i: Any) -> Any:
        address = b.bitcast(b.gep(data, [i]), VectorType(WIDTH).layout.as_pointer())
        return b.fpext(b.load(address, align=4), _DOUBLES)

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
        fma = partial(_fma, b)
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


@intrinsic
def log(_: Any, value: Any) -> Any:
    """log x to float64 precision, for a normal x or zero.

    With x = 2^n · m and s = (m - 1) / (m + 1), it is n log 2 + 2 (s + s³/3 + s⁵/5 + ...).
    """

    def body(b: Any, x: Any) -> Any:
        bits = b.bitcast(x, _LONGS)
        mantissa_bits = _LONGS([52] * WIDTH)
        # Counting from the root of a half puts m between that and the root of two.
        n = b.ashr(b.sub(bits, b.bitcast(_constant(sqrt(0.5)), _LONGS)), mantissa_bits)
        m = b.bitcast(b.sub(bits, b.shl(n, mantissa_bits)), _DOUBLES)
        s = b.fdiv(b.fsub(m, _constant(1)), b.fadd(m, _constant(1)))
        square = b.fmul(s, s)
        series = _constant(2 / _LOG_DEGREE)
        for power in range(_LOG_DEGREE - 2, 0, -2):
            series = _fma(b, series, square, _constant(2 / power))
        n = b.sitofp(b.trunc(n, ir.VectorType(_INT, WIDTH)), _DOUBLES)
        found = _fma(b, n, _constant(_LOG_2), b.fmul(s, series))
        return b.select(b.fcmp_ordered(">", x, _constant(0)), found, _constant(-inf))

    return emit(_vector(_vector), body)
