"""CPython's stable C interface, for kernels that hold the GIL. An object is given by its ``id``.

Each of these borrows its arguments and runs no Python code, so a container cannot change meanwhile.
"""

import struct
import sys
from typing import Any

from llvmlite import ir
from numba import types

from torch_ldcrf.native.simd import call, emit, intrinsic

_WORD = ir.IntType(64)
_BYTE = ir.IntType(8)
_POINTER = _BYTE.as_pointer()
_TYPE_FIELD = object.__basicsize__ - struct.calcsize("P")
IS_USABLE = (
    sys.implementation.name == "cpython"
    and struct.calcsize("P") == 8
    and "t" not in getattr(sys, "abiflags", "")  # Without a GIL, other threads could change it.
)


def _pointer(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, _POINTER)


@intrinsic
def type_of(_: Any, item: Any) -> Any:
    def body(b: Any, address: Any) -> Any:
        return b.load(b.inttoptr(b.add(address, _WORD(_TYPE_FIELD)), _WORD.as_pointer()))

    return emit(types.int64(types.int64), body)


@intrinsic
def byte_at(_: Any, address: Any) -> Any:
    return emit(types.uint8(types.int64), lambda b, address: b.load(_pointer(b, address)))


@intrinsic
def list_size(_: Any, items: Any) -> Any:
    return emit(
        types.int64(types.int64), lambda b, x: call(b, "PyList_Size", _WORD, _pointer(b, x))
    )


@intrinsic
def list_item(_: Any, items: Any, index: Any) -> Any:
    def body(b: Any, items: Any, index: Any) -> Any:
        return b.ptrtoint(call(b, "PyList_GetItem", _POINTER, _pointer(b, items), index), _WORD)

    return emit(types.int64(types.int64, types.int64), body)


@intrinsic
def dict_next(_: Any, items: Any, cells: Any, first: Any) -> Any:
    """Zero at the end. Three cells hold the position, which it advances, a key and its value."""

    def body(b: Any, items: Any, cells: Any, first: Any) -> Any:
        position, key, value = (b.gep(cells, [b.add(first, _WORD(i))]) for i in range(3))
        pair = (b.bitcast(cell, _POINTER.as_pointer()) for cell in (key, value))
        return call(b, "PyDict_Next", ir.IntType(32), _pointer(b, items), position, *pair)

    return emit(types.int32(types.int64, cells, types.int64), body)


@intrinsic
def utf8_of(_: Any, text: Any, cells: Any, index: Any) -> Any:
    """The address of a string's bytes, whose count goes into a cell. Zero if it has an error."""

    def body(b: Any, text: Any, cells: Any, index: Any) -> Any:
        size = b.gep(cells, [index])
        return b.ptrtoint(
            call(b, "PyUnicode_AsUTF8AndSize", _POINTER, _pointer(b, text), size), _WORD
        )

    return emit(types.int64(types.int64, cells, types.int64), body)


@intrinsic
def float_of(_: Any, number: Any) -> Any:
    """-1 if it has an error."""
    signature = types.float64(types.int64)
    return emit(
        signature, lambda b, x: call(b, "PyFloat_AsDouble", ir.DoubleType(), _pointer(b, x))
    )


@intrinsic
def took_error(_: Any) -> Any:
    """Whether an error was pending. Afterwards none is."""

    def body(b: Any) -> Any:
        error = b.ptrtoint(call(b, "PyErr_Occurred", _POINTER), _WORD)
        call(b, "PyErr_Clear", ir.VoidType())
        return b.icmp_signed("!=", error, _WORD(0))

    return emit(types.boolean(), body)
