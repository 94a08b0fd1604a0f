"""The parts of a word that are never cut, and the kinds of junction between them."""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

from torch_ldcrf.data.files.text import composed

_UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}\u30fc]"
_LINK = r"""(?i:https?://|www\.)\S*[^\s.,;:!?)\]}>"'”’»…]|\w[\w.+-]{0,63}@[\w-]+(?:\.[\w-]+)+"""
_ALPHANUMERIC = rf"(?:(?!{_UNSPACED})[\p{{L}}\p{{N}}][\p{{M}}\xad\u200c\u200d]*)+"
_MAY_BE_A_LINK = re.compile(r"@|//|www\.", re.IGNORECASE)
_SIMPLE = re.compile(r"((?!))|([A-Za-z0-9]+)|.", re.DOTALL)  # the same for ASCII, and quicker


@cache
def _patterns() -> tuple[Any, Any, Any]:
    import regex  # Python's own knows neither scripts nor graphemes.

    atom = regex.compile(rf"({_LINK})|({_ALPHANUMERIC})|\X", regex.DOTALL)
    return atom, regex.compile(r"\X"), regex.compile(_UNSPACED)


class Atom(NamedTuple):
    """A link, a run of letters and digits, or one other character as a reader sees it."""

    end: int  # in the word
    text: str  # composed
    left: str  # its class at that edge: a for a letter, 0 for a digit, or else itself
    right: str  # the same, but a lone letter is A, as initials keep their full stop

    @property
    def is_mark(self) -> bool:
        return self.left not in ("a", "0", "")


def _edge(character: str) -> str:
    return "0" if character.isnumeric() else "a"


def atoms_of(word: str) -> list[Atom]:
    """Links and the characters of scripts without spaces have no class, so they join nothing."""
    found = []
    is_simple = word.isascii() and not _MAY_BE_A_LINK.search(word)
    for match in (_SIMPLE if is_simple else _patterns()[0]).finditer(word):
        text = match[0] if is_simple else composed(match[0])
        if match[2]:
            right = "A" if len(text) == 1 and text.isalpha() else _edge(text[-1])
            found.append(Atom(match.end(), text, _edge(text[0]), right))
        else:
            kind = text if is_simple or not (match[1] or is_unspaced(text)) else ""
            found.append(Atom(match.end(), text, kind, kind))
    return found


def grapheme_ends(word: str) -> list[int]:
    return [match.end() for match in _patterns()[1].finditer(word)]


def is_unspaced(text: str) -> bool:
    """Whether it holds a script that puts no spaces between words."""
    return not text.isascii() and _patterns()[2].search(text) is not None


def junctions(atoms: Sequence[Atom]) -> Iterator[tuple[str, str | None]]:
    """For each pair of neighbours, their classes and, around a mark between two runs, all three.

    So ``3.5`` gives ``("0.", "0.0")`` and ``(".0", "0.0")``.
    """

    def around(mark: int) -> str | None:
        if not (0 < mark < len(atoms) - 1 and atoms[mark].is_mark):
            return None
        left = atoms[mark - 1].right
        right = atoms[mark + 1].left
        if (left, atoms[mark].text) == (".", "-") and mark > 1:  # as in U.S.-based
            left = atoms[mark - 2].right
        is_between = left in ("a", "A", "0") and right in ("a", "0")
        return left + atoms[mark].text + right if is_between else None

    for i in range(1, len(atoms)):
        left = atoms[i - 1].right
        right = atoms[i].left
        yield left + right if left and right else "", around(i if atoms[i].is_mark else i - 1)
