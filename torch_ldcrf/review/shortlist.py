"""Keeps the sentences of a stream that would teach a model the most, in bounded memory.

A sentence is worth its doubt per token, since a label costs about the same on any token. That is
multiplied by the share of its word pairs that no better sentence has, which sinks near-duplicates.
"""

import heapq
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

Item = TypeVar("Item")

_SPARE = 1000  # sentences beyond twice the wanted number, as later ones can change the order
_NUMBER = re.compile(r"\d+")


class _Entry(NamedTuple):
    doubt: float
    pairs: frozenset[int]
    words: int  # their hash


def _entry(words: Sequence[str], doubts: Sequence[float]) -> _Entry:
    """A word that comes twice teaches once. Case and the value of a number make nothing new."""
    folded = [_NUMBER.sub("0", word.lower()) for word in words]
    by_word: dict[str, float] = {}
    for word, doubt in zip(folded, doubts, strict=True):
        by_word[word] = max(doubt, by_word.get(word, 0))
    pairs = frozenset(map(hash, pairwise([None, *folded, None])))
    return _Entry(sum(by_word.values()) / len(words), pairs, hash(tuple(words)))


class Shortlist(Generic[Item]):
    """Of equal sentences, it keeps the first.

    Attributes:
        floor: A sentence whose mean doubt is below this need not be offered.
    """

    def __init__(self, wanted: int) -> None:
        self._wanted = wanted
        self._kept = 2 * wanted + _SPARE
        self._entries: dict[int, tuple[_Entry, Item]] = {}
        self.floor = 0.0

    def offer(self, words: Sequence[str], doubts: Sequence[float], item: Item) -> None:
        """``doubts`` has the probability of each token's label being wrong."""
        entry = _entry(words, doubts)
        if entry.doubt >= self.floor:
            self._entries.setdefault(entry.words, (entry, item))
        if len(self._entries) >= 2 * self._kept:
            self._prune()

    def best(self, is_wanted: Callable[[Item], bool]) -> list[tuple[float, Item]]:
        """Each with its worth, best first."""
        self._entries = {key: pair for key, pair in self._entries.items() if is_wanted(pair[1])}
        return [(worth, item) for worth, _, item in self._ranked(self._wanted)]

    def _prune(self) -> None:
        ranked = list(self._ranked(self._kept))
        self._entries = {entry.words: (entry, item) for _, entry, item in ranked}
        self.floor = ranked[-1][0]

    def _ranked(self, count: int) -> Iterator[tuple[float, _Entry, Item]]:
        """Greedily. A worth can only fall, so only the top one needs to be up to date."""
        entries = list(self._entries.values())
        queue = [(-entry.doubt, index) for index, (entry, _) in enumerate(entries)]
        heapq.heapify(queue)
        taken = set[int]()
        while queue and count:
            known, index = heapq.heappop(queue)
            entry, item = entries[index]
            worth = entry.doubt * (len(entry.pairs - taken) / len(entry.pairs))
            if worth < -known:
                heapq.heappush(queue, (-worth, index))
                continue
            yield worth, entry, item
            taken |= entry.pairs
            count -= 1
