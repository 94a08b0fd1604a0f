"""What every reader is told, what it yields, and the steps that readers share."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.data.files.text import Source, composed
from torch_ldcrf.data.labels.labels import LabelSet
from torch_ldcrf.data.raw.documents import Tokens
from torch_ldcrf.data.raw.passages import Passages
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.sentences import Attributes, Column
from torch_ldcrf.ragged import Array, starts_of

MAX_SEQUENCE_LENGTH = 5_000_000  # tokens; one sequence has to fit in memory
BLOCK_TOKENS = 50_000  # enough to hide each call's overhead, and little memory
PREDICTED = "predicted"
WORD_NAMES = ("word", "token", "form", "tokens", "words", "text")
LABEL_NAMES = ("ner_tags", "label", "labels", "tag", "tags", "ner", "ner_tag")


@dataclass(frozen=True)
class Layout:
    """Where the inputs and labels of a file are. ``docs/formats.md`` explains the fields."""

    format: str | None = None
    encoding: str | None = None
    columns: Sequence[str] | None = None
    label_column: int | str | None = None
    sentence_column: str | None = None
    weight_column: int | str | None = None
    label_names: Sequence[str] | None = None
    max_unpacked_mb: int | None = None
    places: Sequence[int] | None = None  # the inputs' indices, if unnamed columns were left out
    width: int | None = None  # and then how many columns there were
    splitter: Splitter | None = None  # of a model that takes raw text
    leaves_out: bool = True  # columns that are no inputs are looked for
    pinned: frozenset[str] | None = frozenset()  # columns that templates read; None is any
    is_labelled: bool = True  # the labels are needed
    tokens: str | None = None  # of plain text: as "spaces" or as the "model" divides them
    tabs: bool = False  # the training file had tabs, so a token may hold spaces
    takes_first: bool = False  # the inputs are a file's first columns, however many follow
    is_output: bool = False  # a tagger has appended its labels
    prefers_spans: bool = False  # to the tokens that ``decode`` writes beside them
    text_key: str | None = None  # the name of the text, in records with spans
    inherited: frozenset[str] = frozenset()  # the keys that come from a model, not from the user
    model_labels: LabelSet | None = None  # of the model that is to tag the file

    @property
    def inputs(self) -> list[str] | None:
        """The names of a token's values, or None if tokens bring their own features."""
        return None if self.format == "crfsuite" else list(self.columns or ())


@dataclass(frozen=True)
class Excerpt:
    """Some whole sentences of a file, with all their fields."""

    fields: list[Column]
    offsets: Array
    lines: Array  # [tokens]
    answer: Callable[[list[str], int | None], str]  # (labels, label's field) -> the text to write
    names: list[str] | None = None
    inputs: list[int] | None = None  # by default; None is every field but the label
    label: int | None = -1  # by default
    attributes: Attributes | None = None
    weights: Array | None = None
    tabs: bool = False
    label_names: Sequence[str] | None = None  # for numbers, if the file gives them
    locate: Callable[[], Tokens] | None = None  # where the words stand, if they come from text
    passages: Passages | None = None  # if the labels come from character spans
    text_key: str | None = None


class Record(NamedTuple):
    """A JSON object, or a row that is like one."""

    line: int
    value: dict[str, Any]
    ordinal: int | None = None  # from 1, where a line may hold many

    def error(self, source: Source, cause: str) -> Exception:
        return source.error(self.line, f"record {self.ordinal}: {cause}" if self.ordinal else cause)


class Row(NamedTuple):
    """A line of a file with one token to a line."""

    number: int
    text: str
    fields: Any = None  # None for a line that holds no token
    opens: bool = False  # a sentence ends before this line


class Rows(NamedTuple):
    """Whole sentences of such lines."""

    rows: list[Row]
    tokens: list[Row]
    offsets: Array

    @property
    def lines(self) -> Array:
        return np.array([row.number for row in self.tokens], np.int64)

    def columns(self, width: int) -> list[Column]:
        return [Column.of(row.fields[i] for row in self.tokens).map(composed) for i in range(width)]

    def rewrite(self, labels: list[str], write: Callable[[Row, str], str]) -> str:
        answers = iter(labels)
        return "".join(
            f"{row.text if row.fields is None else write(row, next(answers))}\n"
            for row in self.rows
        )


def refuse_long(source: Source, line: int) -> Exception:
    return source.error(
        line,
        f"a sequence may have at most {MAX_SEQUENCE_LENGTH:,} tokens. Divide it into shorter ones.",
    )


def in_parts(
    source: Source, rows: Iterable[Row], most_rows: float = math.inf
) -> Iterator[tuple[list[Row], Array | None]]:
    """Blocks of whole sequences, each in parts of at most so many rows.

    A block's last part comes with the offsets of all its sequences, and the others with None.
    """
    part: list[Row] = []
    lengths = []
    length = 0
    count = 0  # the rows of this block
    for row in rows:
        if row.opens and length:
            lengths.append(length)
            length = 0
        if not length and count >= BLOCK_TOKENS:
            yield part, starts_of(lengths)
            part = []
            lengths = []
            count = 0
        elif len(part) >= most_rows:
            yield part, None
            part = []
        part.append(row)
        count += 1
        if row.fields is not None:
            length += 1
            if length > MAX_SEQUENCE_LENGTH:
                raise refuse_long(source, row.number)
    if part:
        yield part, starts_of([*lengths, length] if length else lengths)


def in_blocks(source: Source, rows: Iterable[Row]) -> Iterator[Rows]:
    for block, offsets in in_parts(source, rows):
        assert offsets is not None
        yield Rows(block, [row for row in block if row.fields is not None], offsets)


def names_by_number(names: Sequence[str] | None) -> dict[str, str]:
    return {str(number): name for number, name in enumerate(names or ())}


def usual_names(count: int) -> list[str]:
    """For inputs that have none."""
    return ["word", *(f"c{i}" for i in range(1, count))]


def is_blank(line: str) -> bool:
    return not line.strip().strip("\ufeff")


def find_name(names: Sequence[str], wanted: Sequence[str]) -> int | None:
    """The field with the first of the ``wanted`` names, in any case."""
    lowered = [name.lower() for name in names]
    return next((lowered.index(name) for name in wanted if name in lowered), None)
