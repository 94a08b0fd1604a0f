"""From files to sentences: picks the format, and the fields that are inputs and labels."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_ldcrf.choices import FORMATS
from torch_ldcrf.data.formats import detect_format
from torch_ldcrf.data.formats.excerpt import PREDICTED, Excerpt, Layout, usual_names
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.data.text import Source
from torch_ldcrf.errors import LDCRFError, suggest

LONG_SEQUENCE = 10_000
log = logging.getLogger(__name__)


class Block(NamedTuple):
    sentences: Sentences
    excerpt: Excerpt
    label_field: int | None
    layout: Layout  # as found in the file

    def answer(self, labels: list[str]) -> str:
        """The block's text in its own format, with these labels as the predictions."""
        return self.excerpt.answer(labels, self.label_field)


def field_index(source: Source, excerpt: Excerpt, wanted: int | str, role: str) -> int:
    names, width = excerpt.names or [], len(excerpt.fields)
    if isinstance(wanted, int) and -width <= wanted < width:
        return wanted % width
    lowered = [name.lower() for name in names]
    if str(wanted).lower() in lowered:
        return names.index(wanted) if wanted in names else lowered.index(str(wanted).lower())
    known = suggest(str(wanted), names) if names else f"Its columns are 0 to {width - 1}."
    raise source.error(excerpt.lines[0], f"there is no column {wanted!r} for the {role}. {known}")


def _unnamed_fields(
    source: Source, excerpt: Excerpt, layout: Layout, labelled: bool
) -> tuple[list[int], int | None, int | None]:
    width, expected = len(excerpt.fields), len(layout.columns or ())
    if not labelled and width == expected:
        return list(range(width)), None, None
    extra = 1 + (layout.weight_column is not None)
    if layout.columns is not None and width != expected + extra:
        alone = "" if labelled else f" or {expected} without labels"
        hint = (
            " For plain text, pass --input-format text." if expected == 1 and not labelled else ""
        )
        cause = (
            f"expected {expected + extra} columns "
            f"({', '.join(layout.columns)} and the label){alone}"
        )
        raise source.error(excerpt.lines[0], f"{cause}, found {width}.{hint}")
    if width <= extra:
        cause = "expected a token and its label, split by spaces or tabs, but found one column"
        raise source.error(excerpt.lines[0], f"{cause}. For another format, pass --input-format.")
    label = field_index(
        source, excerpt, -1 if layout.label_column is None else layout.label_column, "label"
    )
    weight = (
        None
        if layout.weight_column is None
        else field_index(source, excerpt, layout.weight_column, "weight")
    )
    return [i for i in range(width) if i not in (label, weight)], label, weight


def _named_fields(
    source: Source, excerpt: Excerpt, layout: Layout, labelled: bool, foreign: bool
) -> tuple[list[int], int | None, int | None]:
    names, label, weight = excerpt.names or [], excerpt.label, None
    label = None if label is None else label % len(names)
    if layout.label_column is not None and (labelled or layout.label_column in names):
        label = field_index(source, excerpt, layout.label_column, "label")
    if label is None and labelled:
        raise source.error(
            excerpt.lines[0], "found no labels. Name their column with --label-column."
        )
    if layout.weight_column is not None and layout.weight_column in names:
        weight = field_index(source, excerpt, layout.weight_column, "weight")
    inputs = [i for i in excerpt.inputs or () if i not in (label, weight) and names[i] != PREDICTED]
    if layout.columns is not None:
        if not labelled and len(inputs) < len(layout.columns):
            inputs = excerpt.inputs or []
        if not foreign or set(layout.columns) <= set(names) or len(inputs) != len(layout.columns):
            inputs = [field_index(source, excerpt, name, "input") for name in layout.columns]
    return inputs, None if label in inputs and not labelled else label, weight


def named_labels(labels: Column, names: Sequence[str] | None) -> Column:
    by_number = {str(number): name for number, name in enumerate(names or ())}
    return labels.map(lambda label: by_number.get(label, label)) if names else labels


def _block(
    source: Source, excerpt: Excerpt, layout: Layout, labelled: bool, foreign: bool
) -> Block:
    if excerpt.names is None:
        inputs, label, weight = _unnamed_fields(source, excerpt, layout, labelled)
        names = layout.columns or usual_names(len(inputs))
        label_column = layout.label_column
    else:
        inputs, label, weight = _named_fields(source, excerpt, layout, labelled, foreign)
        names = [excerpt.names[i] for i in inputs]
        label_column = None if label is None else excerpt.names[label]
    if labelled and label in inputs:
        raise source.error(excerpt.lines[0], "the label column cannot also be an input")
    columns = [excerpt.fields[i] for i in inputs]
    found = Sentences(
        columns,
        excerpt.offsets,
        None,
        excerpt.attributes,
        excerpt.weights,
        source.name,
        excerpt.lines,
    )
    if labelled and label is not None:
        labels = excerpt.fields[label]
        if "" in labels.values:
            raise found.error(labels.first(labels.values.index("")), "the label is empty")
        found = replace(found, labels=named_labels(labels, layout.label_names))
    if labelled and weight is not None:
        by_token = found.numbers(excerpt.fields[weight])[excerpt.fields[weight].ids]
        found = replace(found, weights=by_token[excerpt.offsets[:-1]])
    if found.weights is not None and (found.weights < 0).any():
        raise found.error(excerpt.offsets[found.weights.argmin()], "a weight cannot be negative")
    resolved = replace(layout, columns=list(names), label_column=label_column, tabs=excerpt.tabs)
    return Block(found, excerpt, label, resolved)


def read_blocks(
    path: str, layout: Layout, *, labelled: bool, model: Layout | None = None
) -> Iterator[Block]:
    """Stream a file.

    Args:
        layout: What the user said about this file.
        labelled: The labels are needed. Otherwise the file may lack them, and they are not read.
        model: The layout of the training file, whose inputs this file must also have.
    """
    source = Source(path, layout.encoding)
    name = layout.format or detect_format(source, model)
    foreign = model is not None and model.format != name
    if model is not None:
        if foreign and "crfsuite" in (name, model.format):
            raise LDCRFError(
                f"{source.name}: this is {name} format, but the model takes {model.format}"
            )
        known = Layout(columns=model.columns, label_names=model.label_names) if foreign else model
        given = {
            key: value
            for key, value in vars(layout).items()
            if value is not None and key not in ("tabs", "columns", "is_output")
        }
        layout = replace(known, **given)
    layout, warned = replace(layout, format=name), False
    for excerpt in FORMATS[name].read(source, layout):
        if len(excerpt.lines) == 0:
            empty = [Column([], np.zeros(0, np.int32)) for _ in layout.columns or ()]
            yield Block(Sentences(empty, np.zeros(1, np.int64)), excerpt, None, layout)
            continue
        block, lengths = (
            _block(source, excerpt, layout, labelled, foreign),
            np.diff(excerpt.offsets),
        )
        if lengths.max() > LONG_SEQUENCE and not warned:
            line, warned = excerpt.lines[excerpt.offsets[lengths.argmax()]], True
            log.warning(
                f"{source.name}:{line}: this sequence has {lengths.max():,} tokens. "
                "If it is many sentences, put blank lines between them."
            )
        yield block


class LabelledFiles:
    """Labelled files, which are read again on each pass unless they are kept in memory."""

    def __init__(
        self, paths: Sequence[str], layout: Layout, model: Layout | None = None, keep: bool = True
    ) -> None:
        self.paths, self._given, self._model = paths, layout, model
        self._kept = list(self._read()) if keep or "-" in paths else None
        if self._kept is None:
            next(self._read())

    @property
    def layout(self) -> Layout:
        assert self._model is not None
        return self._model

    @property
    def is_in_memory(self) -> bool:
        return self._kept is not None

    def __iter__(self) -> Iterator[Sentences]:
        return self._read() if self._kept is None else iter(self._kept)

    def _read(self) -> Iterator[Sentences]:
        first = self._model is None
        for path in self.paths:
            empty = True
            for block in read_blocks(
                path, self._given, labelled=True, model=None if first else self._model
            ):
                if len(block.sentences):
                    self._model, empty = self._model or block.layout, False
                    yield block.sentences
            if empty:
                raise LDCRFError(
                    f"{'<stdin>' if path == '-' else path}: the file is empty: it has no tokens"
                )
            first = False
