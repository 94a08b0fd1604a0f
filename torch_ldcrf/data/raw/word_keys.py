"""Numbers that stand for the words, and parts of words, that a stored splitter has learned."""

from collections.abc import Container

_PRIME = 2**43 - 57  # Among 100,000 keys, another word finds its own about once in 10^8 times.
_FACTOR = 0x5851F42D4C9  # any large number, so that a short word's key is not its own bytes


def key_of(text: str) -> int:
    """``data.keys`` is for many strings at once, and would be slow for one."""
    return int.from_bytes(text.encode(errors="replace")) * _FACTOR % _PRIME


def longest_known(pieces: list[bytes], keys: Container[int]) -> int:
    """How many of the first pieces make the longest word that has one of the keys, or else 1."""
    text = pieces[0]
    found = 1
    for count, piece in enumerate(pieces[1:], 2):
        text += piece
        if int.from_bytes(text) * _FACTOR % _PRIME in keys:  # A call of ``key_of`` takes longer.
            found = count
    return found
