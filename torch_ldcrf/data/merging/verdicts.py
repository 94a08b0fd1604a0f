"""Picks the answer for each text: a reviewed one, and then the newest."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, combinations

from torch_ldcrf.data.merging.unchanged import Answer, settled
from torch_ldcrf.data.raw.passages import UNLABELLED, Span
from torch_ldcrf.data.raw.provenance import State

Marked = dict[tuple[int, int, str], Span]


def _marked(answer: Answer) -> Marked:
    """Its spans, by what they share with those of the same text in any other spacing."""
    before = [0, *accumulate(not character.isspace() for character in answer.text)]
    return {(before[s.start], before[s.end], s.type): s for s in answer.spans}


def _oldest_first(answers: dict[int, Answer]) -> list[int]:
    """An answer with no time is as new as any before it, and a tool's is newer than a file's."""
    latest = -math.inf
    ranks = {}
    files: dict[str, int] = {}
    for place, (file, _, _, _, own) in answers.items():
        when = latest if own.when is None else own.when
        latest = max(latest, when)
        is_work = own.state != State.UNCHANGED
        order = files.setdefault(file, place), own.serial
        ranks[place] = is_work, own.is_reviewed, own.tool is not None, when, *order
    return sorted(answers, key=ranks.__getitem__)


def _amended(answer: Answer, later: Answer) -> Answer:
    """A yes replaces the spans that it overlaps. After a no, nobody knows what the words are."""
    accepted = [span for span in later.spans if span.type != UNLABELLED]
    kept = [
        span._replace(type=UNLABELLED) if span in later.provenance.denied else span
        for span in answer.spans
        if span.type == UNLABELLED
        or all(a.end <= span.start or span.end <= a.start for a in accepted)
    ]
    return answer._replace(spans=[*kept, *accepted])


@dataclass
class Verdicts:
    """What merging changes, and how much."""

    changes: dict[int, Answer | None] = field(default_factory=dict)  # by place. None drops one.
    merged: int = 0  # texts that had several answers
    differing: int = 0  # and of those, the ones whose answers differed
    outranked: int = 0  # and of those, the ones with a newer answer than the reviewed one
    untouched: int = 0
    seen_by_several: int = 0
    disputed: int = 0
    given_spans: int = 0  # over all pairs of people
    shared_spans: int = 0

    @classmethod
    def of(cls, given: Sequence[Answer], checked: str | None) -> "Verdicts":
        """``checked`` is the value of ``data.checked``."""
        verdicts = cls()
        by_text = defaultdict[int, dict[int, Answer]](dict)
        for place, answer in enumerate(settled(given, checked)):
            by_text[answer.identity][place] = answer
        for answers in by_text.values():
            kept = verdicts._kept(answers)
            for place in answers:
                if kept.get(place) is not given[place]:
                    verdicts.changes[place] = kept.get(place)
        return verdicts

    def _kept(self, every: dict[int, Answer]) -> dict[int, Answer]:
        answers = {p: one for p, one in every.items() if one.provenance.state != State.UNTOUCHED}
        if not answers:
            self.untouched += 1
            return {}
        order = _oldest_first(answers)
        whole = [place for place in order if answers[place].provenance.state != State.PARTIAL]
        place = whole[-1] if whole else order[0]
        winner = answers[place]
        for later in (answers[other] for other in order[order.index(place) + 1 :]):
            winner = _amended(winner, later) if later.text == winner.text else winner
        if not whole and all(span.type == UNLABELLED for span in winner.spans):
            return {}
        if len(answers) == 1:
            return {place: winner}
        marks = {other: _marked(answers[other]) for other in whole}
        agree = len(whole) == len(answers) and all(
            m.keys() == marks[place].keys() for m in marks.values()
        )
        self.outranked += winner.provenance.is_reviewed and any(
            (answers[other].provenance.when or 0) > (winner.provenance.when or math.inf)
            and marks[other].keys() != marks[place].keys()
            for other in whole
        )
        if disputed := self._disputed([(answers[other], marks[other]) for other in whole]):
            own = winner.provenance._replace(disputed=_in_text(winner.text, disputed))
            winner = winner if own.is_reviewed else winner._replace(provenance=own)
        is_of_a_corpus = winner.provenance.tool is None
        kept = (_copies(answers, place, agree) if agree or is_of_a_corpus else {}) | {place: winner}
        if len(kept) < len(answers):
            self.merged += 1
            self.differing += not agree
        return kept

    def _disputed(self, answers: list[tuple[Answer, Marked]]) -> set[tuple[int, int, str]]:
        """Counts how far the latest answers of different people agree."""
        work = ((a.provenance, marks) for a, marks in answers if a.provenance.state == State.WHOLE)
        latest = {own.who: marks.keys() for own, marks in work if own.who is not None}
        disputed = set[tuple[int, int, str]]()
        for first, second in combinations(latest.values(), 2):
            self.given_spans += len(first) + len(second)
            self.shared_spans += len(first & second)
            disputed |= first ^ second
        self.seen_by_several += len(latest) > 1
        self.disputed += bool(disputed)
        return disputed

    def report(self) -> Iterator[str]:
        if self.merged:
            yield (
                f"merged the answers of {self.merged:,} texts that had several, and chose among "
                f"different ones for {self.differing:,}"
            )
        if self.outranked:
            yield (
                f"kept the reviewed answers of {self.outranked:,} texts that have newer ones. "
                "To use a newer answer, review it or mark it as ground truth."
            )
        if self.seen_by_several:
            f1 = 200 * self.shared_spans / self.given_spans if self.given_spans else 100
            yield (
                f"several people labelled {self.seen_by_several:,} texts, with an agreement of "
                f"F1 {f1:.1f}. They disagree on {self.disputed:,}, which ldcrf audit lists first "
                "unless they were reviewed."
            )
        if self.untouched:
            yield (
                f"left out {self.untouched:,} texts that nobody seems to have reached, as they are "
                "empty or as we wrote them. If somebody has checked them, pass --checked all."
            )


def _in_text(text: str, marks: set[tuple[int, int, str]]) -> tuple[Span, ...]:
    """The reverse of ``_marked``."""
    places = [place for place, character in enumerate(text) if not character.isspace()]
    within = (mark for mark in sorted(marks) if mark[0] < mark[1] <= len(places))
    return tuple(Span(places[start], places[end - 1] + 1, kind) for start, end, kind in within)


def _copies(answers: dict[int, Answer], winner: int, agree: bool) -> dict[int, Answer]:
    """A corpus may repeat a text, so each of the winning file's tasks stays."""
    file = answers[winner].file
    by_task: dict[object, int] = {}
    for place in [*answers, winner]:
        own = answers[place].provenance
        if answers[place].file == file:
            is_one_task = own.who is not None or (
                own.id is not None and bool(own.tool or not agree)
            )
            by_task[own.id if is_one_task else place] = place
    return {place: answers[place] for place in by_task.values()}
