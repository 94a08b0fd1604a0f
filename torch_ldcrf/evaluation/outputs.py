"""Reads a tagger's output: gold and predicted labels, from one file or from two."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_ldcrf.choices import FORMATS
from torch_ldcrf.data.formats import detect_format
from torch_ldcrf.data.formats.excerpt import PREDICTED, Excerpt, Layout
from torch_ldcrf.data.labels import LabelRules
from torch_ldcrf.data.reading import field_index
from torch_ldcrf.data.sentences import Column, joined_columns
from torch_ldcrf.data.text import Source
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import Array, starts_of


class Output(NamedTuple):
    name: str
    gold: Column
    found: Column
    offsets: Array
    lines: Array

    def only(self, chunk_types: list[str] | None) -> "Output":
        rules = LabelRules(chunk_types)
        return self._replace(gold=rules.filtered(self.gold), found=rules.filtered(self.found))


def _fields(source: Source, excerpt: Excerpt, layout: Layout, needs_gold: bool) -> tuple[int, int]:
    if excerpt.names is None:
        if len(excerpt.fields) < 2 and needs_gold:
            raise source.error(
                excerpt.lines[0], "expected gold and predicted labels as the last two columns"
            )
        found, gold = len(excerpt.fields) - 1, len(excerpt.fields) - 2
    else:
        found = excerpt.names.index(PREDICTED) if PREDICTED in excerpt.names else excerpt.label or 0
        gold = found if excerpt.label is None else excerpt.label
    if layout.label_column is not None:
        gold = field_index(source, excerpt, layout.label_column, "label")
        found = gold if excerpt.names is not None and PREDICTED not in excerpt.names else found
    if needs_gold and gold == found:
        raise source.error(
            excerpt.lines[0], "this file has one column of labels. Pass the other file with --gold."
        )
    return gold, found


def _read(path: str, layout: Layout, needs_gold: bool) -> Output:
    source = Source(path, layout.encoding)
    name = layout.format or detect_format(source, None)
    excerpts = FORMATS["columns" if name == "crfsuite" else name].read(
        source, replace(layout, is_output=True)
    )
    gold, found, lengths, lines = [], [], [], []
    for excerpt in (excerpt for excerpt in excerpts if len(excerpt.lines)):
        gold_field, found_field = _fields(source, excerpt, layout, needs_gold)
        gold.append(excerpt.fields[gold_field])
        found.append(excerpt.fields[found_field])
        lengths.append(np.diff(excerpt.offsets))
        lines.append(excerpt.lines)
    if not lines:
        raise LDCRFError(f"{source.name}: the file is empty: it has no tokens")
    return Output(
        source.name,
        joined_columns(gold),
        joined_columns(found),
        starts_of(np.concatenate(lengths)),
        np.concatenate(lines),
    )


def refuse_misaligned(first: Output, second: Output) -> None:
    if not np.array_equal(first.offsets, second.offsets):
        shared = min(len(first.offsets), len(second.offsets))
        differs = np.append(first.offsets[1:shared] != second.offsets[1:shared], True).argmax()
        line = second.lines[min(second.offsets[differs], len(second.lines) - 1)]
        raise LDCRFError(
            f"{second.name}:{line}: sentence {differs + 1} is missing or has "
            f"another length than in {first.name}"
        )


def read_output(path: str, gold_path: str | None, layout: Layout) -> Output:
    if gold_path is None:
        return _read(path, layout, needs_gold=True)
    output = _read(path, layout, needs_gold=False)
    truth = _read(gold_path, layout, needs_gold=False)
    refuse_misaligned(truth, output)
    return output._replace(gold=truth.found if layout.label_column is None else truth.gold)
