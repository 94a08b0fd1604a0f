"""Settings for the whole process, which the command may change but a library must not."""

import atexit
import ctypes
import gc
import os
import sys
from contextlib import suppress

_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
# A thread that returns from a kernel waits so long for one that runs Python. Python's own is 5 ms.
_SWITCH_SECONDS = 0.0002


def _skip_last_collection() -> None:
    if "triton" not in sys.modules:  # Its bindings would list the objects that are never freed.
        gc.freeze()


def tune_process() -> None:
    if sys.getfilesystemencoding() == "ascii":  # Paths with other letters could not be opened.
        os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])
    sys.stdout.reconfigure(encoding="utf-8", errors="replace")  # type: ignore[union-attr]
    sys.stderr.reconfigure(encoding="utf-8", errors="backslashreplace")  # type: ignore[union-attr]
    # Importing torch makes a million objects, which the collector would walk again and again.
    gc.set_threshold(500_000, 20, 100)
    atexit.register(_skip_last_collection)
    sys.setswitchinterval(_SWITCH_SECONDS)
    # glibc would hand each iteration's arrays back to the system, and then fault them in again.
    with suppress(OSError, AttributeError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 32 << 20)
        mallopt(_TRIM_THRESHOLD, 512 << 20)
