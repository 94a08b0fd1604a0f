"""The user's labels, and the labels that the model uses inside."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from torch_ldcrf.data.labels.recoding import (
    RECODABLE,
    AdjoiningScheme,
    inner_labels,
    user_label,
    with_adjoining_marked,
)
from torch_ldcrf.data.labels.tag_sets import BARE, scoring_scheme, split_label, type_of
from torch_ldcrf.data.raw.passages import UNLABELLED
from torch_ldcrf.data.schemes import TagScheme
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.errors import LDCRFError, suggest
from torch_ldcrf.ragged import Array


@dataclass(frozen=True)
class LabelRules:
    """How to read a label column."""

    chunk_types: Sequence[str] | None = None  # chunks of other types become O
    unknown: str | None = None  # stands for any label
    separator: str | None = None  # joins a set of labels

    @classmethod
    def of(cls, keys: Mapping[str, Any], otherwise: LabelRules | None = None) -> LabelRules:
        """From the keys of a config's ``[data]``."""
        names = ("chunk_types", "unknown_label", "label_separator")
        rest = astuple(otherwise or cls())
        return cls(*(keys.get(name, value) for name, value in zip(names, rest, strict=True)))

    def options(self, text: str) -> list[str]:
        """The labels that a cell allows; none if it allows all."""
        if text in (self.unknown, UNLABELLED):
            return []
        labels = text.split(self.separator) if self.separator else [text]
        if self.chunk_types is None:
            return labels
        return sorted({y if type_of(y) in self.chunk_types else "O" for y in labels})

    def is_partial(self, text: str) -> bool:
        return len(self.options(text)) != 1

    def filtered(self, labels: Column) -> Column:
        return labels.map(lambda text: text if self.is_partial(text) else self.options(text)[0])


def respell(labels: Column, offsets: Array, scheme: str) -> Column:
    """The chunks that conlleval finds in the labels, written properly in a scheme."""
    reader = TagScheme(labels.values, scheme)
    kind, part = reader.parts(reader.chunks(labels.ids, offsets), offsets)
    spelled = [label for row in reader.spellings() for label in row]
    ids = np.where(kind < 0, labels.ids, len(labels.values) + 5 * kind + part)
    return Column(labels.values + spelled, ids).take(np.arange(len(ids))).map(str)


@dataclass(frozen=True)
class LabelSet:
    """``inner`` are the model's labels: the user's own, or BIOES in place of BIO or IOB1."""

    inner: list[str]
    scheme: str | None  # the user's
    recoded: bool = False
    repaired: bool = True  # ill-formed training labels are read as conlleval reads them
    substitutes: dict[str, str] = field(default_factory=dict)  # for labels that only repair made
    are_runs: bool = False  # of a recording, whose labels may look like those of chunks

    @classmethod
    def collect(
        cls,
        blocks: Iterable[Sentences],
        rules: LabelRules,
        scheme: str | None,
        recode: bool,
        repair: bool,
        are_runs: bool = False,
    ) -> LabelSet:
        seen = set[str]()
        given = set[str]()
        changes = Counter[tuple[str, str]]()
        for block in blocks:
            before, after = (
                _repaired(block, rules, name) for name in (None, scheme if repair else None)
            )
            given.update(*map(rules.options, before.values))
            seen.update(*map(rules.options, after.values))
            for new in seen.intersection(after.values) - given:
                olds = before.ids[after.ids == after.values.index(new)].tolist()
                changes.update((new, before.values[old]) for old in olds)
        if recode and (scheme is None or scheme not in RECODABLE):
            raise LDCRFError(
                f"model.bioes recodes BIO or IOB1 labels, but these are {scheme or 'not chunks'}"
            )
        inner = sorted(inner_labels(seen, scheme) if recode and scheme else seen)
        substitutes = {
            new: old for (new, old), _ in changes.most_common()[::-1] if new not in given
        }
        return cls(inner, scheme, recode, repair, substitutes, are_runs)

    @property
    def is_translated(self) -> bool:
        """Whether the inner labels may be other than the user's, or in another order."""
        return self.recoded or bool(self.substitutes) or self.inner != self.outer

    @property
    def scored_as(self) -> str | None:
        """The scheme in which the user's labels are read for a score. None is token by token."""
        marked = not self.are_runs and any(split_label(y)[0] != "O" for y in self.outer)
        return self.scheme or (scoring_scheme(dict.fromkeys(self.outer, 1)) if marked else None)

    @cached_property
    def user_names(self) -> list[str]:
        """Each inner label as the user writes it."""
        return list(map(self._as_user_name, self.inner))

    @cached_property
    def outer(self) -> list[str]:
        return sorted(set(self.user_names))

    @cached_property
    def to_outer(self) -> Array:
        """``[inner, outer]`` booleans."""
        return np.array([[label == other for other in self.outer] for label in self.user_names])

    @cached_property
    def chunking(self) -> TagScheme | None:
        if self.recoded and self.scheme == "IOB1":
            return AdjoiningScheme(self.inner)
        name = "BIOES" if self.recoded else self.scheme
        return None if name is None else TagScheme(self.inner, name)

    @cached_property
    def entity_reader(self) -> TagScheme:
        """Where labels form no chunks, each run of one label is an entity."""
        return self.chunking or TagScheme(self.inner, self.scored_as or BARE)

    def allowed(self, options: Sequence[str]) -> Array:
        """``[inner]``: the inner labels that spell one of ``options``, or all if there are none."""
        for label in options:
            if label not in self.outer:
                raise LDCRFError(f"the model has no label {label!r}. {suggest(label, self.outer)}")
        return np.array([label in options or not options for label in self.user_names])

    def encode(self, block: Sentences, rules: LabelRules) -> tuple[Array, Array | None]:
        """Inner ids, with -1 where a label is not fully known, and then the sets allowed there."""
        labels = _repaired(block, rules, self.scheme if self.repaired else None)
        if any(map(rules.is_partial, labels.values)):
            lookup = self.flags_of(list(map(rules.options, labels.values)), labels, block)
            ids = np.where(lookup.sum(1) == 1, lookup.argmax(1), -1).astype(np.int32)
            return ids[labels.ids], lookup[labels.ids]
        return self.ids_of(self.as_inner(labels, block.offsets), block), None

    def flags_of(self, cells: Sequence[Sequence[str]], labels: Column, block: Sentences) -> Array:
        """``allowed`` for the options that each of a column's values stands for."""
        rows = []
        for index, options in enumerate(cells):
            try:
                rows.append(self.allowed(options))
            except LDCRFError as error:
                raise block.error(labels.first(index), str(error)) from None
        return np.array(rows)

    def ids_of(self, labels: Column, block: Sentences) -> Array:
        for index, label in enumerate(labels.values):
            if label not in self.inner:
                name = self._as_user_name(label)
                cause = f"the model has no label {name!r}. {suggest(name, self.outer)}"
                if name in self.outer:
                    cause = f"the model knows {name!r} only as a chunk of one token"
                raise block.error(labels.first(index), cause)
        return np.array([self.inner.index(y) for y in labels.values], np.int32)[labels.ids]

    def as_inner(self, labels: Column, offsets: Array) -> Column:
        """The user's labels of whole sentences, as the model spells them."""
        if self.substitutes and self.scheme and not self.recoded:
            return respell(labels, offsets, self.scheme)
        if not self.recoded:
            return labels
        bioes = respell(labels, offsets, "BIOES")
        return with_adjoining_marked(bioes, offsets) if self.scheme == "IOB1" else bioes

    def _as_user_name(self, label: str) -> str:
        label = user_label(label, self.scheme) if self.recoded and self.scheme else label
        return self.substitutes.get(label, label)


def _repaired(block: Sentences, rules: LabelRules, scheme: str | None) -> Column:
    """The labels, well formed in each sentence where all are known."""
    assert block.labels is not None
    labels = rules.filtered(block.labels)
    if scheme is None:
        return labels
    partial = np.array([rules.is_partial(text) for text in labels.values], bool)[labels.ids]
    proper = respell(labels, block.offsets, scheme)
    if not partial.any():
        return proper
    sentence = np.repeat(np.arange(len(block)), np.diff(block.offsets))
    ids = np.where(
        np.isin(sentence, sentence[partial]), labels.ids, len(labels.values) + proper.ids
    )
    return Column(labels.values + proper.values, ids).take(np.arange(len(ids))).map(str)
