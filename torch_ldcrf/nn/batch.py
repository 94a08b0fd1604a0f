"""Sentences as a sparse model takes them: the rows that each token uses, and the gold labels."""

from __future__ import annotations

import threading
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.features.bags import Bags
from torch_ldcrf.lattice.scores import Gold
from torch_ldcrf.lattice.tracing import constant
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.design import Design


class Index:
    """The rows that each token uses and, for the gradient, the tokens that use each row."""

    def __init__(self, by_token: Bags, by_row: tuple[Array, Bags] | None = None) -> None:
        self.by_token, self.by_row = by_token, by_row
        self._moved: dict[tuple[bool, torch.device], tuple[Tensor, ...]] = {}

    def tensors(self, transposed: bool, device: torch.device) -> tuple[Tensor, ...]:
        """Ids, starts, values and rows, copied to a device once."""
        if (transposed, device) not in self._moved:
            rows, bags = self.by_row if transposed and self.by_row else (np.zeros(0), self.by_token)
            ids, rows = bags.ids.astype(np.int64), rows.astype(np.int64)
            arrays = ids, bags.starts, bags.filled_values(), rows
            self._moved[transposed, device] = tuple(constant(a, device) for a in arrays)
        return self._moved[transposed, device]


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """What ``Tagger.encode`` gives and ``LDCRF.loss`` takes. Tokens keep their order."""

    indexes: Mapping[str, Index]
    offsets: Array
    fingerprint: int  # of the design that it was indexed for
    gold: Gold | None = None
    weights: Tensor | None = None  # [sentences]

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __repr__(self) -> str:
        return f"Batch(sentences={len(self)}, tokens={self.tokens})"

    @property
    def tokens(self) -> int:
        return int(self.offsets[-1])

    def labelled(self, labels: Array, sets: Array | None, weights: Array) -> Batch:
        gold = Gold(torch.from_numpy(labels), None if sets is None else torch.from_numpy(sets))
        return replace(self, gold=gold, weights=torch.from_numpy(weights))

    def to(self, device: str | int | torch.device, non_blocking: bool = False) -> Batch:
        """The batch on a device. The indexes follow on their first use there, and then stay."""

        def moved(tensor: Any) -> Any:
            return None if tensor is None else tensor.to(device, non_blocking=non_blocking)

        gold = self.gold and Gold._make(map(moved, self.gold))
        return replace(self, gold=gold, weights=moved(self.weights))


class Indexer:
    """Makes the batches of one design."""

    def __init__(self, design: Design) -> None:
        self._row_of = {s: shape.row_of(design.num_features) for s, shape in design.tables.items()}
        self._most_rows = max((len(shape.features) for shape in design.tables.values()), default=0)
        self.fingerprint = zlib.crc32(design.graph.key.encode())
        for scope in sorted(design.tables):
            self.fingerprint = zlib.crc32(self._row_of[scope].data, self.fingerprint)
        self._per_thread = threading.local()

    def batch(self, bags: Bags, offsets: Array, trainable: bool = False, **selection: Any) -> Batch:
        """Index the features of some sentences. ``selection`` goes to ``Bags.gather``."""
        indexes = {}
        for scope, row_of in self._row_of.items():
            rows = bags.gather(new_ids=row_of, **selection)
            indexes[scope] = Index(rows, rows.transposed(self._scratch()) if trainable else None)
        return Batch(indexes, offsets, self.fingerprint)

    def _scratch(self) -> Array:
        if not vars(self._per_thread):
            self._per_thread.places = np.zeros(self._most_rows, np.int64)
        return self._per_thread.places
