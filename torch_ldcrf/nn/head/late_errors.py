"""Errors that a GPU finds, reported without making the call that caused them wait.

A call leaves flags that are finite if all was well, and they travel to the host while work goes on.
They are read before the head's next call, before any optimiser's next step, and when the process
ends. By then the device has later work in its queue, so waiting for them does not leave it idle.
"""

import atexit
import ctypes
import multiprocessing.util
import sys
import threading
from collections import deque
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import register_optimizer_step_pre_hook

from torch_ldcrf.errors import LDCRFError, show
from torch_ldcrf.lattice.tracing import constant
from torch_ldcrf.lattice.transfers import is_capturing
from torch_ldcrf.ragged import Array

Explain = Callable[[Array], None]  # raises the error that the bad rows have, if they have one

_IN_A_REPLAY = (
    "in a replay of a CUDA graph, a row's labels were out of range or forbidden, or its mask was "
    "not 0 and 1. Call the head on your batches outside the graph to find the row."
)


class _Call(NamedTuple):
    arrival: Any  # a CUDA event
    flags: Tensor  # on the host
    explain: Explain


class _Replays(NamedTuple):
    """The lowest flag of all replays on a device. A graph runs no Python, so it keeps this."""

    on_device: Tensor
    on_host: Tensor


_pending: deque[_Call] = deque()
_replays: dict[torch.device, _Replays] = {}
_captured: set[torch.device] = set()
_lock = threading.Lock()


def watch(flags: Tensor, explain: Explain) -> None:
    """Keep ``[rows]`` flags until they are read. ``explain`` must own the tensors that it reads."""
    device = flags.device
    if flags.is_cpu:  # The kernels were interpreted, and are done.
        return _explain(flags, explain)
    is_first = device not in _replays
    if is_first:
        _install_checks()
        with torch.inference_mode(False):
            on_host = torch.zeros(1, dtype=torch.float64, device="cpu").pin_memory()
        _replays[device] = _Replays(constant(np.zeros(1), device), on_host)
    if is_capturing(device):
        _captured.add(device)
        lowest, on_host = _replays[device]
        own = flags.nan_to_num(nan=0, posinf=0, neginf=-np.inf).min()  # NaN is no label's fault.
        on_host.copy_(lowest.clamp_(max=own), non_blocking=True)
    else:
        copy = flags.to("cpu", non_blocking=True)
        _pending.append(_Call(torch.cuda.current_stream(device).record_event(), copy, explain))
    if is_first:  # An optimiser's step may be under way, and began before there was a check.
        raise_pending()


def raise_pending() -> None:
    """Raise the error of an earlier call, if there is one."""
    if not (_pending or _captured) or torch.cuda.is_current_stream_capturing():
        return
    while call := _next_call():
        call.arrival.synchronize()
        try:
            _explain(call.flags, call.explain)
        except LDCRFError as error:
            raise LDCRFError(f"{error} (On a GPU, this may be about an earlier call.)") from None
    for device in list(_captured):
        if _replays[device].on_host.item() == -np.inf:
            _replays[device].on_device.zero_()
            torch.cuda.synchronize(device)  # A replay that is under way would write it again.
            _replays[device].on_host.zero_()
            raise LDCRFError(_IN_A_REPLAY)


def _next_call() -> _Call | None:
    with _lock:
        return _pending.popleft() if _pending else None


def _explain(flags: Tensor, explain: Explain) -> None:
    bad_rows = np.flatnonzero(~np.isfinite(flags.numpy()))
    if len(bad_rows):
        explain(bad_rows)


def _raise_all() -> None:
    """Also wait for the replays, which leave no event."""
    if _captured and not torch.cuda.is_current_stream_capturing():
        for device in list(_captured):
            torch.cuda.synchronize(device)
    raise_pending()


def _before_a_step(_: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """A closure finds its loss within the step, so it is checked after each call."""
    if torch.compiler.is_compiling():
        return None
    _raise_all()

    def checked(closure: Any) -> Any:
        def call() -> Any:
            loss = closure()
            _raise_all()
            return loss

        return call if callable(closure) else closure

    if "closure" in keywords:
        return arguments, keywords | {"closure": checked(keywords["closure"])}
    return (*arguments[:1], *map(checked, arguments[1:2]), *arguments[2:]), keywords


def _shows_an_error() -> bool:
    try:
        _raise_all()
    except LDCRFError as error:
        show(f"{LDCRFError.__name__}: {error}")
        return True
    return False


def _at_exit() -> None:
    if _shows_an_error() and sys.platform == "linux":
        # Python ignores an exit from here, and os._exit would lose what files have buffered.
        # So the C library sets the status, once Python has shut down.
        libc = ctypes.CDLL(None)
        libc.__cxa_atexit(libc._exit, ctypes.c_void_p(1), None)


def _at_exit_of_a_child() -> None:
    if _shows_an_error():
        sys.exit(1)


@cache
def _install_checks() -> None:
    register_optimizer_step_pre_hook(_before_a_step)
    atexit.register(_at_exit)
    if multiprocessing.parent_process() is not None:  # A forked child never gets to ``atexit``.
        multiprocessing.util.Finalize(None, _at_exit_of_a_child, exitpriority=-sys.maxsize)
