"""Labelled data in a caller's hands: a corpus that ``read`` gave, or plain lists."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from torch_ldcrf.data.files.reading import LabelledFiles, named_labels
from torch_ldcrf.data.files.unpacking import STDIN
from torch_ldcrf.data.in_memory.given import labelled_block
from torch_ldcrf.data.in_memory.tokens import Token, tokens_of
from torch_ldcrf.data.label_files.partners import refuse_unused
from torch_ldcrf.data.labels.labels import LabelRules
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.errors import LDCRFError


class Corpus(Sequence[tuple[list[Token], list[str]]]):
    """Labelled sentences from files. Its items are pairs of a sentence and its labels.

    It is read-only: to train on changed data, pass the changed lists.
    """

    def __init__(self, files: LabelledFiles, keys: Mapping[str, Any]) -> None:
        self._files = files
        self._keys = keys

    @property
    def columns(self) -> list[str]:
        """The names of a token's values."""
        return list(self._files.layout.columns or ())

    @cached_property
    def sentences(self) -> list[list[Token]]:
        """Lists of tokens, as ``Tagger.tag`` takes them."""
        return [row for block in self._files for row in block.split(tokens_of(block))]

    @cached_property
    def labels(self) -> list[list[str]]:
        """The label of each token of each sentence."""
        rules = LabelRules.of(self._keys)
        return [
            row
            for block in self._files
            if block.labels is not None
            for row in block.split(rules.filtered(block.labels).strings())
        ]

    def __len__(self) -> int:
        return sum(map(len, self._files))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(zip(self.sentences[index], self.labels[index], strict=True))
        return self.sentences[index], self.labels[index]

    def __repr__(self) -> str:
        return f"Corpus(sentences={len(self)}, columns={self.columns})"


Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
Labels = Sequence[Sequence[str | int]] | ArrayLike
Pairs = Iterable[tuple[Sequence[Token], Sequence[str]]]
# The last two have their labels beside them, unless a data frame holds those.
LabelledData = Corpus | Paths | Pairs | Iterable[Sequence[Token]] | ArrayLike


def origin_of(corpus: Corpus) -> tuple[LabelledFiles, Mapping[str, Any]]:
    """For the package's own modules: the files, and the ``[data]`` keys they were read with."""
    return corpus._files, corpus._keys


def labelled_blocks(
    X: Any, y: Any, model: Layout, rules: LabelRules, name: str = "", labels: Paths | None = None
) -> tuple[list[Sentences], LabelRules]:
    """The data with the inputs of a model, and how to read its labels. ``name`` is for errors."""
    if y is None and (paths := paths_in(X)):
        files = LabelledFiles(paths, Layout(labels=paths_in(labels)), model)
        refuse_unused([files.label_files])
        if labels is None or files.label_files is not None:
            return list(files), rules
    if labels is not None:
        raise LDCRFError("expected labels as paths of label files, beside paths of signals")
    if not isinstance(X, Corpus):
        return [labelled_block(X, y, model, name)], rules
    if y is not None:
        raise LDCRFError("a corpus has its own labels. Pass it alone, or pass its .sentences.")
    files, keys = origin_of(X)
    blocks = _with_inputs(files, model)
    if not files.layout.label_names:
        blocks = [_named(block, model) for block in blocks]
    return blocks, LabelRules.of(keys, rules)


def paths_in(value: Any) -> list[str]:
    """Empty unless the value is one or more paths."""
    listed = value if isinstance(value, list | tuple) else [value]
    are_paths = all(isinstance(item, str | os.PathLike) for item in listed)
    return [os.fspath(path) for path in listed] if are_paths else []


def _named(block: Sentences, model: Layout) -> Sentences:
    assert block.labels is not None
    return replace(block, labels=named_labels(block.labels, model.label_names))


def _with_inputs(files: LabelledFiles, model: Layout) -> list[Sentences]:
    """Columns are matched by name or, failing that, by index."""
    ours = files.layout.inputs
    wanted = model.inputs
    is_partial = ours != wanted and (files.layout.width or model.places)  # and left out others
    is_numeric = (files.layout.channels or model.channels) and files.layout is not model
    if (is_partial or is_numeric) and STDIN not in files.paths:
        return list(files.for_model(model))
    if ours is not None and wanted is not None and set(wanted) <= set(ours):
        indices = [ours.index(name) for name in wanted]
        return [replace(block, columns=[block.columns[i] for i in indices]) for block in files]
    if (ours is None) != (wanted is None) or len(ours or ()) != len(wanted or ()):
        has, takes = ("features" if n is None else f"({', '.join(n)})" for n in (ours, wanted))
        raise LDCRFError(f"{files.paths[0]}: its tokens are {has}, but the model takes {takes}")
    return list(files)
