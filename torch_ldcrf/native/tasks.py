"""A queue of numbered tasks that kernels on several threads share, without returning to Python.

A thread claims the next number, waits until the tasks that it depends on are done, and works. It
only ever waits for tasks that are already claimed, so any number of threads will finish the queue.
"""

import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from torch_ldcrf.native.jit import inline
from torch_ldcrf.native.simd import call, emit, intrinsic
from torch_ldcrf.ragged import Array

_CLAIMED, _DONE = 0, 16  # on cache lines of their own
_SPINS = 20_000  # before giving way, in case the awaited thread has no core
_GIVE_WAY = "SwitchToThread" if sys.platform == "win32" else "sched_yield"


def new_queue() -> Array:
    return np.zeros(32, np.int64)


@intrinsic
def _increment(_: Any, queue: Any, index: Any) -> Any:
    def body(b: Any, data: Any, i: Any) -> Any:
        return b.atomic_rmw("add", b.gep(data, [i]), i.type(1), "acq_rel")

    return emit(types.int64(queue, types.int64), body)


@intrinsic
def _read(_: Any, queue: Any, index: Any) -> Any:
    signature = types.int64(queue, types.int64)
    return emit(signature, lambda b, data, i: b.load_atomic(b.gep(data, [i]), "acquire", 8))


@intrinsic
def _give_way(_: Any) -> Any:
    return emit(types.void(), lambda b: call(b, _GIVE_WAY, ir.IntType(32)))


@inline
def claim(queue: Array) -> int:
    return _increment(queue, _CLAIMED)


@inline
def wait_for(queue: Array, count: int) -> None:
    """Until that many tasks are done."""
    spins = 0
    while _read(queue, _DONE) < count:
        spins += 1
        if spins > _SPINS:
            _give_way()


@inline
def finish(queue: Array) -> None:
    _increment(queue, _DONE)
