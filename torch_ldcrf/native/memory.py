"""Hands freed memory back to the system between the steps of a run."""

import ctypes
from contextlib import suppress


def release_free_memory() -> None:
    """glibc keeps the gaps that one step leaves, though the next one's arrays seldom fit them."""
    with suppress(OSError, AttributeError, TypeError):  # Other systems have no such call.
        ctypes.CDLL(None).malloc_trim(0)
