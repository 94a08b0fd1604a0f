"""Runs serial kernels side by side, on as many threads as torch is set to use.

After each of its operations, torch's OpenMP workers spin for milliseconds, which would take a core
from any pool of ours. So where torch uses GNU OpenMP we borrow those workers instead.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import torch

Result = TypeVar("Result")

# Below this many simple operations, waking a thread costs more than it saves.
_WORK_PER_THREAD = 150_000
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_importing_process = os.getpid()


@cache
def _openmp_parallel() -> Any:
    for library in (Path(torch.__file__).parent / "lib").glob("libgomp*.so*"):
        try:
            parallel = ctypes.CDLL(str(library), mode=os.RTLD_NOLOAD).GOMP_parallel
        except (OSError, AttributeError):
            continue
        parallel.argtypes = [_CALLBACK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
        parallel.restype = None
        return parallel
    return None


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="ldcrf")


def count_parts(work: float) -> int:
    """How many parts a job of about ``work`` simple operations should be cut into."""
    return max(1, min(torch.get_num_threads(), int(work // _WORK_PER_THREAD)))


def run_parts(task: Callable[[int], Result], parts: int) -> list[Result]:
    """``[task(0), ..., task(parts - 1)]``. The order is fixed, so sums over it are repeatable."""
    # Neither kind of worker survives a fork.
    if parts == 1 or os.getpid() != _importing_process:
        return [task(part) for part in range(parts)]
    parallel = _openmp_parallel()
    if parallel is None:
        return list(_pool().map(task, range(parts)))

    waiting = list(range(parts))
    results: list[Result | None] = [None] * parts
    errors: list[BaseException] = []

    def work(_: object) -> None:
        while True:
            try:
                part = waiting.pop()
            except IndexError:
                return
            try:
                results[part] = task(part)
            except BaseException as error:  # An exception cannot cross the C frames.
                errors.append(error)

    parallel(_CALLBACK(work), None, torch.get_num_threads(), 0)
    if errors:
        raise errors[0]
    return cast(list[Result], results)


def share(count: int, part: int, parts: int) -> tuple[int, int]:
    """The range of ``count`` items that falls to one part."""
    return count * part // parts, count * (part + 1) // parts
