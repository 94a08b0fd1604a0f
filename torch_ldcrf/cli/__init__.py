"""The ``ldcrf`` command. Each verb's module loads only when it runs, so help needs no torch."""

import atexit
import ctypes
import gc
import logging
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import NoReturn

from torch_ldcrf.cli.arguments import build_parser
from torch_ldcrf.errors import LDCRFError, naming_a_full_device, show

# What a shell reports of a process that a signal ended: 128 plus the signal's number.
_INTERRUPTED = 130
_BROKEN_PIPE = 141
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_ARENA_MAX = -8
# A thread that returns from a kernel waits so long for one that runs Python. Python's own is 5 ms.
_SWITCH_SECONDS = 0.0002


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        show(prefix + record.getMessage())


def _fail(message: str, status: int = 1) -> int:
    show(f"ldcrf: {message}")
    return status


def main(argv: Sequence[str], owns_process: bool = False) -> int:
    """Run one command and return its exit status."""
    arguments = build_parser().parse_args(argv, Namespace(owns_process=owns_process))
    logger = logging.getLogger("torch_ldcrf")
    handler = _Messages()
    level = logger.level
    logger.setLevel(logging.INFO if os.environ.get("RANK", "0") == "0" else logging.ERROR)
    logger.addHandler(handler)
    try:
        from torch_ldcrf.cli.streams import outputs_for  # It imports more than help needs.

        outputs_for(arguments)  # for every verb, since any may print
        with naming_a_full_device():
            status: int = import_module(f"{__name__}.{arguments.command}").run(arguments) or 0
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # The reader has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        is_unfinished = arguments.command in ("train", "tune")  # Their files are not written.
        return _BROKEN_PIPE if is_unfinished else 0
    except LDCRFError as error:
        return _fail(f"error: {error}")
    except OSError as error:
        return _fail(f"error: {error.filename or 'output'}: {error.strerror or error}")
    except ModuleNotFoundError as error:  # as after an install for tagging alone
        return _fail(f"error: this needs the package {error.name}, which is not installed")
    except MemoryError:
        return _fail("error: out of memory")
    except KeyboardInterrupt:
        return _fail("interrupted", _INTERRUPTED)
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _skip_last_collection() -> None:
    """With ``transformers`` loaded, it would take two seconds."""
    gc.freeze()
    if "triton" in sys.modules:
        # Its bindings would list the objects that were not freed. Python keeps a way to be heard.
        sys.stderr.flush()
        sys.stderr = os.fdopen(os.dup(2), "w", 1, "utf-8", "backslashreplace")
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)


def _tune_process() -> None:
    """Settings for the whole process, which the command may change but a library must not."""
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
        mallopt(_ARENA_MAX, 1)  # With one for each thread, none could use what another has freed.


def run(*verb: str) -> NoReturn:
    """The entry point of a process that does nothing else."""
    _tune_process()
    sys.exit(main([*verb, *sys.argv[1:]], owns_process=True))
