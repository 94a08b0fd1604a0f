"""Sentences as a sparse model takes them: the rows that each token uses, and the gold labels."""

from __future__ import annotations

import threading
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torch_ldcrf.features.bags import Bags
from torch_ldcrf.lattice.scores import Gold
from torch_ldcrf.lattice.tracing import constant
from torch_ldcrf.lattice.transfers import upload
from torch_ldcrf.nn.model.state_dicts import Identity
from torch_ldcrf.ragged import Array, even_pieces, members, starts_of
from torch_ldcrf.sparse.design import Design, Shape

# On CUDA one thread sums a whole bag, and the bag of a feature such as ``bias`` holds every token.
_LONGEST_BAG = 256


class BagTensors(NamedTuple):
    """Long bags are cut into parts, and ``parts`` then sums those."""

    ids: Tensor
    starts: Tensor
    values: Tensor | None
    parts: BagTensors | None

    @classmethod
    def of(cls, bags: Bags, device: torch.device) -> BagTensors:
        cuts = bags.starts
        parts = None
        counts = -(-np.diff(bags.starts) // _LONGEST_BAG)
        if counts.max(initial=0) > 1:
            cuts = even_pieces(bags.starts, _LONGEST_BAG)
            parts = cls.of(Bags(starts_of(counts), np.arange(counts.sum())), device)
        kind = np.int32 if len(bags.ids) < 2**31 else np.int64
        ids, starts = (constant(a.astype(kind, copy=False), device) for a in (bags.ids, cuts))
        return cls(ids, starts, constant(bags.values, device) if len(bags.values) else None, parts)

    def sum_rows(self, table: Tensor) -> Tensor:
        values = None if self.values is None else self.values.to(table.dtype)
        sums = embedding_bag(
            self.ids,
            table,
            self.starts,
            mode="sum",
            per_sample_weights=values,
            include_last_offset=True,
        )
        return sums if self.parts is None else self.parts.sum_rows(sums)


class DeviceIndex(NamedTuple):
    """For a supported table, the rows in use are renumbered, and spread into a full table."""

    by_token: BagTensors
    by_row: BagTensors | None
    rows: int  # in use
    own: Tensor  # where their rows, or in a supported table their cells, stand among the weights
    spread: Tensor | None  # where those cells stand in the full table


class Index:
    """The rows that each token uses and, for the gradient, the tokens that use each row."""

    def __init__(self, by_token: Bags, by_row: tuple[Array, Bags] | None = None) -> None:
        self.by_token = by_token
        self.by_row = by_row
        self._moved: dict[torch.device, DeviceIndex] = {}

    def on(self, device: torch.device, shape: Shape) -> DeviceIndex:
        """It is copied to a device once, and stays there."""
        if device not in self._moved:
            bags = self.by_token
            spread = None
            own = rows = self.by_row[0] if self.by_row else np.zeros(0, np.int32)
            if shape.support is not None:
                rows, ids = np.unique(bags.ids, return_inverse=True)
                bags = bags._replace(ids=ids)
                own, starts = members(shape.support.starts, rows)
                firsts = np.repeat(np.arange(len(rows)) * shape.width, np.diff(starts))
                spread = constant(firsts + shape.support.ids[own], device)
            by_row = self.by_row and BagTensors.of(self.by_row[1], device)
            indices = constant(own, device, torch.int64)
            self._moved[device] = DeviceIndex(
                BagTensors.of(bags, device), by_row, len(rows), indices, spread
            )
        return self._moved[device]


# It is not frozen, as Lightning casts a batch by assigning to the fields of a copy.
@dataclass(eq=False, repr=False)
class Batch:
    """What ``Tagger.encode`` gives and ``LDCRF.loss`` takes. Tokens keep their order."""

    indexes: Mapping[str, Index]
    offsets: Array
    fingerprint: int  # of the design that it was indexed for
    gold: Gold | None = None
    weights: Tensor | None = None  # [sentences]
    inputs: Tensor | None = None  # [tokens, channels or pieces], for a model with a network
    identity: Identity | None = None  # of the tagger whose ``encode`` made it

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

    def with_inputs(self, inputs: Array | None) -> Batch:
        return self if inputs is None else replace(self, inputs=torch.from_numpy(inputs))

    def to(self, device: str | int | torch.device | None, non_blocking: bool = False) -> Batch:
        """The batch on a device, without waiting. Indexes follow on their first use, and stay."""
        if device is None:  # as with ``Tensor.to``, on which accelerate relies
            return self

        def moved(tensor: Any) -> Any:
            return None if tensor is None else upload(tensor, torch.device(device))

        gold = self.gold and Gold._make(map(moved, self.gold))
        # An encoder's pieces are laid out in windows on the host.
        are_pieces = self.inputs is not None and not self.inputs.is_floating_point()
        inputs = self.inputs if are_pieces else moved(self.inputs)
        return replace(self, gold=gold, weights=moved(self.weights), inputs=inputs)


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
            self._per_thread.zeros = np.zeros(self._most_rows, np.int64)
        return self._per_thread.zeros
