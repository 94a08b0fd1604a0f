"""Labelled sentences as feature ids and label ids."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torch_ldcrf.data.labels.labels import LabelRules, LabelSet
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.features.bags import Bags, stacked
from torch_ldcrf.lattice.graph import Constraints
from torch_ldcrf.ragged import Array, members, starts_of

if TYPE_CHECKING:
    from torch_ldcrf.nn.model.batch import Batch
    from torch_ldcrf.nn.model.model import LDCRF


class Part(NamedTuple):
    """Some hundred thousand tokens."""

    bags: Bags
    offsets: Array
    labels: Array  # [tokens], -1 where not fully known
    sets: Array | None  # [tokens, labels], if any is not
    weights: Array  # [sentences]
    # [sentences]: added to an entry's index, it gives that among the entries of all workers
    shifts: Array | None = None
    inputs: Array | None = None  # [tokens, channels or pieces], for a network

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
            inputs=None if parts[0].inputs is None else np.concatenate([p.inputs for p in parts]),
        )

    def select(self, sentences: Array) -> Part:
        return self.of_tokens(*members(self.offsets, sentences), self.weights[sentences])

    def of_tokens(self, tokens: Array, offsets: Array, weights: Array) -> Part:
        """A copy of some tokens, as the sequences that ``offsets`` makes of them."""
        bags = self.bags.gather(tokens) if len(tokens) else Bags.empty(0)
        sets = None if self.sets is None else self.sets[tokens]
        inputs = None if self.inputs is None else self.inputs[tokens]
        return Part(bags, offsets, self.labels[tokens], sets, weights, inputs=inputs)

    def batch(self, model: LDCRF, sentences: Array, **dropout: Any) -> Batch:
        """Some sentences, ready for ``model.loss``."""
        tokens, offsets = members(self.offsets, sentences)
        weights = self.weights[sentences]
        if self.shifts is not None:
            dropout["shifts"] = np.repeat(self.shifts[sentences], np.diff(offsets))
        if model.design.kind == "maxent":
            weights = np.repeat(weights, np.diff(offsets))
            offsets = np.arange(len(tokens) + 1)
        sets = None if self.sets is None else self.sets[tokens]
        batch = model.indexer.batch(self.bags, offsets, trainable=True, rows=tokens, **dropout)
        batch = batch.with_inputs(None if self.inputs is None else self.inputs[tokens])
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
