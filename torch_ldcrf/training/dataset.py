"""The training data as feature ids and label ids, in memory or mapped from disk."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.data.labels import LabelRules, LabelSet
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.bags import Bags, stacked
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.lattice.graph import Constraints
from torch_ldcrf.nn.batch import Batch
from torch_ldcrf.nn.model import LDCRF
from torch_ldcrf.ragged import Array, members, starts_of

_PART_TOKENS = 500_000
_MAPPING_BYTES = 1 << 30


class Store:
    """Keeps arrays where they are or, given a folder, in files that vanish with the process."""

    def __init__(self, folder: str | None) -> None:
        self.folder = folder
        self._file: Any = None
        self._mapping = np.zeros(0, np.uint8)

    def keep(self, item: Any) -> Any:
        """An array, or a tuple of any depth, with the arrays moved to the store."""
        if self.folder is None:
            return item
        if isinstance(item, tuple):
            kept = map(self.keep, item)
            return type(item)(*kept) if hasattr(item, "_fields") else tuple(kept)
        if not isinstance(item, np.ndarray) or item.size == 0:
            return item
        try:
            if self._file is None or self._file.tell() + item.nbytes > len(self._mapping):
                # One mapping serves many arrays, as a process may have only so many.
                self._file = tempfile.TemporaryFile(dir=self.folder)  # noqa: SIM115
                size = max(_MAPPING_BYTES, item.nbytes + 64)
                self._mapping = np.asarray(np.memmap(self._file, np.uint8, "w+", shape=size))
                self._file.seek(0)
            begin = self._file.tell()
            self._file.write(
                np.ascontiguousarray(item).data
            )  # unlike the mapping, reports a full disk
            self._file.flush()
            self._file.seek(-item.nbytes % 64, 1)
        except OSError as error:
            raise LDCRFError(f"{self.folder}: cannot write the cache: {error.strerror}") from None
        return self._mapping[begin : begin + item.nbytes].view(item.dtype).reshape(item.shape)


class Part(NamedTuple):
    """Some hundred thousand tokens."""

    bags: Bags
    offsets: Array
    labels: Array  # [tokens], -1 where not fully known
    sets: Array | None  # [tokens, labels], if any is not
    weights: Array  # [sentences]

    @property
    def size(self) -> int:
        return len(self.offsets) - 1

    @classmethod
    def of(
        cls,
        block: Sentences,
        bags: Bags,
        labels: LabelSet,
        rules: LabelRules,
        constraints: Constraints,
    ) -> Part:
        ids, sets = labels.encode(block, rules)
        if sets is not None:
            _refuse_impossible(block, sets, constraints)
        weights = np.ones(len(block)) if block.weights is None else block.weights
        return cls(bags, block.offsets, ids, sets, weights.astype(np.float32))

    @classmethod
    def merged(cls, parts: list[Part], num_labels: int) -> Part:
        if len(parts) == 1:
            return parts[0]
        sets = None
        if any(part.sets is not None for part in parts):
            blank = (np.zeros((len(part.labels), num_labels), bool) for part in parts)
            sets = np.concatenate(
                [b if p.sets is None else p.sets for p, b in zip(parts, blank, strict=True)]
            )
        return cls(
            stacked([part.bags for part in parts]),
            starts_of(np.concatenate([np.diff(part.offsets) for part in parts])),
            np.concatenate([part.labels for part in parts]),
            sets,
            np.concatenate([part.weights for part in parts]),
        )

    def batch(self, model: LDCRF, sentences: Array, **dropout: Any) -> Batch:
        """Some sentences, ready for ``model.loss``."""
        (tokens, offsets), weights = members(self.offsets, sentences), self.weights[sentences]
        if model.design.kind == "maxent":
            weights, offsets = np.repeat(weights, np.diff(offsets)), np.arange(len(tokens) + 1)
        sets = None if self.sets is None else self.sets[tokens]
        batch = model.indexer.batch(self.bags, offsets, trainable=True, rows=tokens, **dropout)
        return batch.labelled(self.labels[tokens], sets, weights).to(model.device)


def _refuse_impossible(block: Sentences, sets: Array, rules: Constraints) -> None:
    reachable = np.roll(sets, 1, axis=0).astype(np.float32) @ rules.pairs > 0
    bounds = np.unique(block.offsets)  # A batch may have empty sentences.
    reachable[bounds[:-1]] = rules.first
    reachable[bounds[1:] - 1] &= rules.last
    stuck = ~(reachable & sets).any(1)
    if stuck.any():
        cause = (
            "the tag scheme forbids this label here, "
            "and a partly labelled sentence cannot be repaired"
        )
        raise block.error(int(stuck.argmax()), cause)


@dataclass(frozen=True)
class Dataset:
    parts: list[Part]
    counts: Array  # [features]: how often each occurs
    squares: Array  # [features]: the sum of its squared values
    store: Store
    outside: int  # the label of tokens outside all chunks, or -1

    @property
    def tokens(self) -> int:
        return sum(len(part.labels) for part in self.parts)

    @property
    def longest(self) -> int:
        return max(int(np.diff(part.offsets).max(initial=0)) for part in self.parts)

    @classmethod
    def encode(
        cls,
        blocks: Iterable[Sentences],
        extractor: Extractor,
        labels: LabelSet,
        rules: LabelRules,
        constraints: Constraints,
        store: Store,
    ) -> Dataset:
        parts, waiting = [], []
        for block in (piece for whole in blocks for piece in whole.pieces(100_000)):
            waiting.append(Part.of(block, extractor.learn(block), labels, rules, constraints))
            if sum(len(part.labels) for part in waiting) >= _PART_TOKENS:
                parts.append(store.keep(Part.merged(waiting, len(labels.inner))))
                waiting = []
        parts += [store.keep(Part.merged(waiting, len(labels.inner)))] if waiting else []
        counts, squares = np.zeros(len(extractor), np.int64), np.zeros(len(extractor), np.float32)
        for _, ids, values in (part.bags for part in parts):
            counts += (here := np.bincount(ids, minlength=len(counts)))
            squares += (
                np.bincount(ids, values.astype(float) ** 2, len(counts)) if len(values) else here
            )
        outside = labels.inner.index("O") if "O" in labels.inner else -1
        return cls(parts, counts, squares, store, outside)
