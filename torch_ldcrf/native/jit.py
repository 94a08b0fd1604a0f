"""The numba settings of every kernel.

Kernels are serial, release the GIL and cannot allocate: without reference counts, passing arrays
between them costs nothing. Callers bring the workspace. Fast-math stays off, as it breaks -inf.
"""

import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock

from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.native.cache import KernelCache
from torch_ldcrf.native.compiler import HelperCompiler, KernelCompiler

Kernel = Callable[..., Any]

_njit: Any = numba.njit  # its stub lacks some of these options
_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def _dispatcher(function: Kernel, **options: Any) -> Any:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise LDCRFError(
            "NUMBA_DISABLE_JIT is set, but torch-ldcrf's kernels use vector instructions and "
            "cannot run as Python. Unset it for this process."
        )
    compiled = _njit(**_OPTIONS | options)(function)
    template_for = compiled.get_call_template

    def template_for_any_value(kinds: Any, keywords: Any) -> Any:
        """Each constant that a kernel passes would get a copy of the function to itself."""
        return template_for(tuple(map(numba.types.unliteral, kinds)), keywords)

    compiled.get_call_template = template_for_any_value
    return compiled


def inline(function: Kernel) -> Kernel:
    """Compile a helper that only kernels call, for inlining into them."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "pipeline_class": HelperCompiler}
    return _dispatcher(function, **options)


@cache
def _explain_the_pause() -> None:
    """Once in a process."""
    logging.getLogger(__name__).info("compiling CPU kernels; later runs reuse them")


@contextmanager
def without_collecting() -> Iterator[None]:
    """For work that makes many objects: each collection would also walk all of torch's."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def kernel(function: Kernel, **options: Any) -> Kernel:
    """Compile on first call, and keep the machine code on disk if any folder is writable."""
    compiled = _dispatcher(function, pipeline_class=KernelCompiler, **options)
    files = compiled._cache = KernelCache(function)
    load_or_compile = compiled.compile

    def compile_once(signature: Any) -> Any:
        if tuple(signature) in compiled.overloads or files.has(signature):
            return load_or_compile(signature)
        _explain_the_pause()
        # Every thread takes numba's lock first, or two could wait for each other.
        with global_compiler_lock, files.claimed(), without_collecting():
            return load_or_compile(signature)

    compiled.compile = compile_once
    return compiled


def kernel_with_gil(function: Kernel) -> Kernel:
    """For one that reads Python's own objects."""
    return kernel(function, nogil=False)


def pinned(compiled: Any) -> Kernel:
    """For arguments whose types never change. numba spends a microsecond on each array's type."""
    entry = None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        entry = entry or compiled.compile(tuple(map(numba.typeof, arguments)))
        return entry(*arguments)

    return call


def is_cached(compiled: Any) -> bool:
    """Whether calling a kernel is unlikely to compile it."""
    return bool(compiled.signatures or compiled._cache.has_any())
