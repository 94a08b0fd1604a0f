"""Rules that cut a token further, where training spans begin or end inside tokens.

A rule is a kind, a colon and a text:

- ``mark:_`` cuts on both sides of that mark;
- ``pair:0a`` cuts between characters of those classes, as in ``5mg``;
- ``suffix:에서`` cuts before that ending of a token, and ``prefix:al`` after that beginning;
- ``key:123`` is the rule for a suffix or prefix that has this key, as a model file holds it.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

from torch_ldcrf.data.files.text import composed
from torch_ldcrf.data.raw.atoms import grapheme_ends
from torch_ldcrf.data.raw.word_keys import key_of

_LONGEST_AFFIX = 8  # Korean particles stack up to about this many syllables.


def _class_of(character: str) -> str:
    """0 for a digit, A and a for letters with case, x for others, and a mark for itself."""
    if character.isnumeric():
        return "0"
    if not character.isalpha():
        return character
    return "A" if character.isupper() else "a" if character.islower() else "x"


def rules_by_position(token: str) -> Iterator[tuple[int, list[str]]]:
    """Each position between two of the token's characters, with the rules that would cut there."""
    ends = range(1, len(token) + 1) if token.isascii() else grapheme_ends(token)
    characters = [composed(token[start:end]) for start, end in pairwise([0, *ends])]
    classes = [_class_of(character[0]) for character in characters]
    for index, (left, right) in enumerate(pairwise(classes), 1):
        rules = [f"mark:{side}" for side in dict.fromkeys([left, right]) if not side.isalnum()]
        # Case matters only where a capital begins a word inside another.
        rules.append(f"pair:{left + right if left + right == 'aA' else (left + right).lower()}")
        if index <= _LONGEST_AFFIX:
            rules.append(f"prefix:{''.join(characters[:index]).lower()}")
        if len(characters) - index <= _LONGEST_AFFIX:
            rules.append(f"suffix:{''.join(characters[index:]).lower()}")
        yield ends[index - 1], rules


def is_affix(rule: str) -> bool:
    return rule.startswith(("prefix:", "suffix:"))


def without_text(rule: str) -> str:
    """An affix may be a whole name."""
    return f"key:{key_of(rule)}" if is_affix(rule) else rule


@lru_cache(16)
def _have_keys(rules: frozenset[str]) -> bool:
    return any(rule.startswith("key:") for rule in rules)


def inner_cuts(token: str, rules: frozenset[str]) -> list[int]:
    """The positions at which the rules cut a token."""
    found = rules_by_position(token)
    if _have_keys(rules):
        found = ((position, list(map(without_text, own))) for position, own in found)
    return [position for position, own in found if not rules.isdisjoint(own)]
