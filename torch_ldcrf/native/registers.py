"""Sums over up to 32 floats, whose width is known only at run time, held in registers.

The registers are a few vectors of one size, and the last is moved back to end where the floats do.
Overlapping like this needs no masks, which are slow or missing on processors without AVX-512.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from torch_ldcrf.native.simd import broadcast, call, emit, intrinsic


class _RegistersType(types.Type):
    def __init__(self, count: int, lanes: int) -> None:
        super().__init__(name=f"registers{count}x{lanes}")
        self.layout = ir.ArrayType(ir.VectorType(ir.FloatType(), lanes), count)


@register_model(_RegistersType)
class _RegistersModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.layout)


def _addresses(b: Any, held: Any, data: Any, index: Any, width: Any) -> list[Any]:
    """Only the last vector can pass the end, as there are no more of them than are needed."""
    count = held.type.count
    vector = held.type.element
    addresses = [index.type(k * vector.count) for k in range(count - 1)]
    addresses.append(b.sub(width, index.type(vector.count)))
    return [b.bitcast(b.gep(data, [b.add(index, k)]), vector.as_pointer()) for k in addresses]


@intrinsic(prefer_literal=True)
def zeros(_: Any, count: Any, lanes: Any) -> Any:
    """Registers for widths from ``(count - 1) * lanes`` to ``count * lanes``. Pass constants."""
    kind = _RegistersType(count.literal_value, lanes.literal_value)
    return emit(kind(count, lanes), lambda *_: kind.layout(None))


@intrinsic
def plus_scaled(_: Any, held: Any, scale: Any, array: Any, index: Any, width: Any) -> Any:
    """``held + scale * array.flat[index : index + width]``."""

    def body(b: Any, sums: Any, value: Any, *offset: Any) -> Any:
        vector = sums.type.element
        name, values = f"llvm.fmuladd.v{vector.count}f32", broadcast(b, value, vector.count)
        for k, address in enumerate(_addresses(b, sums, *offset)):
            terms = values, b.load(address, align=4), b.extract_value(sums, k)
            sums = b.insert_value(sums, call(b, name, vector, *terms), k)
        return sums

    return emit(held(held, types.float32, array, types.intp, types.intp), body)


@intrinsic
def add_registers(_: Any, held: Any, array: Any, index: Any, width: Any) -> Any:
    """``array.flat[index : index + width] += held``."""

    def body(b: Any, sums: Any, *offset: Any) -> None:
        addresses = _addresses(b, sums, *offset)
        old = [b.load(address, align=4) for address in addresses]  # all first, as they overlap
        for k, address in enumerate(addresses):
            b.store(b.fadd(b.extract_value(sums, k), old[k]), address, align=4)

    return emit(types.void(held, array, types.intp, types.intp), body)
