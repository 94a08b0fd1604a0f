"""From files to sentences: picks the format, and the fields that are inputs and labels."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.choices import FORMATS
from torch_ldcrf.data.files.fields import FieldChoice, Fields
from torch_ldcrf.data.files.formats import detect_format
from torch_ldcrf.data.files.formats.bundles import distinct_files
from torch_ldcrf.data.files.formats.excerpt import (
    BLOCK_TOKENS,
    WORD_NAMES,
    Excerpt,
    chosen_groups,
    names_by_number,
)
from torch_ldcrf.data.files.text import Source
from torch_ldcrf.data.label_files.partners import LabelFiles
from torch_ldcrf.data.labels.brackets import without_brackets
from torch_ldcrf.data.layout import Layout, Role
from torch_ldcrf.data.merging.blocks import Merge
from torch_ldcrf.data.raw.documents import Tokens
from torch_ldcrf.data.raw.provenance import DOCCANO
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.readings import plain_number
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.data.tables.clocks import Clock, is_same_rate
from torch_ldcrf.data.tables.idle_columns import is_from_label_studio
from torch_ldcrf.data.tables.roles import in_roles, with_roles
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import Array
from torch_ldcrf.storage.migrations.corpora import upgraded_files

Place = tuple[str, Array | None]  # as ``Sentences`` has it: the source, and each token's line

_TABLES = ("csv", "npy", "parquet")
TABLE_BLOCK = 2 * BLOCK_TOKENS
LONG_SEQUENCE = 10_000  # tokens. In text, that usually means that blank lines are missing.


class Block(NamedTuple):
    sentences: Sentences
    excerpt: Excerpt
    label_field: int | None
    layout: Layout  # as found in the file
    clock: Clock

    def answer(self, labels: list[str]) -> str:
        """The block's text in its own format, with these labels as the predictions."""
        return self.excerpt.answer(labels, self.label_field)

    def located(self) -> Tokens | None:
        """Where the tokens stand, if they come from text."""
        return None if self.excerpt.locate is None else self.excerpt.locate()


def named_labels(labels: Column, names: Sequence[str] | None) -> Column:
    by_number = names_by_number(names)
    return labels.map(lambda label: by_number.get(label, label)) if names else labels


def _sentences(excerpt: Excerpt, layout: Layout, fields: Fields, place: Place) -> Sentences:
    columns = [excerpt.fields[i] for i in fields.inputs]
    own = excerpt.attributes, excerpt.weights, *place
    found = Sentences(columns, excerpt.offsets, None, *own).padded(len(layout.columns or ()))
    if layout.is_labelled and fields.label is not None:
        labels = without_brackets(
            excerpt.fields[fields.label].spelled(plain_number), excerpt.offsets
        )
        found = replace(found, labels=labels, passages=excerpt.passages)
    if layout.is_labelled and fields.weight is not None:
        weights = excerpt.fields[fields.weight]
        found = replace(found, weights=found.numbers(weights)[weights.ids[excerpt.offsets[:-1]]])
    if found.weights is not None and (found.weights < 0).any():
        raise found.error(excerpt.offsets[found.weights.argmin()], "a weight cannot be negative")
    return found


def _as_found(layout: Layout, excerpt: Excerpt, fields: Fields) -> Layout:
    """The layout, with what the reader found out."""
    columns = fields.names
    if layout.splitter and len(layout.columns or ()) > len(columns):
        columns = list(
            layout.columns or ()
        )  # A model that reads only words gets blanks for the rest.
    label_column = layout.label_column
    if excerpt.passages is not None:
        label_column = None if "label_column" in layout.inherited else label_column
    elif excerpt.names is not None:
        label_column = None if fields.label is None else excerpt.names[fields.label]
    elif fields.is_partial and fields.label != len(excerpt.fields) - 1:
        label_column = fields.label
    return replace(
        layout,
        columns=columns,
        label_column=label_column,
        label_names=excerpt.label_names or layout.label_names,
        text_key=excerpt.text_key,
        controls=excerpt.controls,
        places=fields.inputs if fields.is_partial and excerpt.names is None else None,
        width=len(excerpt.fields) if fields.is_partial else None,
        tabs=excerpt.tabs,
        inherited=frozenset(),
    )


def with_keys_of(model: Layout | None, given: Layout) -> Layout:
    """With a model's inputs, and its keys where the user has said nothing."""
    if model is None:
        return given
    keys = ["label_names", "text_key", "unknown_label", "frame_rate", "background"]
    if model.format == given.format:
        keys += ["label_column", "sentence_column", "weight_column", "places", "width"]
    inherited = {key: getattr(model, key) for key in keys if getattr(given, key) is None}
    tabs = model.tabs and model.format == given.format
    given = replace(given, columns=model.columns, splitter=model.splitter, roles=model.roles or {})
    return replace(given, tabs=tabs, inherited=frozenset(inherited), **inherited)


def _for_model(source: Source, given: Layout, model: Layout | None) -> Layout:
    """The same, with the file's format."""
    text_key = given.text_key or (None if model is None else model.text_key)
    known = (
        given
        if model is None
        else replace(given, columns=model.columns, splitter=model.splitter, text_key=text_key)
    )
    name = given.format or detect_format(source, known, model)
    if model is not None and model.format != name and "crfsuite" in (name, model.format):
        raise LDCRFError(
            f"{source.name}: this is {name} format, but the model takes {model.format}"
        )
    return with_keys_of(model, replace(given, format=name))


def _decided(layout: Layout, sentences: Sentences, excerpt: Excerpt, fields: Fields) -> Layout:
    """With the roles that the first excerpt of training data shows."""

    def name_of(index: int) -> str:
        return excerpt.names[index] if excerpt.names else f"column {index}"

    others = {name_of(index): role for index, role in fields.left_out}
    others |= excerpt.roles or {}
    others |= {} if fields.label is None else {name_of(fields.label): Role.LABEL}
    has_word_column = bool(fields.inputs) and name_of(fields.inputs[0]).lower() in WORD_NAMES
    return with_roles(layout, sentences, others, has_word_column)


def _with_final_labels(sentences: Sentences, layout: Layout) -> Sentences:
    labels = sentences.labels
    if labels is None or sentences.passages is not None:
        return sentences
    if "" in labels.values:
        raise sentences.error(labels.first(labels.values.index("")), "the label is empty")
    return replace(sentences, labels=named_labels(labels, layout.label_names))


def _rate_of(clock: Clock, model: Layout | None) -> float | None:
    """Refuses recordings at another rate than the model's."""
    if model is not None and model.frame_rate:
        clock.refuse_other_rate(model.frame_rate)
    return clock.shared_rate(must_agree=bool(clock.layout.labels)) or clock.layout.frame_rate


def blocks_of(
    source: Source,
    excerpts: Iterable[Excerpt],
    layout: Layout,
    model: Layout | None,
    place: str | None = None,
) -> Iterator[Block]:
    """Pick the inputs and labels of one source. ``place`` names data that has no lines."""
    fields = None
    names = None
    for excerpt in excerpts:
        clock = Clock(source, excerpt, layout)
        if len(excerpt.lines) == 0:
            empty = [Column([], np.zeros(0, np.int32)) for _ in layout.columns or ()]
            yield Block(Sentences(empty, np.zeros(1, np.int64)), excerpt, None, layout, clock)
            continue
        if fields is None or excerpt.names != names:
            fields = FieldChoice(source, excerpt, layout, model).fields()
            names = excerpt.names
        found = _as_found(layout, excerpt, fields)
        own = (source.name, excerpt.lines) if place is None else (place, None)
        sentences = _sentences(excerpt, found, fields, own)
        if layout.is_labelled:
            sentences = replace(
                sentences, groups=chosen_groups(source, excerpt, layout.group_column)
            )
        if layout.roles is None:
            found = _decided(found, sentences, excerpt, fields)
            layout = replace(layout, roles=found.roles, unknown_label=found.unknown_label)
        sentences = _with_final_labels(in_roles(sentences, model or found), found)
        if (model or found).is_of_recordings:
            found = replace(found, frame_rate=_rate_of(clock, model))
        elif layout.labels or (layout.frame_rate and "frame_rate" not in layout.inherited):
            raise sentences.error(
                0, "label files and a frame rate are for recordings, not for text"
            )
        yield Block(sentences, excerpt, fields.label, found, clock)


def read_blocks(
    path: str,
    layout: Layout,
    *,
    labelled: bool,
    model: Layout | None = None,
    said: set[str] | None = None,
    label_files: LabelFiles | None = None,
) -> Iterator[Block]:
    """Stream a file.

    Args:
        layout: What the user said about this file.
        labelled: The labels are needed. Otherwise the file may lack them, and they are not read.
        model: The layout of the training file, whose inputs this file must also have.
        said: The messages of earlier passes, which are not repeated.
        label_files: Those of ``layout.labels``.
    """
    source = Source(path, layout.encoding, max_unpacked_mb=layout.max_unpacked_mb, said=said)
    layout = _for_model(source, replace(layout, is_labelled=labelled), model)
    is_table = layout.format in _TABLES or "sentence_column" in layout.inherited
    if layout.sentence_column is not None and not is_table and not (labelled and model):
        raise LDCRFError(
            f"{source.name}: sentence_column is for tables, and this is {layout.format}"
        )
    warned = False
    excerpts = FORMATS[layout.format or ""].read(source, layout)
    if label_files is not None:
        excerpts = label_files.labelled(source, excerpts, layout)
        is_of_their_table = isinstance(layout.label_column, int)
        layout = replace(layout, label_column=None) if is_of_their_table else layout
    for block in blocks_of(source, excerpts, layout, model):
        lengths = np.diff(block.sentences.offsets)
        is_long = lengths.max(initial=0) > LONG_SEQUENCE
        if is_long and not (warned or (model or block.layout).is_of_recordings):
            warned = True
            source.say(
                f"this sequence has {lengths.max():,} tokens. "
                "If it is many sentences, put blank lines between them.",
                line=block.excerpt.lines[block.sentences.offsets[lengths.argmax()]],
            )
        yield block


def _in_usual_sizes(block: Block) -> Iterator[Sentences]:
    """A table's first block is large, as the roles are decided on it."""
    return block.sentences.pieces(TABLE_BLOCK if block.layout.format == "csv" else sys.maxsize)


class LabelledFiles:
    """Labelled files, which are read again on each pass unless they are kept in memory."""

    _merge = Merge({})
    label_files: LabelFiles | None = None

    def __init__(
        self, paths: Sequence[str], layout: Layout, model: Layout | None = None, keep: bool = True
    ) -> None:
        if layout.labels:  # One pattern may have found both kinds of file.
            self.label_files = LabelFiles(layout)
            paths = [path for path in paths if path not in layout.labels] or paths
        self.paths = paths
        self._given = replace(layout, is_answered=False)
        self._wanted = model
        self._found = model
        self._said = set[str]()
        self._studio_files = set[str]()
        self._kept = list(self._read()) if keep or "-" in paths else None
        first = next(iter(self))
        if len(paths) > 1 or first.passages is not None or self._studio_files:
            self._merge = Merge.of(self, self._studio_files, layout.checked)
        if self._kept is not None:
            self._kept = list(self._merged(self._kept))
        if self._merge.changes and next(iter(self), None) is None:
            raise LDCRFError(f"{paths[0]}: nobody has labelled any of its texts")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded_files(state))

    @property
    def layout(self) -> Layout:
        assert self._found is not None
        return self._found

    @property
    def is_in_memory(self) -> bool:
        return self._kept is not None

    def __iter__(self) -> Iterator[Sentences]:
        return self._merged(self._read()) if self._kept is None else iter(self._kept)

    def _merged(self, blocks: Iterable[Sentences]) -> Iterator[Sentences]:
        return self._merge.applied(blocks, (self._wanted or Layout()).splitter or Splitter())

    def for_model(self, model: Layout) -> LabelledFiles:
        return LabelledFiles(self.paths, self._given, model)

    def _refuse_late_channel(self, block: Block) -> None:
        """A column that was empty where the roles were decided must not have readings later."""
        roles = self.layout.roles or {}
        for name, field in zip(block.excerpt.names or (), block.excerpt.fields, strict=False):
            if roles.get(name) == Role.EMPTY and not np.isnan(field.parsed()).all():
                raise block.sentences.error(
                    int(field.gaps().argmin()),
                    f"the channel {name!r} has readings here, but {self.paths[0]} begins with "
                    "recordings that have none. Leave those out, or train without that channel by "
                    "naming the others in data.columns.",
                )

    def _blocks_in(self, path: str, model: Layout | None) -> Iterator[Block]:
        if model is not None and self._wanted is None and not self._given.labels:
            model = replace(model, frame_rate=None)
        return read_blocks(
            path,
            self._given,
            labelled=True,
            model=model,
            said=self._said,
            label_files=self.label_files,
        )

    def _forget_a_rate_that_differs(self, rate: float | None) -> None:
        """Tables that hold their own labels may teach a model several rates."""
        if (known := self.layout.frame_rate) and not (rate and is_same_rate(rate, known)):
            self._found = replace(self.layout, frame_rate=None)

    def _read(self) -> Iterator[Sentences]:
        model = self._wanted
        empty: list[str] = []
        tools = set[str | None]()
        for path in distinct_files(self.paths):
            empty.append("<stdin>" if path == "-" else path)
            before = len(empty) - 1
            for block in self._blocks_in(path, model):
                if len(block.sentences):
                    self._found = self._found or block.layout
                    if block.layout.controls and self._wanted is None:  # of the latest project
                        self._found = replace(self._found, controls=block.layout.controls)
                    if self._wanted is None and not self._given.labels:
                        self._forget_a_rate_that_differs(block.layout.frame_rate)
                    if is_from_label_studio(block.excerpt):
                        self._studio_files.add(block.sentences.source)
                    del empty[before:]
                    tools.update(one.tool for one in block.excerpt.provenances[:1])
                    if self._wanted is None:
                        self._refuse_late_channel(block)
                    yield from _in_usual_sizes(block)
            model = self._found
        if empty and DOCCANO not in tools:  # It writes a file for each member, however idle.
            raise LDCRFError(f"{empty[0]}: the file is empty: it has no tokens that are labelled")
