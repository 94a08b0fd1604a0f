"""Lets training work inside a caller's ``torch.inference_mode``, without importing torch."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """That mode cannot be on before torch is imported."""
    mode = getattr(sys.modules.get("torch"), "inference_mode", None)
    with nullcontext() if mode is None else mode(False):
        yield
