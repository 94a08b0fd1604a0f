"""OntoNotes in CoNLL-2012's layout, whose sentences have a column for each of their predicates."""

import re
from collections.abc import Iterator
from functools import partial

from torch_ldcrf.data.files.formats.excerpt import (
    PREDICTED,
    Excerpt,
    Row,
    Rows,
    in_blocks,
    is_blank,
)
from torch_ldcrf.data.files.text import Source
from torch_ldcrf.data.groups import DOCUMENT, Groups
from torch_ldcrf.data.layout import Layout

SUFFIXES = ()
_NAMES = [
    *("document", "part", "number", "word", "pos", "parse"),
    *("lemma", "frame", "sense", "speaker", "ner"),
]
_LINE = re.compile(r"\S+\s+\d+\s+\d+(\s+\S+){7}\s+(\*\)?|\([^\s*()]+[*)])\s+\S")


def recognises(source: Source, layout: Layout) -> bool:
    lines = [line for line in source.head if not line.startswith("#")]
    return bool(lines) and all(map(_LINE.match, lines[:5]))


def _rows(source: Source, is_output: bool) -> Iterator[Row]:
    for number, line in source.lines():
        if is_blank(line) or line.startswith("#"):
            yield Row(number, line, opens=True)
            continue
        if len(fields := line.split()) < len(_NAMES):
            cause = f"CoNLL-2012 has at least {len(_NAMES)} columns, found {len(fields)}"
            raise source.error(number, cause)
        kept = fields[: len(_NAMES)]
        if is_output:
            kept.append(fields[-1])  # the predicted label
        yield Row(number, line, kept)


def _answer(rows: Rows, labels: list[str], _: int | None) -> str:
    return rows.rewrite(labels, lambda row, label: f"{row.text.rstrip()} {label}")


def read(source: Source, layout: Layout) -> Iterator[Excerpt]:
    # The last column of a file that no tagger has added to is of coreference.
    lasts = [line.split()[-1] for line in source.head if not line.startswith("#")]
    is_output = layout.is_output and not all(re.fullmatch(r"[-_()|\d]+", last) for last in lasts)
    names = [*_NAMES, PREDICTED] if is_output else _NAMES
    for rows in in_blocks(source, _rows(source, is_output)):
        fields = rows.columns(len(names))
        answer = partial(_answer, rows)
        inputs = [_NAMES.index("word")]
        groups = Groups.named(DOCUMENT, fields[0].take(rows.offsets[:-1]).strings())
        named = names, inputs, _NAMES.index("ner")
        yield Excerpt(fields, rows.offsets, rows.lines, answer, *named, groups=groups)
