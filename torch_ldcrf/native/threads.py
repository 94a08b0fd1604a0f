"""Runs serial kernels side by side, on as many threads as torch is set to use, if it is loaded.

After each of its operations, torch's OpenMP workers spin for milliseconds, which would take a core
from any pool of ours. So where torch uses GNU OpenMP we borrow those workers instead.

A team of threads waits for its slowest, so one that shares a core with another program makes all
of them slower than a single thread. Work is therefore cut for ``thread_count`` threads, which keeps
results repeatable, but only as many of them run as there are free cores.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from torch_ldcrf.native.cores import container_limit, free_cores, usable_cores

Result = TypeVar("Result")

# Below this many simple operations, waking a thread costs more than it saves.
_WORK_PER_THREAD = 150_000
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_importing_process = os.getpid()
_chosen = 0  # by the user, who then gets so many on any machine
_in_a_part = ContextVar("in_a_part", default=False)
_planned = ContextVar("planned", default=0)  # ``thread_count``, while torch is set to fewer


def _torch_threads() -> int:
    """0 if it is not loaded, or is only being imported."""
    return int(getattr(sys.modules.get("torch"), "get_num_threads", int)())


def _asked_for() -> int:
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return _chosen or (int(asked) if asked.isdecimal() else 0)


def use_threads(count: int) -> None:
    global _chosen
    _chosen = count
    if _torch_threads():
        sys.modules["torch"].set_num_threads(count)


def thread_count() -> int:
    """Inside a part of ``run_parts`` it is 1, as the other threads have parts of their own."""
    if _in_a_part.get():
        return 1
    count = _planned.get() or _torch_threads() or _asked_for() or usable_cores()
    return count if _asked_for() else min(count, container_limit())


def _running_threads() -> int:
    count = thread_count()
    return count if count == 1 or _asked_for() else min(count, free_cores())


@contextmanager
def _with_torch_on(threads: int, planned: int) -> Iterator[None]:
    before = _torch_threads()
    token = _planned.set(planned)
    try:
        if before not in (0, threads):
            sys.modules["torch"].set_num_threads(threads)
        yield
    finally:
        _planned.reset(token)
        if before not in (0, threads):
            sys.modules["torch"].set_num_threads(before)


def on_free_cores(most: int = sys.maxsize) -> AbstractContextManager[None]:
    """For a second or so of torch's operations, on ``most`` threads or fewer."""
    if threading.current_thread() is not threading.main_thread() and most == sys.maxsize:
        return nullcontext()  # A server's threads would undo each other's setting.
    return _with_torch_on(min(_running_threads(), most), thread_count())


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """For a whole run. None is as many as there are free cores.

    If torch is imported meanwhile, it follows from the next ``on_free_cores`` on.
    """
    global _chosen
    before, _chosen = _chosen, count or _chosen
    try:
        with _with_torch_on(count, count) if count else on_free_cores():
            yield
    finally:
        _chosen = before


@cache
def _openmp_parallel(torch_file: str | None) -> Any:
    if torch_file is None:
        return None
    for library in (Path(torch_file).parent / "lib").glob("libgomp*.so*"):
        try:
            parallel = ctypes.CDLL(str(library), mode=os.RTLD_NOLOAD).GOMP_parallel
        except (OSError, AttributeError):
            continue
        parallel.argtypes = [_CALLBACK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
        parallel.restype = None
        return parallel
    return None


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="ldcrf")


def count_parts(work: float) -> int:
    """How many parts a job of about ``work`` simple operations should be cut into."""
    parts = int(work // _WORK_PER_THREAD)
    return max(1, min(thread_count(), parts)) if parts > 1 else 1


def run_parts(task: Callable[[int], Result], parts: int) -> list[Result]:
    """``[task(0), ..., task(parts - 1)]``. The order is fixed, so sums over it are repeatable."""
    # Neither kind of worker survives a fork.
    if parts <= 1 or (threads := _running_threads()) == 1 or os.getpid() != _importing_process:
        return [task(part) for part in range(parts)]
    waiting = list(reversed(range(parts)))
    results: list[Result | None] = [None] * parts
    errors: list[BaseException] = []

    def work(_: object) -> None:
        token = _in_a_part.set(True)
        try:
            while not errors:
                try:
                    part = waiting.pop()
                except IndexError:
                    return
                results[part] = task(part)
        except BaseException as error:  # An exception cannot cross the C frames.
            errors.append(error)
        finally:
            _in_a_part.reset(token)

    if parallel := _openmp_parallel(getattr(sys.modules.get("torch"), "__file__", None)):
        parallel(_CALLBACK(work), None, threads, 0)
    else:
        list(_pool(threads).map(work, range(min(threads, parts))))
    if errors:
        raise errors[0]
    return cast(list[Result], results)


def _alone(task: Callable[[], Result]) -> Result:
    if _torch_threads() > 1:  # Each thread has its own setting.
        sys.modules["torch"].set_num_threads(1)
    token = _in_a_part.set(True)
    try:
        return task()
    finally:
        _in_a_part.reset(token)


def side_by_side(tasks: Sequence[Callable[[], Result]], most: int = sys.maxsize) -> list[Result]:
    """For tasks that use torch, each on one thread, and at ``most`` so many at once.

    Within ``run_parts``, oneDNN would wait for ever for a team of its own.
    """
    at_once = min(_running_threads(), len(tasks), most)
    with on_free_cores(1):
        if at_once == 1 or os.getpid() != _importing_process:
            return list(map(_alone, tasks))
        futures = [_pool(at_once).submit(_alone, task) for task in tasks]
        try:
            return [future.result() for future in futures]
        finally:
            wait([future for future in futures if not future.cancel()])


def share(count: int, part: int, parts: int) -> tuple[int, int]:
    """The range of ``count`` items that falls to one part."""
    return count * part // parts, count * (part + 1) // parts
