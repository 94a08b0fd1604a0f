"""Text to be tagged: one sentence to a line, with spaces between tokens."""

from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np

from torch_ldcrf.data.formats.excerpt import Excerpt, Layout
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.data.text import Source, composed
from torch_ldcrf.ragged import starts_of

SUFFIXES = ()


def recognises(head: list[str]) -> bool:
    """Lines too long and uneven to be a token and its label."""
    counts = [len(line.split()) for line in head if not line.startswith(("#", "-DOCSTART-"))]
    uneven = len(counts) < 3 or 5 * counts.count(counts[0]) < 4 * len(counts)
    long = 2 * sum(count > 2 for count in counts) >= len(counts) > 0
    return long and uneven and not any("\t" in line.strip() for line in head)


def _answer(sentences: list[list[str]], labels: list[str], _: int | None) -> str:
    answers = iter(labels)
    return "".join(" ".join(f"{w}/{next(answers)}" for w in words) + "\n" for words in sentences)


def read(source: Source, layout: Layout) -> Iterator[Excerpt]:
    done = 0
    for batch in source.batches:
        sentences = [list(filter(None, line.replace("\t", " ").split(" "))) for line in batch]
        lengths = np.array([len(words) for words in sentences], np.int64)
        words = Column.of(chain.from_iterable(sentences)).map(composed)
        lines = done + 1 + np.repeat(np.arange(len(batch)), lengths)
        answer = partial(_answer, sentences)
        yield Excerpt([words], starts_of(lengths[lengths > 0]), lines, answer, ["word"], [0], None)
        done += len(batch)
