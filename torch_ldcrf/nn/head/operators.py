"""Registers the head's operators, so that ``torch.compile`` and ``torch.export`` see single nodes.

Packing, checks and errors all depend on the data, so they happen inside the operators.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_ldcrf.lattice.tracing import is_transformed

LIBRARY = torch.library.Library("ldcrf", "DEF")
SCORES = "Tensor emissions, Tensor transitions, Tensor start, Tensor end, Tensor? local"


def register(schema: str, run: Callable[..., Any], shapes: Callable[..., Any]) -> None:
    # Each may wait for the host or leave it a flag, which a CUDA graph could not replay.
    name = LIBRARY.define(schema, tags=(torch.Tag.cudagraph_unsafe,))
    LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"ldcrf::{name}", shapes, lib=LIBRARY)
    torch.library.register_vmap(f"ldcrf::{name}", partial(_one_by_one, name), lib=LIBRARY)


def needs_operator(emissions: Tensor) -> bool:
    """Otherwise the same code runs without the dispatcher, which is slow beside a small batch."""
    recorded = torch.compiler.is_compiling() or torch.jit.is_tracing()
    return recorded or type(emissions) not in (Tensor, nn.Parameter) or is_transformed()


def detached(*tensors: Tensor | None) -> list[Any]:
    return [None if tensor is None else tensor.detach() for tensor in tensors]


def _one_by_one(name: str, info: Any, axes: Any, *arguments: Any) -> Any:
    results = [
        getattr(torch.ops.ldcrf, name)(
            *(
                a if axis is None else a.select(axis, i)
                for a, axis in zip(arguments, axes, strict=True)
            )
        )
        for i in range(info.batch_size)
    ]
    if isinstance(results[0], Tensor):
        return torch.stack(results), 0
    return tuple(map(torch.stack, zip(*results, strict=True))), (0,) * len(results[0])
