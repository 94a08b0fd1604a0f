"""Decides what an unchanged text means: that it was right, or that nobody looked at it.

doccano and BRAT do not say. People work through a list in order, so the texts that they never
reached stand at its ends.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from pathlib import PurePath
from typing import NamedTuple

from torch_ldcrf.data.raw.passages import Span
from torch_ldcrf.data.raw.provenance import DOCCANO, Provenance, State
from torch_ldcrf.errors import LDCRFError

_BY_CHANCE = 1e-3  # A run of unchanged texts that is less likely than this was never reached.
_SHORTEST_RUN = 5
_SHARED_EXPORT = "all"  # doccano's name for the file of a project whose members share their work


class Answer(NamedTuple):
    file: str
    identity: int
    text: str
    spans: Sequence[Span]
    provenance: Provenance

    def but(self, state: State) -> "Answer":
        return self._replace(provenance=self.provenance._replace(state=state))


def never_reached(is_unchanged: Sequence[bool], is_shared_out: bool = False) -> set[int]:
    """Their places in one file. ``is_shared_out`` says that its owner had only some to label."""
    worked = [place for place, flag in enumerate(is_unchanged) if not flag]
    first, end = (worked[0], worked[-1] + 1) if worked else (0, 0)
    usual_share = (end - first - len(worked) + 1) / (end - first + 2)
    return {
        place
        for run in (range(first), range(end, len(is_unchanged)))
        if is_shared_out or (len(run) >= _SHORTEST_RUN and usual_share ** len(run) < _BY_CHANCE)
        for place in run
    }


class _Exports:
    """Several files of one doccano project are those of its members, or of several days."""

    def __init__(self, answers: list[Answer], checked: str | None) -> None:
        self.shared_out = set[str]()  # the files whose members each had some of the texts
        self._answers = answers
        self._checked = checked
        self._places = defaultdict[str, dict[tuple[str | None, int], int]](dict)  # by file and text
        for place, (file, identity, _, _, provenance) in enumerate(answers):
            if provenance.tool == DOCCANO:
                self._places[file][provenance.id, identity] = place
        for earlier, later in combinations(self._places, 2):
            self._compare(earlier, later)

    def _compare(self, earlier: str, later: str) -> None:
        answers, old, new = self._answers, self._places[earlier], self._places[later]
        both = old.keys() & new.keys()
        worked = [key for key in both if answers[old[key]].provenance.state == State.WHOLE]
        worked = [key for key in worked if answers[old[key]].spans]
        emptied = [new[key] for key in worked if not answers[new[key]].spans]
        is_later_export = PurePath(later).stem.startswith(_SHARED_EXPORT) or old.keys() < new.keys()
        if both and not is_later_export:
            for file in (earlier, later):
                self._name_the_member(file)
        if is_later_export or old.keys() != new.keys() or self._checked == "all":
            for place in emptied:
                answers[place] = answers[place].but(State.WHOLE)
            return
        if self._checked is None and 0 < 2 * len(emptied) <= len(worked):
            raise LDCRFError(
                f"{later}: it has no spans in {len(emptied):,} of the same texts that {earlier} "
                "has labelled. If its annotator saw every text and disagrees, pass --checked all. "
                "If an empty text is one that they did not label, pass --checked changed."
            )
        if emptied or not worked:
            self.shared_out |= {earlier, later}
        for place in (*old.values(), *new.values()):  # A member does not get what we imported.
            if not answers[place].spans:
                answers[place] = answers[place].but(State.UNCHANGED)

    def _name_the_member(self, file: str) -> None:
        for place in self._places[file].values():
            answer = self._answers[place]
            self._answers[place] = answer._replace(provenance=answer.provenance._replace(who=file))


def settled(given: Sequence[Answer], checked: str | None) -> list[Answer]:
    """Those that stay unchanged count only if nobody gave another answer.

    Args:
        checked: The value of ``data.checked``.
    """
    answers = list(given)
    shared_out = _Exports(answers, checked).shared_out
    by_file = defaultdict[str, list[int]](list)
    for place, answer in enumerate(answers):
        by_file[answer.file].append(place)
    for file, places in by_file.items():
        flags = [answers[place].provenance.state == State.UNCHANGED for place in places]
        unreached = never_reached(flags, file in shared_out)
        for index, place in enumerate(places):
            if flags[index] and checked == "all":
                answers[place] = answers[place].but(State.WHOLE)
            elif flags[index] and (checked == "changed" or index in unreached):
                answers[place] = answers[place].but(State.UNTOUCHED)
    return answers
