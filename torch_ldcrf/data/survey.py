"""What one pass over the training data shows: its size, its labels and their scheme."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from torch_ldcrf.data.labels import tag_sets
from torch_ldcrf.data.labels.labels import LabelRules
from torch_ldcrf.data.raw.passages import UNLABELLED
from torch_ldcrf.data.schemes import INSIDE, TagScheme
from torch_ldcrf.data.sentences import Column, Sentences
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import Array, run_bounds

MAX_LABELS = 1000  # More are nearly always words, from a wrong label column.
# A few chunks that go on across a filler are slips. More show that the data means them to.
_FEW_RESUMED = 0.01
_LABELS_SHOWN = 5  # in one message
log = logging.getLogger(__name__)


@dataclass
class _Chunks:
    """How the data spells its chunks, as conlleval reads them."""

    uses: Counter[tuple[int, str]] = field(default_factory=Counter)  # by position and prefix
    count: int = 0
    resumed: int = 0  # those that an inner label opens after a filler

    def add(self, labels: Column, offsets: Array) -> None:
        reader = TagScheme(labels.values, None)
        chunks = reader.chunks(labels.ids, offsets)
        kind, position = reader.parts(chunks, offsets)
        counts = np.bincount((4 * labels.ids + position)[kind >= 0])
        for code in np.flatnonzero(counts).tolist():
            self.uses[code % 4, tag_sets.split_label(labels.values[code // 4])[0]] += counts[code]
        self.count += len(chunks.start)
        is_filler = np.array([not tag_sets.is_chunk_label(y) for y in labels.values], bool)
        if is_filler.any():
            starts = np.setdiff1d(chunks.start, offsets)
            goes_on = reader.role[labels.ids[starts]] == INSIDE
            self.resumed += int((goes_on & is_filler[labels.ids[starts - 1]]).sum())


@dataclass
class Survey:
    """The size of a corpus, how often each label occurs, and the scheme of its chunks."""

    counts: Counter[str] = field(default_factory=Counter)
    sentences: int = 0
    tokens: int = 0
    runs: int = 0  # of one label
    scheme: str | None = None
    is_of_recordings: bool = False
    are_classes: bool = False  # the labels of frames only look like those of chunks
    unlabelled: int = 0  # tokens

    @property
    def run_length(self) -> float:
        return self.tokens / self.runs

    def __str__(self) -> str:
        if self.is_of_recordings:
            sizes = f"{self.sentences:,} recording{'' if self.sentences == 1 else 's'}"
            labels = f"{len(self.counts)} labels in runs of {self.run_length:,.0f} on average"
            unlabelled = f" ({self.unlabelled:,} with no label)" if self.unlabelled else ""
            return f"{sizes}, {self.tokens:,} frames{unlabelled}, {labels}"
        kind = f"{self.scheme} chunks" if self.scheme else "no chunk scheme"
        sizes = f"{self.sentences:,} sentences, {self.tokens:,} tokens"
        return f"{sizes}, {len(self.counts)} labels, {kind}"

    @classmethod
    def of(
        cls,
        blocks: Iterable[Sentences],
        rules: LabelRules,
        scheme: str = "auto",
        is_of_recordings: bool = False,
        differ_by_case: bool = False,
    ) -> Survey:
        """Count, and warn of odd labels. The last three arguments follow from the config."""
        survey = cls(is_of_recordings=is_of_recordings)
        runs = Counter[str]()
        first_seen = {}  # the file and line of each label
        chunks = _Chunks()
        for block in blocks:
            assert block.labels is not None
            values, ids = labels = rules.filtered(block.labels)
            starts = run_bounds(ids, block.offsets)[:-1]
            survey.runs += len(starts)
            runs.update(Column(values, ids[starts]).counts())
            survey.unlabelled += labels.counts().get(UNLABELLED, 0)
            survey.sentences += len(block)
            survey.tokens += block.tokens
            for index, count in enumerate(np.bincount(ids, minlength=len(values)).tolist()):
                for label in rules.options(values[index]) if count else ():
                    survey.counts[label] += count
                    if label not in first_seen and len(values) <= MAX_LABELS:
                        first_seen[label] = str(block.error(int(np.argmax(ids == index)), ""))
            if len(survey.counts) > MAX_LABELS:
                sample = ", ".join(map(repr, list(survey.counts)[:4]))
                raise LDCRFError(
                    f"{block.source or 'labels'}: the label column has over {MAX_LABELS:,} "
                    f"distinct values ({sample}, ...), which is the limit. If those are words, "
                    "name the right column with --label-column."
                )
            if not any(map(rules.is_partial, values)):
                chunks.add(labels, block.offsets)
        survey._check(rules, first_seen)
        if not differ_by_case:
            survey._refuse_two_spellings(first_seen)
        if is_of_recordings and scheme in ("auto", "none"):
            survey.are_classes = scheme == "none" or tag_sets.name_classes(survey.counts, runs)
        if scheme == "auto" and not survey.are_classes:
            survey.scheme = survey._guessed_scheme(chunks)
        elif scheme not in ("auto", "none"):
            survey.scheme = survey._checked_scheme(scheme)
        if outside := tag_sets.fillers(survey.counts, survey.scheme):
            log.warning(f"{_listed(outside)}: read as outside every chunk, like O")
        return survey

    def _guessed_scheme(self, chunks: _Chunks) -> str | None:
        labels = self.counts
        guess = tag_sets.guess_scheme(self.counts)
        scheme = tag_sets.fitted_scheme(guess, labels, chunks.uses) if chunks.count else guess
        outside = tag_sets.fillers(labels, scheme)
        if outside and scheme != "IOB1" and chunks.resumed > _FEW_RESUMED * chunks.count:
            log.warning(f"chunks go on across {_listed(outside)}, so {scheme} is not enforced")
            return None
        if scheme is None and any(tag_sets.split_label(y)[1] and y[1] in "-_" for y in labels):
            log.warning("some labels look like chunks, but all fit no scheme, so none is enforced")
        are_numbers = len(labels) > 2 and all(map(str.isdecimal, labels))
        if scheme is None and are_numbers and not self.is_of_recordings:
            log.info("the labels are numbers. If they stand for chunks, set data.label_names.")
        if scheme is not None and (strays := self._strays(scheme)):
            log.warning(f"{_listed(strays)}: not in the scheme {scheme}, and so respelled")
        return scheme

    def _checked_scheme(self, scheme: str) -> str:
        if strays := self._strays(scheme):
            raise LDCRFError(f"data.scheme is {scheme}, which has no label like {strays[0]!r}")
        if cause := tag_sets.misfit(self.counts, scheme):
            if not any(tag_sets.split_label(y, scheme)[0] != "O" for y in self.counts):
                raise LDCRFError(f"data.scheme: {cause}")
            log.warning(f"data.scheme: {cause}. The model will answer in the data's labels.")
        return scheme

    def _strays(self, scheme: str) -> list[str]:
        known = tag_sets.prefixes_of(scheme) + "BIO"
        return [y for y in self.counts if tag_sets.split_label(y, scheme)[0] not in known]

    def _check(self, rules: LabelRules, first_seen: dict[str, str]) -> None:
        if not self.counts:
            raise LDCRFError("the training data has no labelled tokens")
        missing = set(rules.chunk_types or ()) - set(map(tag_sets.type_of, self.counts))
        if missing:
            raise LDCRFError(
                f"data.chunk_types: the training data has no chunk of type {min(missing)!r}"
            )
        once = [label for label, count in self.counts.items() if count == 1]
        if once:
            shown = once[1 : 1 + _LABELS_SHOWN]
            hidden = len(once) - 1 - len(shown)
            others = f", as do {', '.join(map(repr, shown))}" if shown else ""
            more = f" and {hidden} more" if hidden else ""
            where = first_seen[once[0]]
            log.warning(f"{where}the label {once[0]!r} occurs only once{others}{more}")

    def _refuse_two_spellings(self, first_seen: dict[str, str]) -> None:
        if max(map(len, self.counts)) == 1:  # Such labels are the letters of an alphabet.
            return
        spelled: dict[str, str] = {}
        for label, _ in self.counts.most_common():
            if (usual := spelled.setdefault(label.casefold(), label)) != label:
                raise LDCRFError(
                    f"{first_seen[label]}the labels {usual!r} and {label!r} differ only by case. "
                    "Spell them alike or, if they are two labels, set data.labels_differ_by_case."
                )


def _listed(labels: list[str]) -> str:
    shown = ", ".join(map(repr, labels[:_LABELS_SHOWN]))
    return f"{shown}, ..." if len(labels) > _LABELS_SHOWN else shown
