"""The labelled sequences that a trainer has been given."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from torch_ldcrf.compat.pycrfsuite._items import BadItems, Pending, spelled
from torch_ldcrf.data.feature_dicts import is_iterable
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.dict_walker import Walker


class Examples:
    def __init__(self) -> None:
        self._walker, self._count = Walker(), 0
        self._blocks: list[tuple[Sentences, list[int]]] = []  # each with its sequences' groups
        self._begin_block()

    def _begin_block(self) -> None:
        self._pending, self._labels = Pending(), list[str]()
        self._groups, self._ordinals = list[int](), list[int]()

    def add(self, xseq: Any, yseq: Any, group: int) -> None:
        part, labels = spelled(xseq, self._walker, self._count), self._checked(yseq)
        if (tokens := len(part.starts) - 1) != len(labels):
            raise LDCRFError(
                f"sentence {self._count}, token {min(tokens, len(labels))}: "
                f"{tokens} tokens but {len(labels)} labels"
            )
        if tokens:
            self._pending.add(part)
            self._labels += labels
            self._groups.append(group)
            self._ordinals.append(self._count)
        self._count += 1
        if self._pending.is_full:
            self._end_block()

    def _checked(self, yseq: Any) -> list[str]:
        if isinstance(yseq, str | bytes) or not is_iterable(yseq):
            found = "a string" if isinstance(yseq, str) else type(yseq).__name__
            raise BadItems(
                f"the labels of sentence {self._count}: expected a list, but this is {found}"
            )
        labels = list(yseq)
        for index, label in enumerate(labels if set(map(type, labels)) != {str} else ()):
            if not isinstance(label, str | bytes):
                raise BadItems(
                    f"sentence {self._count}, token {index}: "
                    f"expected a label's name as a string, got {label!r}"
                )
            labels[index] = label.decode() if isinstance(label, bytes) else str(label)
        return labels

    def _end_block(self) -> None:
        if self._groups:
            own = {"labels": Column.of(self._labels), "ordinals": np.array(self._ordinals)}
            self._blocks.append((replace(self._pending.block(), **own), self._groups))  # type: ignore[arg-type]
            self._begin_block()

    def side(self, holdout: int, held_out: bool) -> Iterator[Sentences]:
        """The blocks of that group, or of all the others. A negative one holds nothing out."""
        self._end_block()
        for block, groups in self._blocks:
            chosen = ((np.array(groups) == holdout) & (holdout >= 0)) == held_out
            if chosen.any():
                yield block if chosen.all() else block.select(np.flatnonzero(chosen))
