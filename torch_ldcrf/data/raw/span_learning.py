"""Adapts a ``Splitter`` to character spans, so that raw text can give the spans of training."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.raw.documents import token_around, tokens_in
from torch_ldcrf.data.raw.inner_cuts import is_affix, rules_by_position
from torch_ldcrf.data.raw.passages import Texts
from torch_ldcrf.data.raw.sentence_ends import ENDINGS, endings_before, split_texts
from torch_ldcrf.data.raw.spans import joined_positions
from torch_ldcrf.data.raw.splitter import Splitter, plainly

# A needless cut costs little, as a model learns to join tokens, while a missing one loses a span.
# But one careless span must not cut the "s" off every plural.
_LEAST_USEFUL_SHARE = 0.02  # of a rule's cuts, at the edge of a span
_LEAST_CROSSING_SHARE = 0.005  # of the spans. Longer sequences are slower to train.


class Misses(NamedTuple):
    """Of all the spans, those that a splitter's tokens and sentences cannot spell."""

    spans: int
    inside_tokens: int
    across_sentences: int


def count_misses(parts: Iterable[Texts], splitter: Splitter) -> Misses:
    total = np.zeros(3, int)
    for texts in parts:
        spans = joined_positions(texts.strings, texts.layers[0])
        tokens, offsets, _ = split_texts(texts.strings, splitter)
        is_inside = (token_around(tokens, spans) >= 0).any(1)
        first, last = np.searchsorted(tokens.start, spans).T
        crosses = np.searchsorted(offsets, last) > np.searchsorted(offsets, first, side="right")
        total += len(spans), is_inside.sum(), (crosses & ~is_inside).sum()
    return Misses(*total.tolist())


def with_inner_cuts(splitter: Splitter, parts: Iterable[Texts]) -> Splitter:
    """With the rules that cut tokens where spans need it, the most general ones first."""
    every_token = Counter[str]()
    needed = Counter[tuple[str, int]]()
    for texts in parts:
        tokens = tokens_in(texts.strings, splitter)
        typed = [plainly(token) for token in tokens.as_typed()]
        every_token.update(typed)
        edges = np.unique(joined_positions(texts.strings, texts.layers[0]))
        for edge, token in zip(edges.tolist(), token_around(tokens, edges).tolist(), strict=True):
            if token >= 0:
                needed[typed[token], edge - int(tokens.start[token])] += 1
    return replace(splitter, cuts=_chosen_rules(every_token, needed)) if needed else splitter


def _cuts_everywhere(rule: str) -> bool:
    return rule in ("pair:aa", "pair:xx", "pair:00")


# Rules are tried in this order, each with the distinct tokens and the spans that it would serve.
_RANKS: list[Callable[[str, int, int], bool]] = [
    lambda rule, tokens, spans: rule.startswith("mark:"),
    lambda rule, tokens, spans: rule.startswith("pair:") and not _cuts_everywhere(rule),
    lambda rule, tokens, spans: is_affix(rule) and tokens > 1,
    lambda rule, tokens, spans: _cuts_everywhere(rule) and tokens > 1,
    lambda rule, tokens, spans: is_affix(rule) and spans > 1,
]


def _chosen_rules(every_token: Counter[str], needed: Counter[tuple[str, int]]) -> frozenset[str]:
    """``needed`` counts the edges of spans, by token and position. Chosen rules remove theirs."""
    made = Counter[str]()
    serves = defaultdict[str, list[tuple[str, int]]](list)
    for token, count in every_token.items():
        for position, rules in rules_by_position(token):
            for rule in rules:
                made[rule] += count
                if (token, position) in needed:
                    serves[rule].append((token, position))
    by_use = sorted(serves, key=lambda rule: (-sum(map(needed.__getitem__, serves[rule])), rule))
    chosen = set()
    for is_of_rank in _RANKS:
        for rule in by_use:
            open_edges = [edge for edge in serves[rule] if edge in needed]
            spans = sum(needed[edge] for edge in open_edges)
            tokens = len({token for token, _ in open_edges})
            if is_of_rank(rule, tokens, spans) and spans >= _LEAST_USEFUL_SHARE * made[rule]:
                chosen.add(rule)
                for edge in open_edges:
                    del needed[edge]
    return frozenset(chosen)


def with_joined_sentences(splitter: Splitter, parts: Iterable[Texts]) -> Splitter:
    """With no sentence end of a kind that spans often run across."""
    crossing = np.zeros(len(ENDINGS), int)
    total = 0
    for texts in parts:
        tokens = tokens_in(texts.strings, splitter)
        endings = endings_before(tokens, splitter)
        ranges = np.searchsorted(tokens.start, joined_positions(texts.strings, texts.layers[0]))
        total += len(ranges)
        for kind in range(len(ENDINGS)):
            positions = np.flatnonzero(endings == kind)
            inside = positions.searchsorted(ranges[:, 1]) - positions.searchsorted(
                ranges[:, 0], "right"
            )
            crossing[kind] += (inside > 0).sum()
    is_common = crossing >= max(_LEAST_CROSSING_SHARE * total, 1)
    return replace(splitter, goes_on_after=frozenset(np.array(ENDINGS)[is_common].tolist()))
