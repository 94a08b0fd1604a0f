"""Reads a tagger's output: gold and predicted labels, from one file or from two."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from torch_ldcrf.choices import FORMATS
from torch_ldcrf.data.files.fields import field_index, outer_label
from torch_ldcrf.data.files.formats import detect_format
from torch_ldcrf.data.files.formats.bundles import distinct_files
from torch_ldcrf.data.files.formats.excerpt import (
    LABEL_NAMES,
    PREDICTED,
    WORD_NAMES,
    Excerpt,
    chosen_groups,
    find_name,
)
from torch_ldcrf.data.files.reading import named_labels
from torch_ldcrf.data.files.text import Source
from torch_ldcrf.data.grouping import Grouping
from torch_ldcrf.data.groups import Groups
from torch_ldcrf.data.label_files.partners import LabelFiles, refuse_unused
from torch_ldcrf.data.labels.brackets import without_brackets
from torch_ldcrf.data.labels.labels import LabelRules
from torch_ldcrf.data.labels.tag_sets import name_classes
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.merging.unchanged import Answer
from torch_ldcrf.data.merging.verdicts import Verdicts
from torch_ldcrf.data.raw.passages import UNLABELLED
from torch_ldcrf.data.raw.provenance import Provenance, identity_of
from torch_ldcrf.data.readings import plain_number
from torch_ldcrf.data.sentences import Column, Sentences, joined_columns
from torch_ldcrf.data.tables.behaviour import distinct_numbers, holds_readings
from torch_ldcrf.data.tables.frame_labels import is_minus_one_a_class, plain_labels, with_unlabelled
from torch_ldcrf.data.tables.idle_columns import idle_columns
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.evaluation import segment_files
from torch_ldcrf.evaluation.metrics import Overlap, Tally
from torch_ldcrf.evaluation.mistakes import on_shared_ids
from torch_ldcrf.evaluation.spans import Spans, on_tokens
from torch_ldcrf.ragged import Array, run_bounds, starts_of

_FEW_SHARED = 0.02  # of the tokens have a gold label that the tagger ever gives
_ROUNDING = 0.01  # of a channel's deviation
_SPACES = re.compile(r"[\s_]")
log = logging.getLogger(__name__)


class Output(NamedTuple):
    name: str
    gold: Column
    found: Column
    offsets: Array
    lines: Array
    words: Column
    fields: dict[str, Column]  # of a format in which ``decode`` overwrites the labels
    are_frames: bool = False
    groups: Groups | None = None
    # Of a format with character spans:
    spans: Spans | None = None
    text_lines: Array = np.zeros(0, int)
    text_groups: Groups | None = None
    overlaps: Sequence[Overlap] = ()

    def add_to(self, tally: Tally) -> Array:
        """Returns which tokens are right."""
        return tally.add(self.gold, self.found, self.offsets, overlaps=self.overlaps)

    @property
    def has_words(self) -> bool:
        """A tagger may have written its labels alone, or beside the gold ones."""
        return len(self.words.values) > 1 and not {*self.words.values} <= {*self.gold.values}

    def grouping(self, needed: int) -> Grouping:
        """One channel is too little to show that two recordings are copies."""
        columns = [self.words] if self.has_words and not self.are_frames else []
        block = Sentences(columns, self.offsets, groups=self.groups)
        return Grouping.of([block], self.are_frames, needed)

    @property
    def are_classes(self) -> bool:
        """Whether these are labels of frames that only look like those of chunks."""
        runs = Column(self.gold.values, self.gold.ids[run_bounds(self.gold.ids, self.offsets)[:-1]])
        return self.are_frames and name_classes(self.gold.counts(), runs.counts())

    def where_labelled(self, mark: str | None) -> "Output":
        """Without the frames that nobody labelled. A model that has a class -1 answers with it."""
        if not self.are_frames:
            return self
        is_class = "-1" in self.found.values or is_minus_one_a_class(self.gold.values)
        gold = with_unlabelled(self.gold, mark or (None if is_class else "-1"))
        known = np.flatnonzero((np.array(gold.values) != UNLABELLED)[gold.ids])
        if len(known) == 0:
            raise LDCRFError(f"{self.name}: no frame has a gold label")
        if len(known) < len(gold.ids):
            log.info(f"{len(gold.ids) - len(known):,} frames have no gold label, and do not count")
        offsets = known.searchsorted(self.offsets)
        return self._replace(
            gold=gold.take(known),
            found=self.found.take(known),
            words=self.words.take(known),
            lines=self.lines[known],
            offsets=np.unique(offsets),
            groups=self.groups and self.groups.take(np.flatnonzero(np.diff(offsets))),
        )

    def only(self, chunk_types: list[str] | None) -> "Output":
        if self.spans is not None:
            return self._replace(spans=self.spans.only(chunk_types))
        gold, found = map(LabelRules(chunk_types).filtered, (self.gold, self.found))
        overlaps = [one for one in self.overlaps if one.type in (chunk_types or [one.type])]
        return self._replace(gold=gold, found=found, overlaps=overlaps)


def _gold_in_table(source: Source, excerpt: Excerpt, guessed: int, found: int) -> int:
    """The last column is only a guess. If it has none of the predicted labels, another must."""
    names = excerpt.names or []
    predicted = {*excerpt.fields[found].values}

    def has_them(index: int) -> bool:
        column = excerpt.fields[index]
        return not holds_readings(column) and not predicted.isdisjoint(plain_labels(column).values)

    if names[guessed].lower() in LABEL_NAMES or has_them(guessed):
        return guessed
    others = [i for i in excerpt.inputs or () if i != found and has_them(i)]
    if len(others) != 1:
        raise source.error(1, "cannot tell the column of gold labels. Name it with --label-column.")
    return others[0]


def _fields(source: Source, excerpt: Excerpt, layout: Layout, needs_gold: bool) -> tuple[int, int]:
    if excerpt.names is None:
        if len(excerpt.fields) < 2 and needs_gold:
            raise source.error(
                excerpt.lines[0], "expected gold and predicted labels as the last two columns"
            )
        found = len(excerpt.fields) - 1
        gold = outer_label(excerpt, found - 1) if needs_gold else outer_label(excerpt, found)
    else:
        found = excerpt.names.index(PREDICTED) if PREDICTED in excerpt.names else excerpt.label or 0
        gold = found if excerpt.label is None else excerpt.label
        if excerpt.roles is not None and gold != found and layout.label_column is None:
            gold = _gold_in_table(source, excerpt, gold, found)
    if layout.label_column is not None and excerpt.passages is None:
        gold = field_index(source, excerpt, layout.label_column, "label")
        found = gold if excerpt.names is not None and PREDICTED not in excerpt.names else found
    if needs_gold and gold == found:
        raise source.error(
            excerpt.lines[0], "this file has one column of labels. Pass the other file with --gold."
        )
    return gold, found


def _words(excerpt: Excerpt, labels: tuple[int, int]) -> Column:
    """The field to show beside the labels."""
    others = [i for i in range(len(excerpt.fields)) if i not in labels]
    named = find_name(excerpt.names or (), WORD_NAMES)
    if named in others:
        return excerpt.fields[named]
    idle = idle_columns(excerpt, others, None) if len(others) > 1 else {}
    inputs = (excerpt.fields[i] for i in others if i not in idle)
    return next(inputs, Column.blank(len(excerpt.lines)))


def _are_unnamed_frames(excerpt: Excerpt, labels: tuple[int, int]) -> bool:
    inputs = [field for index, field in enumerate(excerpt.fields) if index not in labels]
    if excerpt.names is not None or any(distinct_numbers(field) is None for field in inputs):
        return False
    return any(map(holds_readings, inputs))


def _merged(
    file: str, spans: Spans, provenances: list[Provenance], checked: str | None
) -> tuple[list[int], Spans]:
    """The places of the texts that training would keep too, and their spans."""
    rows = zip(spans.texts, spans.gold, provenances, strict=True)
    answers = [Answer(file, identity_of(row[0]), *row) for row in rows]
    verdicts = Verdicts.of(answers, checked)
    for line in verdicts.report():
        log.warning(line)
    kept = {p: one for p, own in enumerate(answers) if (one := verdicts.changes.get(p, own))}
    texts, gold = [one.text for one in kept.values()], [list(one.spans) for one in kept.values()]
    return list(kept), Spans(texts, gold, [spans.found[place] for place in kept])


def _read(path: str, layout: Layout, needs_gold: bool, has_gold: bool = True) -> Output:
    first, *more = distinct_files([path])
    source = Source(
        path if more else first, layout.encoding, max_unpacked_mb=layout.max_unpacked_mb
    )
    layout = replace(layout, is_output=True)
    name = layout.format or detect_format(source, layout, None)
    if name in ("csv", "columns") and segment_files.recognises(source):
        excerpts = segment_files.read(source)
        if needs_gold and not layout.labels:
            raise source.error(1, "segments have no gold labels. Pass --labels, or --gold.")
    else:
        excerpts = FORMATS["columns" if name == "crfsuite" else name].read(source, layout)
    if layout.labels:
        label_files = LabelFiles(layout)
        excerpts = iter([*label_files.labelled(source, excerpts, layout)])
        refuse_unused([label_files])
        layout = replace(layout, label_column=None)
    gold = list[Column]()
    found = list[Column]()
    words = []
    lengths: list[Array] = []
    lines = []
    positions = None
    are_frames = False
    fields: dict[str, list[Column]] = {}
    spans = Spans([], [], [])
    groups = []
    text_firsts = []
    provenances: list[Provenance] = []
    for excerpt in (excerpt for excerpt in excerpts if len(excerpt.lines)):
        positions = positions or _fields(source, excerpt, layout, needs_gold)
        for side, position in zip((gold, found), positions, strict=True):
            labels = excerpt.fields[position]
            labels = labels if labels.numbers is None else plain_labels(labels)
            labels = without_brackets(labels, excerpt.offsets)
            side.append(named_labels(labels, excerpt.label_names))
        if excerpt.passages is not None:
            texts = excerpt.passages.joined()
            spans.texts.extend(texts.strings)
            spans.gold.extend(texts.layers[positions[0] - 1])  # The words are the first field.
            spans.found.extend(texts.layers[positions[1] - 1])
            provenances += texts.provenances
            text_firsts.append(texts.first_sentences + sum(map(len, lengths)))
        are_frames |= excerpt.are_frames or _are_unnamed_frames(excerpt, positions)
        lengths.append(np.diff(excerpt.offsets))
        groups.append((chosen_groups(source, excerpt, layout.group_column), len(lengths[-1])))
        lines.append(excerpt.lines)
        words.append(_words(excerpt, positions))
        if name == "conllu":
            for key, column in zip(excerpt.names or (), excerpt.fields, strict=False):
                fields.setdefault(key, []).append(column)
    if not lines:
        raise LDCRFError(f"{source.name}: the file is empty: it has no tokens")
    output = Output(
        source.name,
        joined_columns(gold),
        joined_columns(found),
        starts_of(np.concatenate(lengths)),
        np.concatenate(lines),
        joined_columns(words),
        {key: joined_columns(columns) for key, columns in fields.items()},
        are_frames,
        Groups.joined(groups),
    )
    if not spans.texts:
        return output
    firsts = np.concatenate(text_firsts)
    if has_gold:
        kept, spans = _merged(source.name, spans, provenances, layout.checked)
        firsts = firsts[kept]
    own = output.lines[output.offsets[firsts]], output.groups and output.groups.take(firsts)
    return output._replace(spans=spans, text_lines=own[0], text_groups=own[1])


def on_shared_tokens(*outputs: Output) -> list[Output]:
    """Ready to score. Spans get tokens that fit them all, and other outputs must agree already."""
    first = outputs[0]
    taggers = [output.spans for output in outputs if output.spans is not None]
    for other in outputs[1:]:
        _refuse_other_input(first, other)
    if len(taggers) < len(outputs):
        return list(outputs)
    words, offsets, owners, sides = on_tokens(taggers)
    if not len(owners):
        raise LDCRFError(f"{first.name}: no token has a gold label")
    return [
        output._replace(
            words=words,
            offsets=offsets,
            lines=output.text_lines[owners],
            groups=output.text_groups and output.text_groups.take(owners[offsets[:-1]]),
            **own._asdict(),
        )
        for output, own in zip(outputs, sides, strict=True)
    ]


def _refuse_other_input(first: Output, second: Output) -> None:
    if first.spans is not None and second.spans is not None:
        pairs = zip_longest(first.spans.texts, second.spans.texts)
        for number in (number for number, (a, b) in enumerate(pairs) if a != b):
            line = second.text_lines[min(number, len(second.text_lines) - 1)]
            cause = f"text {number + 1} is missing or another than in {first.name}"
            raise LDCRFError(f"{second.name}:{line}: {cause}")
        return
    _refuse_misaligned(first, second)
    if (
        first.has_words
        and second.has_words
        and (differs := _differ(first.words, second.words)).any()
    ):
        token = int(differs.argmax())
        theirs, ours = (own.words.values[own.words.ids[token]] for own in (first, second))
        raise LDCRFError(
            f"{second.name}:{second.lines[token]}: it has {ours!r} where "
            f"{first.name}:{first.lines[token]} has {theirs!r}, so they are of different data"
        )


def _differ(first: Column, second: Column) -> Array:
    """For each token. Taggers round readings, and change capitals and the spaces within a token."""
    if holds_readings(first) and holds_readings(second):
        a, b = (column.parsed()[column.ids] for column in (first, second))
        return np.abs(a - b) > _ROUNDING * np.nanstd(a)
    plain = (
        c.spelled(plain_number).map(lambda w: _SPACES.sub("", w.lower())) for c in (first, second)
    )
    _, a, b = on_shared_ids(*plain)
    return a != b


def _refuse_misaligned(first: Output, second: Output) -> None:
    if not np.array_equal(first.offsets, second.offsets):
        shared = min(len(first.offsets), len(second.offsets))
        differs = np.append(first.offsets[1:shared] != second.offsets[1:shared], True).argmax()
        line = second.lines[min(second.offsets[differs], len(second.lines) - 1)]
        raise LDCRFError(
            f"{second.name}:{line}: sentence {differs + 1} is missing or has "
            f"another length than in {first.name}"
        )


def read_output(path: str, gold_path: str | None, layout: Layout) -> Output:
    return _beside_its_gold(path, gold_path, layout).where_labelled(layout.unknown_label)


def _with_two_sides(output: Output) -> Output:
    """In a file that no tagger has answered, the column before the labels holds something else."""
    predicted, counts = {*output.found.values}, output.gold.counts()
    shared = sum(count for label, count in counts.items() if label in predicted)
    if len(counts) > len(predicted) > 2 and shared < _FEW_SHARED * len(output.gold.ids):
        sample = ", ".join(map(repr, list(counts)[:3]))
        raise LDCRFError(
            f"{output.name}: the column before the last holds no gold labels, but {sample} and so "
            "on. Score the output of ldcrf decode, or pass the other file with --gold."
        )
    return output


def _with_known_background(output: Output, background: str | None) -> Output:
    """A model has its own label for those frames, which ``eval`` cannot look up."""
    strangers = {*output.found.values} - {*output.gold.values}
    if background in output.gold.values and background not in output.found.values:
        for label in (y for y in strangers if y.casefold() == background.casefold()):
            raise LDCRFError(f"--background is {background!r}, but {output.name} has {label!r}")
    return output


def _beside_its_gold(path: str, gold_path: str | None, layout: Layout) -> Output:
    if layout.labels and gold_path is not None:
        raise LDCRFError("--labels and --gold both give the gold labels. Pass one.")
    if layout.labels:
        return _with_known_background(_read(path, layout, needs_gold=True), layout.background)
    if gold_path is None:
        return _with_two_sides(_read(path, layout, needs_gold=True))
    truth = _read(gold_path, layout, needs_gold=False)
    output = _read(
        path, replace(layout, prefers_spans=truth.spans is not None), False, has_gold=False
    )
    output = _for_texts_of(truth, output)
    _refuse_other_input(truth, output._replace(gold=truth.gold))
    if truth.spans is not None and output.spans is not None:
        spans = output.spans._replace(gold=truth.spans.gold)
        return output._replace(spans=spans, text_groups=truth.text_groups)
    output = output._replace(words=truth.words, groups=truth.groups, spans=None)
    output = output._replace(are_frames=truth.are_frames or output.are_frames)
    if truth.spans is not None:  # Labels of tokens miss every span that lies within another.
        alone = truth.spans._replace(found=[[] for _ in truth.spans.texts])
        output = output._replace(overlaps=on_tokens([alone]).sides[0].overlaps)
    if layout.label_column is None and output.found.strings() == truth.gold.strings():
        return _by_changed_field(output._replace(gold=truth.gold), truth)
    return output._replace(gold=truth.gold)


def _for_texts_of(truth: Output, output: Output) -> Output:
    """``decode`` also answers the texts that nobody has labelled, and those of two people twice."""
    if truth.spans is None or output.spans is None or truth.spans.texts == output.spans.texts:
        return output
    place_of = {text: place for place, text in enumerate(output.spans.texts)}
    if not all(text in place_of for text in truth.spans.texts):
        return output
    places = [place_of[text] for text in truth.spans.texts]
    found = [output.spans.found[place] for place in places]
    return output._replace(
        spans=truth.spans._replace(found=found), text_lines=output.text_lines[places]
    )


def _by_changed_field(output: Output, truth: Output) -> Output:
    """The usual column of labels is untouched, so the tagger may have written another."""
    shared = [key for key in output.fields if key in truth.fields]
    changed = [key for key in shared if output.fields[key].strings() != truth.fields[key].strings()]
    changed = [key for key in changed if key != "misc"] or changed
    if len(changed) > 1 or changed == ["misc"]:
        raise LDCRFError(
            f"{output.name}: it differs from {truth.name} in {', '.join(changed)}. "
            "Name the column to score with --label-column."
        )
    for key in changed:
        log.info(f"scoring the column {key}, the only one that differs from {truth.name}")
        return output._replace(gold=truth.fields[key], found=output.fields[key])
    if shared and output.gold.values == ["_"]:
        raise LDCRFError(f"{truth.name}: the label column is empty. Name one with --label-column.")
    return output
