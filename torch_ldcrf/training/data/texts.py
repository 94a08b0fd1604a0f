"""Training data that came as texts with spans, cut as the trained model will cut new text."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from torch_ldcrf.data.files.reading import LabelledFiles
from torch_ldcrf.data.labels.labels import LabelRules
from torch_ldcrf.data.labels.tag_sets import BARE, guess_scheme, type_of
from torch_ldcrf.data.raw.documents import tokens_in
from torch_ldcrf.data.raw.learning import learn_splitter
from torch_ldcrf.data.raw.passages import UNLABELLED, Texts
from torch_ldcrf.data.raw.span_learning import count_misses, with_inner_cuts, with_joined_sentences
from torch_ldcrf.data.raw.spans import cut_anew, flat
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.sentences import Sentences

Blocks = Iterable[Sentences]

_SHOWN_RULES = 8
_MOST_OUTSIDE_FIELDS = 1 / 3  # of a record's tokens, such as commas. Running text has far more.
_ROOM_FOR_A_RECORD = 2  # times the longest in training. A longer text is taken for a list of them.
_ENDING_NAMES = {"mark": "full stops", "line": "line breaks", "paragraph": "blank lines"}
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Changed:
    """Changes each block on each pass, for data that does not fit in memory."""

    blocks: Blocks
    change: Callable[[Sentences], Sentences]

    def __iter__(self) -> Iterator[Sentences]:
        return map(self.change, self.blocks)


def has_spans(blocks: Blocks) -> bool:
    """Whether any of the labels come from character spans."""
    if isinstance(blocks, LabelledFiles) and len(blocks.paths) == 1:
        blocks = islice(blocks, 1)  # A file is all of one kind, and may be huge.
    return any(block.passages is not None for block in blocks)


def _texts(blocks: Blocks) -> Iterator[Texts]:
    """With only the spans that get labels."""
    for texts in (block.passages.joined() for block in blocks if block.passages is not None):
        yield texts._replace(layers=[list(map(flat, texts.layers[0]))])


def splitter_for_spans(blocks: Blocks, joins_sentences: bool, are_records: bool) -> Splitter:
    """Learn it, and say what it learned and which training spans it cannot give."""
    splitter = learn_splitter(blocks)
    if all(block.passages is not None for block in blocks):
        splitter = replace(splitter, single_sentences=True)  # Those sentences were our own.
    splitter = with_inner_cuts(splitter, _texts(blocks))
    if joins_sentences:
        splitter = with_joined_sentences(splitter, _texts(blocks))
    if are_records:
        splitter = splitter.reading_whole_lines()
    if longest := _longest_of_parsed_records(blocks):
        splitter = replace(splitter, single_sentences=False, longest=_ROOM_FOR_A_RECORD * longest)
    _describe(splitter, blocks)
    return splitter


def _longest_of_parsed_records(blocks: Blocks) -> int | None:
    """In tokens, if each text is one sequence that consists mostly of fields, as addresses do.

    A new text of that size is then one record too, however its lines are broken.
    """
    longest = tokens = outside = 0
    for block in blocks:
        if (
            block.passages is None
            or block.labels is None
            or not block.passages.opens_a_text().all()
        ):
            return None
        longest = max(longest, int(np.diff(block.offsets).max(initial=0)))
        tokens += block.tokens
        outside += block.labels.strings().count("O")
    return longest if outside < _MOST_OUTSIDE_FIELDS * tokens else None


def _describe(splitter: Splitter, blocks: Blocks) -> None:
    if splitter.cuts:
        rules = sorted(splitter.cuts)
        more = f" and {len(rules) - _SHOWN_RULES:,} more" if len(rules) > _SHOWN_RULES else ""
        log.info(f"learned from the spans to cut tokens at {', '.join(rules[:_SHOWN_RULES])}{more}")
    if splitter.goes_on_after:
        names = (name for key, name in _ENDING_NAMES.items() if key in splitter.goes_on_after)
        log.info(f"learned from the spans to read on across {' and '.join(names)}")
    total, inside, across = count_misses(_texts(blocks), splitter)
    if inside or across:
        log.warning(
            f"{inside + across:,} of the {total:,} training spans could not be found in raw text: "
            f"{inside:,} begin or end inside a token, and {across:,} cross the end of a sentence"
        )
    else:
        log.info(f"0 of the {total:,} training spans are beyond the learned tokens and sentences")


def split_anew(blocks: Blocks, splitter: Splitter, keep: bool) -> Blocks:
    split = partial(cut_anew, splitter=splitter)
    return list(map(split, blocks)) if keep else _Changed(blocks, split)


def in_one_scheme(blocks: Blocks, rules: LabelRules) -> Blocks:
    """Beside files whose labels have no prefixes, as parts of speech, the spans lose theirs."""
    columns = (b.labels for b in blocks if b.passages is None and b.labels is not None)
    known = {y for column in columns for value in column.values for y in rules.options(value)}
    if not known or guess_scheme(known) not in (None, BARE):
        return blocks

    def bare(label: str) -> str:
        return UNLABELLED if label == "O" and label not in known else type_of(label)

    def changed(block: Sentences) -> Sentences:
        if block.passages is None or block.labels is None:
            return block
        return replace(block, labels=block.labels.map(bare))

    return list(map(changed, blocks)) if isinstance(blocks, list) else _Changed(blocks, changed)


def with_split_phrases(word_list: str, splitter: Splitter) -> str:
    """A word list, and each of its phrases also in the tokens that the training text has."""
    phrases = word_list.split("\n")
    tokens = tokens_in(phrases, splitter)
    bounds = np.searchsorted(tokens.owners(), np.arange(len(phrases) + 1))
    split = map(" ".join, Sentences([], bounds).split(tokens.words.strings()))
    return "\n".join(dict.fromkeys([*phrases, *split]))
