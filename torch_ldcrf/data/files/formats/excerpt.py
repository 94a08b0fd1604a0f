"""What every reader is told, what it yields, and the steps that readers share."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.data.files.text import Source, composed
from torch_ldcrf.data.groups import NO_GROUPS, Groups, usual_group_names
from torch_ldcrf.data.layout import Layout as Layout  # Old pickles look here.
from torch_ldcrf.data.layout import Role
from torch_ldcrf.data.raw.documents import Tokens
from torch_ldcrf.data.raw.passages import Passages
from torch_ldcrf.data.raw.provenance import Control, Provenance
from torch_ldcrf.data.sentences import Attributes, Column
from torch_ldcrf.ragged import Array, starts_of

MAX_SEQUENCE_LENGTH = 5_000_000  # tokens; one sequence has to fit in memory
BLOCK_TOKENS = 50_000  # enough to hide each call's overhead, and little memory
PREDICTED = "predicted"
WORD_NAMES = ("word", "token", "form", "tokens", "words", "text")
LABEL_NAMES = ("ner_tags", "label", "labels", "tag", "tags", "ner", "ner_tag")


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
    roles: Mapping[str, Role] | None = None  # of a table's columns that divide it
    are_frames: bool = False  # the table is of recordings
    groups: Groups | None = None
    provenances: Sequence[Provenance] = ()  # of each text, in a format with spans
    controls: Sequence[Control] = ()  # of a Label Studio project
    # The user's own fields of each text or, without ``locate``, of each sentence.
    others: Sequence[Mapping[str, Any]] = ()


class Record(NamedTuple):
    """A JSON object, or a row that is like one."""

    line: int
    value: dict[str, Any]
    ordinal: int | None = None  # from 1, where a line may hold many

    def error(self, source: Source, cause: str) -> Exception:
        return source.error(self.line, f"record {self.ordinal}: {cause}" if self.ordinal else cause)


def groups_of(rows: Sequence[Mapping[str, Any]], wanted: str | None) -> Groups | None:
    """Of each record, by the ``wanted`` field or one with a usual name."""
    nested: list[Any] = [row["meta"] if isinstance(row.get("meta"), dict) else {} for row in rows]
    rows = [{**meta, **row} for meta, row in zip(nested, rows, strict=True)]
    keys = dict.fromkeys(k for row in rows for k, v in row.items() if isinstance(v, str | int))
    name = next(iter(usual_group_names(keys)), None) if wanted is None else wanted
    if name is None or name not in keys:
        return None
    return Groups.named(name, ("" if row.get(name) is None else str(row[name]) for row in rows))


def chosen_groups(source: Source, excerpt: Excerpt, wanted: str | None) -> Groups | None:
    """Those of the excerpt, as far as they are what the user asked for."""
    if wanted == NO_GROUPS:
        return Groups(NO_GROUPS, np.zeros(len(excerpt.offsets) - 1, np.uint64))
    if wanted is not None and (excerpt.groups is None or excerpt.groups.by != wanted):
        raise source.error(excerpt.lines[0], f"there is no column {wanted!r} for the groups")
    return excerpt.groups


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


def in_blocks(source: Source, rows: Iterable[Row]) -> Iterator[Rows]:
    """Blocks of whole sequences."""
    block: list[Row] = []
    lengths: list[int] = []
    length = 0

    def finished() -> Rows:
        return Rows(block, [row for row in block if row.fields is not None], starts_of(lengths))

    for row in rows:
        if row.opens and length:
            lengths.append(length)
            length = 0
        if not length and len(block) >= BLOCK_TOKENS:
            yield finished()
            block = []
            lengths = []
        block.append(row)
        if row.fields is not None:
            length += 1
            if length > MAX_SEQUENCE_LENGTH:
                raise refuse_long(source, row.number)
    lengths += [length] if length else []
    if block:
        yield finished()


def names_by_number(names: Sequence[str] | None) -> dict[str, str]:
    found = {str(number): name for number, name in enumerate(names or ())}
    return found | dict(zip(("False", "True"), names or (), strict=False))


def usual_names(count: int) -> list[str]:
    """For inputs that have none."""
    return ["word", *(f"c{i}" for i in range(1, count))]


def is_blank(line: str) -> bool:
    return not line.strip().strip("\ufeff")


def find_name(names: Sequence[str], wanted: Sequence[str]) -> int | None:
    """The field with the first of the ``wanted`` names, in any case."""
    lowered = [name.lower() for name in names]
    return next((lowered.index(name) for name in wanted if name in lowered), None)
