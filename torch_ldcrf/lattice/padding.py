"""Between padded batches, which callers have, and packed lattices, which kernels want."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.lattice.host.padded import IGNORE
from torch_ldcrf.lattice.scores import UNKNOWN, Gold, Lattice, Scores
from torch_ldcrf.lattice.transfers import refuse_capture, upload
from torch_ldcrf.ragged import Array

FLOATS = (torch.float32, torch.float64, torch.bfloat16, torch.float16)
_INTEGERS = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)


def working_dtype(emissions: Tensor) -> torch.dtype:
    return torch.float64 if emissions.dtype == torch.float64 else torch.float32


def is_dense(given: Any) -> bool:
    return isinstance(given, Tensor) and given.layout == torch.strided and not given.is_nested


def described(given: Any) -> str:
    """For an error about what should have been a tensor of some type and shape."""
    if is_dense(given):
        return f"{given.dtype} {list(given.shape)}"
    return "a sparse or nested tensor" if isinstance(given, Tensor) else type(given).__name__


def check_label_type(labels: Any, shape: Sequence[int], num_labels: int) -> None:
    if not is_dense(labels) or labels.dim() > 3 or tuple(labels.shape[:2]) != tuple(shape):
        raise LDCRFError(f"expected labels as a tensor {list(shape)}, got {described(labels)}")
    if labels.dim() == 3 and (labels.dtype != torch.bool or labels.shape[2] != num_labels):
        raise LDCRFError(
            f"expected label sets as booleans [batch, time, {num_labels}], got {described(labels)}"
        )
    if labels.dim() == 2 and labels.dtype not in _INTEGERS:
        raise LDCRFError(f"expected integer labels, such as torch.int64, got {labels.dtype}")


def check_mask_values(mask: Array, name: str = "mask") -> None:
    if mask.dtype != bool and (is_odd := mask != mask.astype(bool)).any():
        raise LDCRFError(
            f"the {name} holds {mask[is_odd][0]}, but must be 1 at real positions and 0 at the "
            f"others. For a mask that is added to scores, pass {name} == 0."
        )


def kept_positions(labels: Tensor, mask: Tensor | None) -> Tensor | None:
    """The mask, without the positions that the labels drop."""
    if labels.dim() == 3 or labels.dtype == torch.uint8:
        return mask
    is_kept = labels != IGNORE
    if mask is None or mask.dtype == torch.bool:
        return is_kept if mask is None else is_kept & mask
    return mask * (is_kept | (mask != 1))  # An odd value stays, for ``Padding`` to refuse.


class Padding:
    """Which positions of a ``[batch, time]`` array are tokens."""

    def __init__(self, shape: Sequence[int], mask: Tensor | None) -> None:
        self.shape = batch, time = tuple(shape)
        self._rows: Tensor | None = None
        self.offsets = np.arange(batch + 1) * time
        if mask is None:
            return
        refuse_capture(mask.device)
        host = mask.numpy(force=True)
        check_mask_values(host)
        tokens = host.ravel().nonzero()[0]
        self.offsets = tokens.searchsorted(self.offsets)
        if len(tokens) < batch * time:
            self._rows = upload(tokens, mask.device)

    def pack(self, padded: Tensor) -> Tensor:
        flat = padded.flatten(0, 1)
        return flat if self._rows is None else flat.index_select(0, self._rows)

    def unpack(self, packed: Tensor, fill: float) -> Tensor:
        if self._rows is not None:
            blank = packed.new_full((self.shape[0] * self.shape[1], *packed.shape[1:]), fill)
            packed = blank.index_copy_(0, self._rows, packed)
        return packed.reshape(*self.shape, *packed.shape[1:])

    def locate(self, token: int) -> tuple[int, int]:
        """The row and position that a packed token came from."""
        return divmod(token if self._rows is None else int(self._rows[token]), self.shape[1])

    def gold(self, labels: Tensor, num_labels: int) -> Gold:
        """Pack label ids or label sets of a checked type, and check that they name labels."""
        packed = self.pack(labels)
        if labels.dim() == 3:
            return Gold(packed.new_full(packed.shape[:1], UNKNOWN, dtype=torch.int32), packed)
        refuse_capture(packed.device)
        host = packed.numpy(force=True)
        if len(wrong := ((host < UNKNOWN) | (host >= num_labels)).nonzero()[0]):
            token = int(wrong[0])
            row, position = self.locate(token)
            raise LDCRFError(
                f"row {row}, position {position}: label {host[token]} is not in "
                f"0..{num_labels - 1}, {UNKNOWN} (unknown) or {IGNORE} (ignored)"
            )
        return Gold(packed.int())

    def lattice(self, graph: StateGraph, padded: Scores) -> Lattice:
        """Pack ``[batch, time, ...]`` scores, whose transitions are ``[..., from, to]`` matrices.

        Half precision is widened to float32, and the constraints are applied.
        """
        dtype = working_dtype(padded.emissions)
        start = padded.start
        end = padded.end
        device = padded.emissions.device
        edges = graph.tensor("matrix_index", device)
        transitions = padded.transitions.flatten().index_select(0, edges)
        local = padded.local
        if local is not None:
            local = self.pack(local).flatten(1).index_select(1, edges)
        if graph.has_closed_ends:
            start = start.where(graph.tensor("can_start", device), -torch.inf)
            end = end.where(graph.tensor("can_end", device), -torch.inf)
        parts: tuple[Any, ...] = self.pack(padded.emissions), transitions, start, end, local
        return Lattice(
            graph,
            Scores(*(p if p is None or p.dtype == dtype else p.to(dtype) for p in parts)),
            self.offsets,
        )
