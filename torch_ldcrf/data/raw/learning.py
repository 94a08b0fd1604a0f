"""Learns a ``Splitter`` from training tokens.

Tokens do not show where the spaces were. But a junction that is often found inside a token, and
seldom between two, was not cut by whoever made the data.
"""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from torch_ldcrf.data.rare_words import RareWords
from torch_ldcrf.data.raw.atoms import Atom, atoms_of, is_unspaced, junctions
from torch_ldcrf.data.raw.splitter import MOST_PIECES, Splitter, plainly
from torch_ldcrf.data.sentences import Column, Sentences, joined_columns
from torch_ldcrf.ragged import Array, starts_of

_SAMPLE_TOKENS = 300_000  # bounds the time that learning takes
_MOST_KEPT = 100_000  # This and the next bound the size of a model file.
_FEW_WITH_SPACES = 0.05  # of the tokens. Corpora of words have some, such as "10 000".
_DEFAULT = Splitter()
_ENDING = re.compile(r"n't|['-][^\W\d_][a-z'-]{0,5}(?<!-)", re.IGNORECASE)
_OPENING = re.compile(r"[^\W\d_]{1,7}'")
_FINAL = re.compile(r"[.!?…。！？]+")
# Typed characters, each with the ways in which corpora spell it.
_SPELLINGS = {
    "(": ["-LRB-", "-lrb-"],
    ")": ["-RRB-", "-rrb-"],
    "[": ["-LSB-", "-lsb-"],
    "]": ["-RSB-", "-rsb-"],
    "{": ["-LCB-", "-lcb-"],
    "}": ["-RCB-", "-rcb-"],
    '"': ["''", "”"],
    "“": ["``", '"'],
    "”": ["''", '"'],
    "‘": ["`", "'"],
    "’": ["'"],
    "'": ["’"],
    "—": ["--", "-"],
    "–": ["--", "-"],
    "…": ["..."],
}
_MOST_CLITICS = 100
_CHANCE_COUNT = 2  # What is seen so seldom may be a slip.
_FEW_KINDS = 4  # A few abbreviations do not make a rule, and are kept as they are.
# Tokens that stand apart mostly had spaces between them, so one joined token outweighs several.
_APART_PER_JOINED = 5
_APART_PER_USUAL = 10  # the same, where the default rules join too
_FEWEST_WORDS = 10  # in lower case, to show that the whole corpus is
_FEWEST_LETTERS = 20  # as tokens, to show that every character is one
_LETTERS_PER_WORD = 100  # Such a corpus may keep a few words whole, such as <unk>.
_SENTENCES_PER_INNER_END = 10  # Headings and quotations put some ends inside single sentences.
_SHORTEST_DOCUMENT = 30  # tokens. A shorter text is never cut into sentences.
_USUAL_LENGTHS = 0.999  # the quantile that leaves out a few freak sequences


class _Tokens:
    """A sample of the training tokens, and how often one follows another."""

    def __init__(self, words: Column, offsets: Array) -> None:
        self.given = words.counts()
        self.lengths = np.diff(offsets)
        self.words = words.map(lambda word: plainly(word).replace("\\/", "/") or " ")
        self.counts = self.words.counts()
        self._number = {word: index for index, word in enumerate(self.words.values)}
        self.follows = np.ones(len(words.ids), bool)  # the token before is in its sentence
        self.follows[offsets[:-1][self.lengths > 0]] = False
        ids = self.words.ids.astype(np.int64)
        self._pairs = np.sort((ids[:-1] * len(self._number) + ids[1:])[self.follows[1:]])

    def common_in_lower_case(self, words: list[str]) -> list[str]:
        """Those of some words that a model may show."""
        if not words:
            return []
        lowered = self.words.map(str.lower)
        block = Sentences([lowered], starts_of(self.lengths))
        rare = RareWords([0], [0])
        rare.count(block)
        common = set(lowered.take(np.flatnonzero(~rare.flags(block)[0])).values)
        return [word for word in words if word in common]

    def in_a_row(self, first: str, second: str) -> int:
        if first not in self._number or second not in self._number:
            return 0
        code = self._number[first] * len(self._number) + self._number[second]
        return int(self._pairs.searchsorted(code, "right") - self._pairs.searchsorted(code))


def _atoms(word: str) -> list[Atom]:
    if word.isascii() and word.isalpha():  # most words, and much quicker
        return [Atom(len(word), word, "a", "a" if len(word) > 1 else "A")]
    return atoms_of(word)


def _clitics(tokens: _Tokens, form: re.Pattern[str], usual: frozenset[str]) -> frozenset[str]:
    """Those that are a token more often than the end, or the beginning, of one."""
    alone = Counter[str]()
    marked = Counter[str]()
    for word, count in tokens.counts.items():
        if "'" in word or "-" in word:
            (alone if form.fullmatch(word) else marked)[word.lower()] += count
    holds = str.endswith if form is _ENDING else str.startswith
    frequent = [word for word, count in alone.most_common(_MOST_CLITICS) if count > _CHANCE_COUNT]
    frequent = tokens.common_in_lower_case([word for word in frequent if word not in usual])
    inside = {c: sum(n for w, n in marked.items() if holds(w, c)) for c in {*frequent, *usual}}
    found = {clitic for clitic, count in inside.items() if alone[clitic] > count}
    is_silent = found & usual or not any("'" in word for word in tokens.counts)
    return frozenset(found | {clitic for clitic in usual if is_silent and not inside[clitic]})


def _apart(tokens: _Tokens, atoms: list[list[Atom]]) -> Counter[str]:
    """How often each junction lies between tokens."""
    ids = tokens.words.ids
    found = Counter[str]()
    lefts = Column.of(a[0].left for a in atoms)
    rights = Column.of(a[-1].right for a in atoms)
    is_mark = np.array([len(a) == 1 and a[0].is_mark for a in atoms])[ids]
    before = rights.ids[ids].astype(np.int64)
    after = lefts.ids[ids].astype(np.int64)
    size = len(lefts.values)
    at = np.flatnonzero(tokens.follows)
    pairs = np.unique(before[at - 1] * size + after[at], return_counts=True)
    for code, count in zip(*(part.tolist() for part in pairs), strict=True):
        found[rights.values[code // size] + lefts.values[code % size]] += count
    at = np.flatnonzero(is_mark[:-1] & tokens.follows[:-1] & tokens.follows[1:])
    codes = (before[at - 1] * size + after[at]) * size + after[at + 1]
    for code, count in zip(
        *(p.tolist() for p in np.unique(codes, return_counts=True)), strict=True
    ):
        left = code // size**2
        mark = code // size % size
        right = code % size
        found[rights.values[left] + lefts.values[mark] + lefts.values[right]] += count
    return found


def _joins(tokens: _Tokens, clitics: frozenset[str]) -> frozenset[str]:
    """The junctions that are inside tokens more than between them."""
    atoms = list(map(_atoms, tokens.words.values))
    pairs = Counter[str]()
    triples = Counter[str]()
    apart = _apart(tokens, atoms)
    kinds = Counter[str]()
    for (word, count), parts in zip(tokens.counts.items(), atoms, strict=True):
        if len(parts) > 1 and word.lower() not in clitics:
            for pair, triple in junctions(parts):
                (triples if triple else pairs)[triple or pair] += count
                kinds[triple or pair] += 1
    joined = {k for k, n in triples.items() if n > max(apart[k] / _APART_PER_JOINED, _CHANCE_COUNT)}
    joined |= {
        key for key, count in pairs.items() if count > apart[key] and kinds[key] > _FEW_KINDS
    }
    usual = {
        key
        for key in _DEFAULT.joins
        if apart[key] <= _CHANCE_COUNT + pairs[key] + _APART_PER_USUAL * triples[key]
    }
    return frozenset((joined | usual) - {""})


def _whole(tokens: _Tokens, rules: Splitter) -> frozenset[str]:
    """The tokens that the rules would cut, unless their pieces are seen apart more often."""
    usual = (word.lower() if rules.lower_case else word for word in _DEFAULT.whole)
    kept = []
    for word, count in (Counter(dict.fromkeys(usual, 0) | tokens.counts)).most_common():
        if (word.isascii() and word.isalnum()) or " " in word:
            continue
        ends = rules.ends_by_rule(word)
        if 1 < len(ends) <= MOST_PIECES:
            first = word[: ends[0]]
            second = word[ends[0] : ends[1]]
            apart = tokens.in_a_row(first, second)  # With more pieces, few of these are this word.
            if count >= (apart if len(ends) == 2 else apart / _APART_PER_USUAL):
                kept.append(word)
    return frozenset(kept[:_MOST_KEPT])


def _spellings(counts: dict[str, int]) -> dict[str, str]:
    """How the corpus writes the characters that it never has as they are typed."""
    text = "\n".join(counts)
    found = {"/": "\\/"} if 2 * text.count("\\/") > text.count("/") else {}
    for typed, ways in _SPELLINGS.items():
        known = (way for way in ways if way in counts or (way in "'’" and way in text))
        if typed not in text and (way := next(known, None)):
            found[typed] = way
    return found


def _is_by_character(counts: dict[str, int]) -> bool:
    words = {word: count for word, count in counts.items() if word.isalnum()}
    spaced = {word: count for word, count in words.items() if not is_unspaced(word)}
    longer = sum(count for word, count in spaced.items() if len(word) > 1)
    total = sum(spaced.values())
    return total > _FEWEST_LETTERS and total > _LETTERS_PER_WORD * longer


def _have_spaces(counts: dict[str, int]) -> bool:
    spaced = sum(count for word, count in counts.items() if " " in word)
    return spaced > _FEW_WITH_SPACES * sum(counts.values())


def _are_single_sentences(tokens: _Tokens) -> bool:
    is_final = np.array([bool(_FINAL.fullmatch(word)) for word in tokens.words.values])
    opens = np.array([word[0].isupper() or is_unspaced(word) for word in tokens.words.values])
    ids = tokens.words.ids
    sentences = len(tokens.lengths)
    inner = (is_final[ids[:-1]] & opens[ids[1:]] & tokens.follows[1:]).sum()
    most_have_an_end = is_final[ids].sum() > sentences / 2
    return bool(most_have_an_end and sentences > _SENTENCES_PER_INNER_END * inner)


def learn_splitter(blocks: Iterable[Sentences]) -> Splitter:
    """From the first column of the first sentences."""
    pieces = (piece for block in blocks for piece in block.pieces(_SAMPLE_TOKENS))
    sample = list(islice(pieces, 1))
    while 0 < sum(b.tokens for b in sample) < _SAMPLE_TOKENS / 2 and (more := next(pieces, None)):
        sample.append(more)
    lengths = np.concatenate([np.diff(block.offsets) for block in sample])
    tokens = _Tokens(joined_columns([block.columns[0] for block in sample]), starts_of(lengths))
    text = "".join(tokens.counts)
    endings = _clitics(tokens, _ENDING, _DEFAULT.endings)
    openings = _clitics(tokens, _OPENING, _DEFAULT.openings)
    rules = Splitter(
        joins=_joins(tokens, endings | openings),
        endings=endings,
        openings=openings,
        spellings=_spellings(tokens.given),
        by_character=_is_by_character(tokens.counts),
        lower_case=text.islower() and sum(word.islower() for word in tokens.counts) > _FEWEST_WORDS,
        single_sentences=_are_single_sentences(tokens),
        tokens_have_spaces=_have_spaces(tokens.given),
        longest=max(int(np.quantile(lengths, _USUAL_LENGTHS)), _SHORTEST_DOCUMENT),
    )
    return replace(rules, whole=_whole(tokens, rules))
