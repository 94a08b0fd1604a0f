"""Texts with character spans, as doccano, Label Studio, Prodigy, spaCy and others write them."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from torch_ldcrf.data.files.formats import doccano, label_studio
from torch_ldcrf.data.files.formats.excerpt import PREDICTED, Excerpt, Record, groups_of
from torch_ldcrf.data.files.formats.span_entries import entries_of
from torch_ldcrf.data.files.formats.span_fields import Annotated, Fields, SpanFields, own_fields
from torch_ldcrf.data.files.formats.studio_fields import StudioFields
from torch_ldcrf.data.files.text import Source
from torch_ldcrf.data.groups import Groups
from torch_ldcrf.data.labels.tag_sets import BARE
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.raw.offsets import (
    CODE_POINTS,
    COUNTING_BY_NAME,
    UTF_16,
    Countings,
    by_counting,
    by_quotation,
)
from torch_ldcrf.data.raw.passages import Span
from torch_ldcrf.data.raw.provenance import Provenance, State
from torch_ldcrf.data.raw.spans import Labelled, Layer, labelled_tokens, spans_in
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.errors import LDCRFError

Write = Callable[[list[dict[str, Any]]], str]

_SAMPLE_RECORDS = 20_000  # are read ahead, to show how a file names and counts things
_OVERLAPS = "spans overlap a longer one. A model cannot learn those, and scores count them"
_BLANKS = "spans hold only white space, and are left out"
_UNLABELLED = "texts were rejected, skipped or never labelled, and are left out"


class Excerpts:
    """Makes the excerpts of one file from its texts and spans, and counts what is left out."""

    def __init__(self, source: Source, layout: Layout, write: Write) -> None:
        self._source = source
        self._layout = layout
        self._write = write
        self.losses = Counter[str]()

    def of(
        self,
        records: list[Record],
        texts: list[str],
        layers: list[Layer],
        provenances: Sequence[Provenance] = (),
        key: str | None = None,
    ) -> Excerpt:
        """A record stands once for each of its texts. ``key`` is the name of the main one."""
        found = labelled_tokens(texts, layers, self._layout.splitter or Splitter())
        self.losses.update({_OVERLAPS: found.overlaps, _BLANKS: found.blanks})
        owners = found.tokens.owners()
        lines = np.array([record.line for record in records], np.int64)[owners]
        others = [own_fields(record.value, key) for record in records]
        given = provenances or [Provenance()] * len(texts)
        known = [one._replace(others=own) for one, own in zip(given, others, strict=True)]
        groups = groups_of(others, self._layout.group_column) or _by_task(records, texts)
        return Excerpt(
            [found.tokens.words, *found.layers],
            found.offsets,
            lines,
            partial(self._answer, records, found),
            ["word", "label", PREDICTED][: 1 + len(layers)],
            [0],
            1 if layers else None,
            locate=lambda: found.tokens,
            passages=replace(found.passages, provenances=known),
            provenances=known,
            text_key=key,
            groups=groups.take(owners[found.offsets[:-1]]),
            others=[] if self._layout.is_labelled else others,
        )

    def report(self) -> None:
        for what, count in (+self.losses).items():
            self._source.say(f"{count:,} of its {what}")

    def _answer(self, records: list[Record], found: Labelled, labels: list[str], _: Any) -> str:
        known = self._layout.model_labels
        scheme = (known and known.scored_as) or BARE
        spans = spans_in(found.tokens, found.offsets, Column.of(labels), scheme)
        return self._write([{**r.value, PREDICTED: s} for r, s in zip(records, spans, strict=True)])


def _by_task(records: list[Record], texts: list[str]) -> Groups:
    """A title goes with its body."""
    mains: dict[int, str] = {}
    pairs = zip(records, texts, strict=True)
    return Groups.named("text", (mains.setdefault(id(record), text) for record, text in pairs))


def _fields_of(source: Source, sample: list[Record], layout: Layout) -> Fields:
    rows = [record.value for record in sample]
    try:
        fields = (StudioFields if any(map(label_studio.is_own, rows)) else SpanFields)(rows, layout)
    except LDCRFError as error:
        raise sample[0].error(source, str(error)) from None
    if fields.text_key is None:
        cause = 'expected a list under "tokens" or a "text"'
        raise sample[0].error(source, f"{cause}, found the keys {list(rows[0])}")
    return fields


class _Reader:
    def __init__(self, source: Source, layout: Layout, write: Write, sample: list[Record]) -> None:
        self._source = source
        self._layout = layout
        self._excerpts = Excerpts(source, layout, write)
        self._fields = _fields_of(source, sample, layout)
        self._has_guesses = layout.is_output and PREDICTED in sample[0].value
        # doccano counts as JavaScript does unless a project says not to.
        self._is_doccano = doccano.is_export(sample[0].value)
        self._is_export = False
        self._countings = Countings(UTF_16 if self._is_doccano else CODE_POINTS)

    def parsed(self, records: list[Record]) -> list[tuple[Record, Annotated]]:
        """The answers to be used, whose spans are still as their tool counts."""
        kept = []
        for record in records:
            try:
                answers = self._answers(record.value)
            except LDCRFError as error:
                raise record.error(self._source, str(error)) from None
            self._excerpts.losses[_UNLABELLED] += not answers
            self._is_export |= not answers or answers[0].provenance.tool is not None
            for one in answers:
                entries = (*one.entries, *one.denied)
                self._countings.add(one.text, (span for span, quoted in entries if quoted is None))
                kept.append((record, one))
        return kept

    def _answers(self, row: dict[str, Any]) -> list[Annotated]:
        fields = self._fields
        if not self._layout.is_labelled:
            return [Annotated(fields.text(row), [], fields.provenance(row))]
        idle = (State.SKIPPED, State.UNTOUCHED)
        answers = [one for one in fields.annotated(row) if one.provenance.state not in idle]
        if self._has_guesses:  # ``decode`` tags the main text.
            return [one for one in answers if one.provenance.field in (None, fields.text_key)]
        return answers

    def excerpt(self, parsed: list[tuple[Record, Annotated]]) -> Excerpt:
        counting = COUNTING_BY_NAME.get(self._layout.offsets or "") or self._countings.best()
        gold: list[list[Span]] = []
        guesses: list[list[Span]] = []
        provenances = []
        for record, (text, entries, provenance, denied) in parsed:
            try:
                gold.append([_located(text, *entry, counting) for entry in entries])
                guesses.append(self._guesses(record, text))
                spans = tuple(_located(text, *entry, counting) for entry in denied)
            except LDCRFError as error:
                raise record.error(self._source, str(error)) from None
            provenances.append(provenance._replace(denied=spans))
        layers: list[Layer] = [gold] if self._layout.is_labelled else []
        layers += [guesses] if self._has_guesses else []
        records = [record for record, _ in parsed]
        texts = [one.text for _, one in parsed]
        excerpt = self._excerpts.of(records, texts, layers, provenances, self._fields.text_key)
        return replace(excerpt, controls=self._fields.controls())

    def _guesses(self, record: Record, text: str) -> list[Span]:
        listed = record.value.get(PREDICTED) if self._has_guesses else None
        values = listed if isinstance(listed, list) else []
        entries = (one for v in values for one in entries_of(v, None, self._excerpts.losses))
        return [_located(text, *entry, CODE_POINTS) for entry in entries]

    def finish(self) -> None:
        """Say what was chosen and what was left out."""
        fields = self._fields
        say = self._source.say
        if len(used := +fields.names) > 1:
            listed = ", ".join(f"{name!r} ({count:,})" for name, count in used.items())
            say(f"the spans of {listed} are read together. --label-column picks one of them.")
        if self._layout.offsets is None:
            self._check_counting()
        self._excerpts.losses += fields.losses
        self._excerpts.report()
        if self._layout.is_labelled:
            fields.check_wanted_was_found(self._source.name)
            self._check_that_spans_have_a_place()

    def _check_that_spans_have_a_place(self) -> None:
        """Raw texts would teach that they hold no entities."""
        if not (self._fields.names or self._is_export or self._layout.checked == "all"):
            raise LDCRFError(
                f"{self._source.name}: its texts have no labels, not even an empty list of spans. "
                "If somebody has checked that they hold no entities, pass --checked all."
            )

    def _check_counting(self) -> None:
        best = self._countings.best()
        undecided = self._countings.undecided()
        if undecided and best == CODE_POINTS and not self._is_doccano:
            rival = undecided[0]
            names = [name for name, own in COUNTING_BY_NAME.items() if own in (best, rival)]
            raise LDCRFError(
                f"{self._source.name}: the words do not show whether its offsets count {best} or "
                f"{rival}, which matters for {self._countings.moved[rival]:,} spans. "
                f"Pass --offsets {' or '.join(names)}, or set data.offsets."
            )
        if best != CODE_POINTS:
            self._source.say(
                f"its offsets are read as {best}, as its words or its tool show. "
                f"That moves {self._countings.moved[best]:,} of them."
            )


def _located(text: str, span: Span, quoted: str | None, counting: str) -> Span:
    if quoted is None:
        return by_counting(text, span, counting)
    return by_quotation(text, [span], quoted)[0]


def read_spans(
    source: Source, batches: Iterator[list[Record]], layout: Layout, write: Write
) -> Iterator[Excerpt]:
    """There is at least one batch, and none is empty."""
    sample = [next(batches)]
    # Text that is only to be tagged is answered at once, as it may come through a pipe.
    while layout.is_labelled and sum(map(len, sample)) < _SAMPLE_RECORDS:
        if (batch := next(batches, None)) is None:
            break
        sample.append(batch)
    reader = _Reader(source, layout, write, list(chain.from_iterable(sample)))
    parsed = list(map(reader.parsed, sample))
    yield from map(reader.excerpt, chain(parsed, map(reader.parsed, batches)))
    reader.finish()
