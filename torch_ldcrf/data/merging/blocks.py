"""Merges the answers in blocks of sentences."""

import logging
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.labels.tag_sets import BARE, scoring_scheme
from torch_ldcrf.data.merging.unchanged import Answer
from torch_ldcrf.data.merging.verdicts import Verdicts
from torch_ldcrf.data.raw.documents import with_spaces_between
from torch_ldcrf.data.raw.provenance import LABEL_STUDIO, Provenance, identity_of
from torch_ldcrf.data.raw.spans import cut_anew, spans_in
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.sentences import Sentences

_PLAIN = Provenance()
log = logging.getLogger(__name__)


def _answers(block: Sentences, is_from_studio: bool) -> list[Answer]:
    """One for each text, or for each sentence of tokens."""
    if block.passages is not None:
        texts = block.passages.joined()
        rows = zip(texts.strings, texts.layers[0], texts.provenances, strict=True)
        return [Answer(block.source, identity_of(row[0]), *row) for row in rows]
    assert block.labels is not None
    tokens = with_spaces_between(block.words, block.offsets)
    scheme = scoring_scheme(block.labels.values) or BARE
    spans = spans_in(tokens, block.offsets, block.labels, scheme)
    answers = []
    for number, words in enumerate(block.split(block.words.strings())):
        text = " ".join(words)
        # Label Studio writes the newest answer for a task first, and does not say whose it is.
        known = Provenance(tool=LABEL_STUDIO, id="", serial=-number) if is_from_studio else _PLAIN
        answers.append(Answer(block.source, identity_of(text), text, spans[number], known))
    return answers


class Merge(NamedTuple):
    """What merging changes, by the number of a block and then of a text in it."""

    changes: dict[int, dict[int, Answer | None]]

    @classmethod
    def of(
        cls, blocks: Iterable[Sentences], studio_files: Collection[str], checked: str | None
    ) -> "Merge":
        """Says what it merged. ``studio_files`` are those of tokens that Label Studio exported.

        Other files of tokens take part only with the sentences that an export or a text has too.
        """
        found: dict[tuple[int, int], Answer] = {}
        for number, block in enumerate(blocks):
            if block.passages is not None or block.source in studio_files:
                own = _answers(block, block.source in studio_files)
                found.update(((number, text), answer) for text, answer in enumerate(own))
        known = {answer.identity for answer in found.values()}
        for number, block in enumerate(blocks if known else ()):
            if (number, 0) not in found:
                pairs = enumerate(_answers(block, False))
                found.update(((number, text), one) for text, one in pairs if one.identity in known)
        places = sorted(found)
        verdicts = Verdicts.of([found[place] for place in places], checked)
        for line in verdicts.report():
            log.warning(line)
        changes: dict[int, dict[int, Answer | None]] = {}
        for index, answer in verdicts.changes.items():
            number, text = places[index]
            changes.setdefault(number, {})[text] = answer
        return cls(changes)

    def applied(self, blocks: Iterable[Sentences], splitter: Splitter) -> Iterator[Sentences]:
        """To the same blocks, which ``splitter`` has cut."""
        for number, block in enumerate(blocks):
            if number in self.changes:
                block = _changed(block, self.changes[number], splitter)
            if len(block):
                yield block


def _changed(block: Sentences, changes: dict[int, Answer | None], splitter: Splitter) -> Sentences:
    dropped = [text for text, answer in changes.items() if answer is None]
    if (passages := block.passages) is None:
        return block.select(np.setdiff1d(np.arange(len(block)), dropped))
    opens = passages.opens_a_text()
    spans, provenances = list(passages.layers[0]), list(passages.provenances or ())
    for text, owner in enumerate(passages.owners[opens].tolist()):
        if (answer := changes.get(text)) is not None:
            spans[owner], provenances[owner] = list(answer.spans), answer.provenance
    block = replace(block, passages=replace(passages, layers=[spans], provenances=provenances))
    block = block.select(np.flatnonzero(~np.isin(opens.cumsum() - 1, dropped)))
    return block if spans == passages.layers[0] else cut_anew(block, splitter)
