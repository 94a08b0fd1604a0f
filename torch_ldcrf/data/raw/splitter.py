"""Cuts a word, which is what stands between spaces, into a model's tokens."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

from torch_ldcrf.data.files.text import composed
from torch_ldcrf.data.raw.atoms import atoms_of, grapheme_ends, is_unspaced, junctions
from torch_ldcrf.data.raw.inner_cuts import inner_cuts, without_text
from torch_ldcrf.data.raw.word_keys import key_of, longest_known

MOST_PIECES = 12  # in a token that is kept whole
_JOINS = "0.0 0,0 0:0 0/0 a'a A'a a_a A_a a_0 0_a 0_0 A&a a&a A.a A. #a @a @0 @_ __ .. -- `` ''"
_ABBREVIATIONS = (
    "Mr Mrs Ms Dr Prof St Mt Jr Sr Inc Ltd Co Corp Gen Gov Sen Rev Ave Blvd vs etc cf Fig al "
    "Jan Feb Aug Sept Oct Nov Dec Ph.D"
)
_OPENING_QUOTE = re.compile(r"""^([(\[{‘'`—-]*)"(?=.)""")
_EMOTICONS = ":) :( ;) :-) :-( ;-) :D :P <3"
_USUAL_WHOLE = frozenset([*(f"{word}." for word in _ABBREVIATIONS.split()), *_EMOTICONS.split()])


@dataclass(frozen=True)
class Splitter:
    """The defaults serve where training data says nothing, and split text that comes with spans."""

    joins: frozenset[str] = frozenset(_JOINS.split())  # the junctions that are not cut
    endings: frozenset[str] = frozenset(["'s", "n't", "'re", "'ve", "'ll", "'d", "'m"])
    openings: frozenset[str] = frozenset(["l'", "d'", "qu'"])
    whole: frozenset[str] = _USUAL_WHOLE  # tokens that the above would cut
    spellings: dict[str, str] = field(default_factory=dict)  # as in "(" to "-LRB-"
    by_character: bool = False
    lower_case: bool = False
    single_sentences: bool = True  # each training sequence was one sentence
    longest: int = 100  # otherwise only a text of more tokens is cut into sentences
    cuts: frozenset[str] = frozenset()  # the rules of ``inner_cuts``
    goes_on_after: frozenset[str] = frozenset()  # the ``ENDINGS`` that end no sentence
    skips_invisible: bool = True  # marks such as U+200F are no tokens
    tokens_have_spaces: bool | None = None  # None if training did not show it
    finds_words: bool = False  # the model's chunks are words, so none may hold a space
    whole_keys: frozenset[int] = frozenset()  # of more such tokens, as a model file holds them
    has_unspaced_keys: bool = False  # some of those are Chinese or Thai words

    def stored(self) -> dict[str, Any]:
        """The tokens and affixes of training may be private, so only their keys are stored."""
        learned = self.whole - _USUAL_WHOLE
        values = {part.name: getattr(self, part.name) for part in fields(self)} | {
            "whole": self.whole - learned,
            "whole_keys": self.whole_keys.union(map(key_of, learned)),
            "has_unspaced_keys": self._has_unspaced_words,
            "cuts": frozenset(map(without_text, self.cuts)),
        }
        return {k: sorted(v) if isinstance(v, frozenset) else v for k, v in values.items()}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Splitter:
        values: dict[str, Any] = {
            k: frozenset(v) if isinstance(v, list) else v for k, v in dict(stored).items()
        }
        return cls(**values)

    def reading_whole_lines(self) -> Splitter:
        """For records such as references, in which a full stop ends no sequence."""
        return replace(self, goes_on_after=self.goes_on_after | {"mark"})

    @property
    def cuts_into_words(self) -> bool:
        """Whether training showed that it must cut runs of letters and digits."""
        return self.tokens_have_spaces is not None and (self.by_character or bool(self.cuts))

    @cached_property
    def lacks_unspaced_words(self) -> bool:
        """Whether training showed that each Chinese or Thai character is a token."""
        return self.tokens_have_spaces is not None and not self._has_unspaced_words

    @property
    def _has_unspaced_words(self) -> bool:
        return self.has_unspaced_keys or any(map(is_unspaced, self.whole))

    def ends(self, word: str) -> list[int]:
        """Where each of a word's tokens ends."""
        ends = self._uncut_ends(word)
        if not self.cuts:
            return ends
        tokens = ((start, plainly(word[start:end])) for start, end in pairwise([0, *ends]))
        inner = [start + cut for start, token in tokens for cut in inner_cuts(token, self.cuts)]
        return sorted(ends + inner)

    def count_words(self, word: str) -> int:
        """How many of a word's tokens are letters or digits, and not marks."""
        return sum(word[start:end].isalnum() for start, end in pairwise([0, *self.ends(word)]))

    def _uncut_ends(self, word: str) -> list[int]:
        if self.by_character:
            return grapheme_ends(word)
        if word.isascii() and word.isalnum():
            return [len(word)]
        plain = plainly(word, self.lower_case)
        if (
            word[-1] in ",.;:!?"
            and (stem := plain[:-1]).isascii()
            and stem[1:].isalpha()
            and stem[0].isalpha()
        ):
            # the next most usual word
            is_one = f"a{word[-1]}" in self.joins or key_of(plain) in self._all_whole_keys
            return [len(word)] if is_one else [len(stem), len(word)]
        return self._merged(plain, self.ends_by_rule(plain))

    def ends_by_rule(self, plain: str) -> list[int]:
        atoms = atoms_of(plain)
        joins = self.joins
        ends = {
            atom.end
            for atom, (pair, triple) in zip(atoms, junctions(atoms), strict=False)
            if pair not in joins and triple not in joins
        }
        if ("'" in plain or "-" in plain) and all(atom.left for atom in atoms):  # A link has none.
            for clitic in self._clitics.finditer(plain):
                ends.difference_update(range(*clitic.span()))
                ends.update(clitic.span())
        return sorted(ends.union([len(plain)]) - {0})

    def split_all(self, words: list[str]) -> tuple[list[str], list[int], list[int]]:
        """The tokens as training data spells them, their ends, and how many each word has."""
        tokens = list[str]()
        ends = list[int]()
        sizes = [1] * len(words)
        keeps_letters = not (self.lower_case or self.by_character or self.cuts)
        for index, word in enumerate(words):
            if keeps_letters and word.isascii() and word.isalnum():
                tokens.append(word)
                ends.append(len(word))
                continue
            own = self.ends(word)
            begin = 0
            if '"' in word and '"' in self.spellings:
                word = _OPENING_QUOTE.sub(r"\1“", word)
            for end in own:
                tokens.append(self.spelled(word[begin:end]))
                begin = end
            ends += own
            sizes[index] = len(own)
        return tokens, ends, sizes

    def spelled(self, token: str) -> str:
        token = composed(token.lower() if self.lower_case else token)
        return token.translate(self._table) if self.spellings and not token.isalnum() else token

    def _merged(self, plain: str, ends: list[int]) -> list[int]:
        """The longest known tokens, from the left."""
        if len(ends) == 1:
            return ends
        texts = (composed(plain[begin:end]) for begin, end in pairwise([0, *ends]))
        pieces = [text.encode(errors="replace") for text in texts]
        kept = []
        first = 0
        while first < len(pieces):
            first += longest_known(pieces[first : first + MOST_PIECES], self._all_whole_keys)
            kept.append(ends[first - 1])
        return kept

    @cached_property
    def _all_whole_keys(self) -> frozenset[int]:
        return self.whole_keys.union(map(key_of, self.whole))

    @cached_property
    def _table(self) -> dict[int, str]:
        return str.maketrans(self.spellings)

    @cached_property
    def _clitics(self) -> re.Pattern[str]:
        endings, openings = (
            "|".join(map(re.escape, sorted(kind, key=lambda c: (-len(c), c)))) or "(?!)"
            for kind in (self.endings, self.openings)
        )
        after = r"(?<=[\w.\u0300-\u036f])"
        before = r"(?<![\w\u0300-\u036f])"
        ending = rf"{after}(?:{endings})(?![\w\u0300-\u036f])"
        return re.compile(rf"{ending}|{before}(?:{openings})(?=\w)", re.IGNORECASE)


FOR_SEGMENTING = Splitter(by_character=True, tokens_have_spaces=False, finds_words=True)


def plainly(word: str, lower_case: bool = False) -> str:
    """The word as the rules see it, with as many characters."""
    if lower_case and len(lowered := word.lower()) == len(word):
        word = lowered
    return word.replace("’", "'")
