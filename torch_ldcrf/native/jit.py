"""The numba settings of every kernel.

Kernels are serial, release the GIL and cannot allocate: without reference counts, passing arrays
between them costs nothing. Callers bring the workspace. Fast-math stays off, as it breaks -inf.
"""

import logging
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event

Kernel = Callable[..., Any]

_njit: Any = numba.njit  # its stub lacks some of these options
_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_SHARED_FILES = {
    str(Path(__file__).with_name(f"{name}.py"))
    for name in ("jit", "simd", "doubles", "registers", "python_objects")
}


@cache
def _checksum(path: str) -> int:
    try:
        return zlib.crc32(Path(path).read_bytes())
    except OSError:
        return 0


def _files_used_by(function: Any) -> set[str]:
    used = (function.__globals__.get(name) for name in function.__code__.co_names)
    helpers = [value.py_func for value in used if hasattr(value, "py_func")]
    return {function.__code__.co_filename}.union(*map(_files_used_by, helpers))


class _Cache(caching.FunctionCache):
    """Loads machine code without first importing all of numba's compiler, which takes a second."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return self._load_overload(sig, target_context)
        except (AttributeError, TypeError):  # That method is private, and may change.
            return super().load_overload(sig, target_context)


def inline(function: Kernel) -> Kernel:
    """Compile a helper that only kernels call, for inlining into them."""
    return _njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def kernel(function: Kernel, **options: Any) -> Kernel:
    """Compile on first call, and keep the machine code on disk if any folder is writable."""
    # numba's cache watches only the kernel's own file, so the name carries its helpers' files.
    files = (_files_used_by(function) | _SHARED_FILES) - {function.__code__.co_filename}
    function.__qualname__ += f"_{sum(map(_checksum, files)):x}"
    compiled = _njit(**_OPTIONS | options)(function)
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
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
    """Whether calling a kernel is unlikely to compile it. True, too, if nothing can be cached."""
    folder = compiled.stats.cache_path
    function = compiled.py_func
    if folder is None or compiled.signatures:
        return True
    source = Path(function.__code__.co_filename)
    indexes = Path(folder).glob(f"{source.stem}.{function.__qualname__}-*.nbi")
    return any(index.stat().st_mtime >= source.stat().st_mtime for index in indexes)


class _CompileNotice(event.Listener):
    """Explains the pause of a first run, once."""

    announced = False

    def on_start(self, compile_event: Any) -> None:
        module = compile_event.data["dispatcher"].py_func.__module__
        if not self.announced and module.startswith("torch_ldcrf"):
            self.announced = True
            logging.getLogger(__name__).info("compiling CPU kernels; later runs reuse them")

    def on_end(self, compile_event: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
