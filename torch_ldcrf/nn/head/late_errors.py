"""Errors that a device finds, reported without ever waiting for it.

A call leaves flags that are finite if all was well. They travel to the host while work goes on, and
a later call looks at those that have arrived. Only a bad flag is worth a wait, to find its cause.
"""

import threading
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.errors import LDCRFError

_MOST_PENDING = 64  # Each holds on to its call's tensors.
_pending: deque[tuple[Any, Tensor, Callable[[], object]]] = deque()
_lock = threading.Lock()


def watch(flags: Tensor, explain: Callable[[], object]) -> None:
    """``explain`` does the call again the slow way, and so raises its error if it has one."""
    if flags.is_cuda and torch.cuda.is_current_stream_capturing():
        return
    copy = flags.to("cpu", non_blocking=True)
    event = None
    if flags.is_cuda:
        event = torch.cuda.current_stream(flags.device).record_event()
    _pending.append((event, copy, explain))
    raise_arrived()


def raise_arrived() -> None:
    while _pending and (explain := _next_failure()) is not None:
        try:
            with torch.no_grad():
                explain()
        except LDCRFError as error:
            _pending.clear()  # Later calls probably failed in the same way.
            raise LDCRFError(f"{error} (On a GPU, this may be about an earlier call.)") from None


def _next_failure() -> Callable[[], object] | None:
    with _lock:
        while _pending:
            event, flags, explain = _pending[0]
            if event is not None and len(_pending) > _MOST_PENDING:
                event.synchronize()
            if event is not None and not event.query():
                break
            _pending.popleft()
            if not np.isfinite(flags.numpy()).all():
                return explain
    return None
