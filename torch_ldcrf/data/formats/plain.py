"""Text to be tagged, a line at a time: as people type it, or with spaces between all tokens."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, islice

import numpy as np

from torch_ldcrf.data.formats.excerpt import Excerpt, Layout
from torch_ldcrf.data.raw.atoms import is_unspaced
from torch_ldcrf.data.raw.documents import sentence_offsets, tokens_in, words_in
from torch_ldcrf.data.raw.splitter import Splitter
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.data.text import Source, composed
from torch_ldcrf.ragged import starts_of

SUFFIXES = ()
_FREE_MARK = re.compile(r"[.,;:!?()。，、！？]|'s|n't|``|''")
_ENOUGH = 50  # signs of one kind of text or the other


def recognises(source: Source, layout: Layout) -> bool:
    """Lines too long and uneven to be a token and its label, or that end as sentences do."""
    head = [line.strip() for line in source.head if not line.startswith(("#", "-DOCSTART-"))]
    counts = [len(line.split()) for line in head]
    if not head or any("\t" in line.strip() for line in source.head):
        return False
    uneven = len(counts) < 3 or 5 * counts.count(counts[0]) < 4 * len(counts)
    is_long = uneven and 2 * sum(count > 2 for count in counts) >= len(counts)
    typed = sum(" " in line and re.search(r"\w\w[.!?][\"”)]?$", line) is not None for line in head)
    phrases = (line for line in head if len(line) > 12 or line[1:].endswith(("。", "！", "？")))
    unspaced = sum(" " not in line and is_unspaced(line) for line in phrases)
    if len(layout.columns or ()) > 1:  # One line of columns is not text.
        is_long &= len(set(counts)) > 1 and counts[0] > len(layout.columns or ()) + 1
    return is_long or 2 * (typed + unspaced) > len(head)


def words_of(line: str) -> list[str]:
    return list(filter(None, line.replace("\t", " ").split(" ")))


def with_labels(sentences: Sequence[Sequence[str]], labels: list[str], joint: str = "/") -> str:
    answers = iter(labels)
    return "".join(" ".join(f"{w}{joint}{next(answers)}" for w in row) + "\n" for row in sentences)


def _answer(sentences: list[list[str]], labels: list[str], _: int | None) -> str:
    return with_labels(sentences, labels)


def _already_split(lines: list[str], done: int) -> Excerpt:
    sentences = list(map(words_of, lines))
    lengths = np.array([len(words) for words in sentences], np.int64)
    words = Column.of(chain.from_iterable(sentences)).map(composed)
    numbers = done + 1 + np.repeat(np.arange(len(lines)), lengths)
    offsets, answer = starts_of(lengths[lengths > 0]), partial(_answer, sentences)
    return Excerpt(
        [words], offsets, numbers, answer, ["word"], [0], None, locate=partial(words_in, lines)
    )


def _typed(lines: list[str], done: int, splitter: Splitter) -> Excerpt:
    tokens = tokens_in(lines, splitter)
    owners, offsets = tokens.owners(), sentence_offsets(tokens, splitter)

    def answer(labels: list[str], _: int | None) -> str:
        words, counts = iter(tokens.as_typed()), np.bincount(owners, minlength=len(lines))
        return with_labels([list(islice(words, count)) for count in counts.tolist()], labels)

    numbers = done + 1 + owners
    return Excerpt(
        [tokens.words], offsets, numbers, answer, ["word"], [0], None, locate=lambda: tokens
    )


def _signs(lines: list[str], splitter: Splitter) -> tuple[int, int]:
    """How many words show that the text is split already, and how many that it is not."""
    words = list(chain.from_iterable(map(words_of, lines[:200])))
    free = sum(_FREE_MARK.fullmatch(word) is not None for word in words)
    mixed = [word for word in words if not (word.isascii() and word.isalnum()) and len(word) > 1]
    if free >= len(mixed):
        return free, 0
    return free, sum(_is_typed(word, splitter) for word in mixed)


def _is_typed(word: str, splitter: Splitter) -> bool:
    """A hyphen or slash inside a word is no sign, as corpora differ on those."""
    ends = splitter.ends(word)
    if len(ends) == 1 or not any(map(str.isalnum, word)):
        return False
    edges = word[: ends[0]], word[ends[-2] :]
    if is_unspaced(word):
        return len(ends) > 4 or not all(map(str.isalnum, edges))
    return any(re.search(r"""[.,;:!?()"“”'’]""", edge) for edge in edges)


def read(source: Source, layout: Layout) -> Iterator[Excerpt]:
    splitter, done, split, typed = layout.splitter or Splitter(), 0, 0, 0
    for batch in source.batches:
        if layout.tokens is None and split + typed < _ENOUGH:
            signs = _signs(list(filter(None, batch)), splitter)
            split, typed = split + signs[0], typed + signs[1]
        is_typed = layout.tokens == "model" or typed > split
        yield _typed(batch, done, splitter) if is_typed else _already_split(batch, done)
        done += len(batch)
