"""Accuracy and chunk F1, as conlleval counts and prints them, and then the kinds of errors."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.data.labels.tag_sets import BARE
from torch_ldcrf.data.schemes import Chunks
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.errors import printable
from torch_ldcrf.evaluation.mistakes import RIGHT, VERDICTS, Confusion, judge, on_shared_ids
from torch_ldcrf.ragged import Array, run_bounds

_COMMONEST = 10  # confusions in a report


def _percent(part: float, whole: float) -> float:
    return 100 * part / whole if whole else 0.0


def rates(gold: float, found: float, correct: float) -> dict[str, float]:
    precision = _percent(correct, found)
    recall = _percent(correct, gold)
    return {"precision": precision, "recall": recall, "f1": _percent(2 * correct, gold + found)}


def _come_in_runs(runs: int, tokens: int) -> bool:
    """Whether runs are two tokens long on average. Those of letters or word classes are not."""
    return 0 < 2 * runs <= tokens


def count_segments(gold: Array, found: Array, offsets: Array) -> Array:
    """The gold runs, the found runs, and the found ones that are right.

    A run is right if it overlaps a gold run of its label by at least half of their union. Runs of
    one label never adjoin, so no gold run can count twice.
    """
    sides = [run_bounds(labels, offsets) for labels in (gold, found)]
    overlaps = np.union1d(*sides)  # Between two of these, one gold run meets one found run.
    starts = overlaps[:-1]
    shared = np.diff(overlaps)
    lengths = [np.diff(bounds)[bounds.searchsorted(starts, "right") - 1] for bounds in sides]
    union = lengths[0] + lengths[1] - shared
    is_right = (gold[starts] == found[starts]) & (2 * shared >= union)
    return np.array([len(sides[0]) - 1, len(sides[1]) - 1, is_right.sum()])


class Overlap(NamedTuple):
    """A span that has no labels, as another one has its tokens."""

    sentence: int
    type: str
    counts: Array  # 0 or 1 each: gold, found and correct


@dataclass
class Tally:
    """Counts that grow block by block. Labels that form no chunks count as one-token chunks."""

    scheme: str | None = "BIO"
    strict: bool = False  # ill-formed chunks are not chunks
    are_frames: bool = False
    tokens: int = 0
    correct_tokens: int = 0
    by_type: dict[str, Array] = field(default_factory=dict)  # gold, found, correct
    by_sentence: list[Array] = field(default_factory=list)  # the same, [sentences, 3] per block
    segments: Array = field(default_factory=lambda: np.zeros(3, int))  # the same, of runs
    confusions: Counter[Confusion] = field(default_factory=Counter)
    frames: Counter[tuple[str, str]] = field(default_factory=Counter)  # by gold and found label

    def add(
        self,
        gold: Column,
        found: Column,
        offsets: Array,
        scheme: str | None = None,
        overlaps: Sequence[Overlap] = (),
    ) -> Array:
        """Count a block, which may have its own ``scheme``. Returns which tokens are right."""
        scheme = scheme or self.scheme
        judged = judge(gold, found, offsets, scheme, self.strict)
        self.confusions.update(judged.confusions())
        types = judged.types
        right = Chunks(*(part[judged.found.verdicts == RIGHT] for part in judged.found.chunks))
        sides = [judged.gold.chunks, judged.found.chunks, right]
        counts = np.column_stack([np.bincount(side.type, minlength=len(types)) for side in sides])
        for name, row in zip(types, counts, strict=True):
            if row.any():
                self.by_type[name] = self.by_type.get(name, 0) + row
        self.by_sentence.append(
            np.column_stack([np.diff(np.searchsorted(s.start, offsets)) for s in sides])
        )
        for overlap in overlaps:
            self._add_overlap(*overlap)
        labels, truth, guess = on_shared_ids(gold, found)
        if self.are_frames:
            pairs = np.unique(truth * np.int64(len(labels)) + guess, return_counts=True)
            for pair, count in zip(*(part.tolist() for part in pairs), strict=True):
                self.frames[labels[pair // len(labels)], labels[pair % len(labels)]] += count
        if scheme in (None, BARE):
            self.segments += count_segments(truth, guess, offsets)
        self.tokens += len(truth)
        self.correct_tokens += int((truth == guess).sum())
        return truth == guess

    def _add_overlap(self, sentence: int, kind: str, counts: Array) -> None:
        self.by_type[kind] = self.by_type.get(kind, 0) + counts
        self.by_sentence[-1][sentence] += counts
        is_gold, _, is_correct = counts
        if not is_correct:
            error = ("missed", kind, None) if is_gold else ("spurious", None, kind)
            self.confusions[Confusion(*error)] += 1

    @property
    def totals(self) -> list[int]:
        return sum(self.by_type.values(), np.zeros(3, int)).tolist()

    def scores(self) -> dict[str, float]:
        """In percent, but for ``kappa``, which is at most 1."""
        found = {"accuracy": _percent(self.correct_tokens, self.tokens), **rates(*self.totals)}
        if _come_in_runs(self.segments[0], self.tokens):
            found["segment_f1"] = rates(*self.segments.tolist())["f1"]
        return found | ({"kappa": self.kappa()} if self.frames else {})

    def confusion_table(self) -> dict[str, dict[str, int]]:
        """The frames, by gold and then by found label."""
        labels = sorted({label for pair in self.frames for label in pair})
        return {gold: {found: self.frames[gold, found] for found in labels} for gold in labels}

    def kappa(self) -> float:
        """Cohen's: the share that is right of the frames that chance would get wrong."""
        table = np.array([[*row.values()] for row in self.confusion_table().values()]) / self.tokens
        by_chance = table.sum(0) @ table.sum(1)
        return float((table.trace() - by_chance) / (1 - by_chance)) if len(table) > 1 else 1.0

    def errors(self) -> dict[str, int]:
        """How many there are of each kind."""
        counts = {name: 0 for verdict, name in enumerate(VERDICTS) if verdict != RIGHT}
        for confusion, count in self.confusions.items():
            counts[confusion.error] += count
        return counts

    def commonest(self) -> list[tuple[Confusion, int]]:
        """Ties are in order of name, so that it does not matter how the blocks were cut."""
        ranked = sorted(self.confusions.items(), key=lambda item: (-item[1], str(item[0])))
        return ranked[:_COMMONEST]

    def as_json(self) -> dict[str, Any]:
        def described(counts: list[int]) -> dict[str, float]:
            return rates(*counts) | dict(zip(("gold", "found", "correct"), counts, strict=True))

        types = {name: described(counts.tolist()) for name, counts in sorted(self.by_type.items())}
        confusions = [one._asdict() | {"count": count} for one, count in self.commonest()]
        details = {"types": types, "errors": self.errors(), "confusions": confusions}
        table = {"confusion_table": self.confusion_table()} if self.frames else {}
        return self.scores() | described(self.totals) | {"tokens": self.tokens} | details | table

    def report(self) -> str:
        # Not a library's table: scripts parse conlleval's lines, so these have its spacing.
        def figures(counts: list[int]) -> str:
            return "precision: {precision:6.2f}%; recall: {recall:6.2f}%; FB1: {f1:6.2f}".format(
                **rates(*counts)
            )

        gold, found, correct = self.totals
        lines = [
            f"processed {self.tokens} tokens with {gold} phrases; found: {found} phrases; "
            f"correct: {correct}.",
            f"accuracy: {self.scores()['accuracy']:6.2f}%; {figures(self.totals)}",
            *(
                f"{printable(name):>17}: {figures(c.tolist())}  {c[1]}"
                for name, c in sorted(self.by_type.items())
            ),
        ]
        if (f1 := self.scores().get("segment_f1")) is not None:
            gold, found, correct = self.segments
            lines.append(f"segment_f1: {f1:6.2f}; runs: {gold}; found: {found}; correct: {correct}")
        return "\n".join([*lines, *self._lines_on_errors(), *self._lines_on_frames()])

    def _lines_on_frames(self) -> list[str]:
        """Not by tabulate, which an install for tagging alone lacks."""
        if not self.frames:
            return []
        table = self.confusion_table()
        rows = [["gold \\ predicted", *map(printable, table)]]
        rows += [[printable(gold), *map(str, row.values())] for gold, row in table.items()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.rjust, row, widths)) for row in rows)
        return [f"kappa: {self.kappa():.4f}", *lines]

    def _lines_on_errors(self) -> list[str]:
        counts = "; ".join(f"{kind}: {count}" for kind, count in self.errors().items())
        lines = [f"errors: {counts.replace('_', ' ')}"]
        for (error, *types), count in self.commonest():
            names = " as ".join(dict.fromkeys(name for name in types if name is not None))
            lines.append(f"{count:>8} {error.replace('_', ' '):<15} {printable(names)}".rstrip())
        return lines
