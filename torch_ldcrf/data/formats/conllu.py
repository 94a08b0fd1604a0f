"""CoNLL-U. Comments, multiword tokens and empty nodes are passed through untouched."""

import re
from collections.abc import Iterator
from functools import partial

from torch_ldcrf.data.formats.excerpt import Excerpt, Layout, Row, Rows, in_blocks, is_blank
from torch_ldcrf.data.text import Source

SUFFIXES = (".conllu",)
NAMES = ["id", "form", "lemma", "upos", "xpos", "feats", "head", "deprel", "deps", "misc"]
_ID = re.compile(r"\d+([-.]\d+)?")


def recognises(head: list[str]) -> bool:
    first = next((line.strip().split("\t") for line in head if not line.startswith("#")), [])
    return len(first) == len(NAMES) and re.fullmatch(r"1(-\d+)?|0\.1", first[0]) is not None


def _rows(source: Source) -> Iterator[Row]:
    for number, line in source.lines():
        text = line.lstrip("\ufeff").strip(" \t")
        if is_blank(line) or text.startswith("#"):
            yield Row(number, line, opens=is_blank(line))
            continue
        fields = text.split("\t")
        if len(fields) != len(NAMES):
            raise source.error(number, f"CoNLL-U has 10 columns split by tabs, found {len(fields)}")
        if not _ID.fullmatch(fields[0]):
            raise source.error(number, f"expected a CoNLL-U word number, found {fields[0]!r}")
        yield Row(number, line, fields if fields[0].isdigit() else None, fields[0] == "1")


def _answer(rows: Rows, labels: list[str], field: int | None) -> str:
    at = NAMES.index("upos") if field is None else field
    return rows.rewrite(labels, lambda r, y: "\t".join([*r.fields[:at], y, *r.fields[at + 1 :]]))


def read(source: Source, layout: Layout) -> Iterator[Excerpt]:
    for rows in in_blocks(source, _rows(source)):
        answer = partial(_answer, rows)
        yield Excerpt(rows.columns(len(NAMES)), rows.offsets, rows.lines, answer, NAMES, [1], 3)
