"""Bytes to lines, whatever the compression, Unicode encoding and line ends."""

from __future__ import annotations

import codecs
import json
import logging
import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import TypeVar

from torch_ldcrf.data.files.unpacking import STDIN, unpacked
from torch_ldcrf.errors import LDCRFError

Line = TypeVar("Line")
MAX_LINE_LENGTH = 10_000_000  # characters; a file without line breaks must not fill the memory
TOO_LARGE = (
    f"a record may have at most {MAX_LINE_LENGTH:,} characters. Divide it into smaller ones."
)
_READ_SIZE = 1 << 20
_LINE_END = re.compile(r"\r{1,3}\n|\r")
_NAME_THE_ENCODING = (
    "Name its encoding with --encoding, such as cp1252 or utf-16-le, or with read(encoding=...)."
)
_IF_NUL = (
    "It is a binary file that ldcrf cannot read, so export it as text, such as CSV. "
    "If it is UTF-16 without a byte-order mark, pass --encoding utf-16-le."
)
_HEAD_LINES = 200  # that formats are recognised by
log = logging.getLogger(__name__)


def composed(text: str) -> str:
    """Accents in one spelling (NFC), without the byte-order mark that joined files leave."""
    return text if text.isascii() else unicodedata.normalize("NFC", text.lstrip("\ufeff") or text)


def read_text(path: str | Path, most_characters: int | None = None) -> str:
    """A small file, such as a config, with ``\\n`` line ends."""
    source = Source(str(path), hint="Save it as UTF-8.")
    lines = []
    size = 0
    for number, line in source.lines():
        size += len(line) + 1
        if most_characters is not None and size > most_characters:
            raise source.error(number, f"this file may have at most {most_characters:,} characters")
        lines.append(composed(line))
    return "\n".join(lines)


def numbered(batches: Iterable[list[Line]]) -> Iterator[tuple[range, list[Line]]]:
    """Each batch of a file's lines, after the numbers of those lines."""
    first = 1
    for batch in batches:
        yield range(first, first + len(batch)), batch
        first += len(batch)


def _count_line_ends(text: str) -> int:
    return text.count("\n") or text.count("\r")


class Source:
    """A file or standard input, read once: in batches of whole lines, or as one text."""

    def __init__(
        self,
        path: str,
        encoding: str | None = None,
        hint: str = _NAME_THE_ENCODING,
        max_unpacked_mb: int | None = None,
        said: set[str] | None = None,
    ) -> None:
        """``encoding`` is for a file without a byte-order mark, and is UTF-8 by default."""
        self.path = path
        self.name = "<stdin>" if path == STDIN else path
        self._encoding = encoding
        self.max_unpacked_mb = max_unpacked_mb
        self._hint = hint
        self._said = set() if said is None else said

    def beside(self, path: str | Path) -> Source:
        """Another file that belongs to this one, and is read in the same way."""
        return Source(str(path), self._encoding, self._hint, self.max_unpacked_mb, self._said)

    @property
    def suffix(self) -> str:
        return Path(self.path.lower().removesuffix(".gz")).suffix

    @property
    def start(self) -> bytes:
        """The first bytes, unpacked."""
        return self._bytes[0]

    @property
    def has_byte_order_mark(self) -> bool:
        """The text itself comes without it."""
        return self._marked_encoding is not None

    @property
    def opening(self) -> str:
        """The first characters, without leading space."""
        return self._texts[0].lstrip()

    @property
    def head(self) -> list[str]:
        """The first lines that are not blank."""
        return self._lines[0]

    @property
    def batches(self) -> Iterator[list[str]]:
        return self._lines[1]

    def lines(self) -> Iterator[tuple[int, str]]:
        return enumerate(chain.from_iterable(self.batches), 1)

    def data(self) -> bytes:
        return b"".join([self.start, *self._bytes[1]])

    def pieces(self) -> Iterator[str]:
        """All of the text with its own line ends, as it is read. No piece is empty."""
        return filter(None, chain(self._texts[:1], self._texts[1]))

    def error(self, line: int, cause: str) -> LDCRFError:
        return LDCRFError(f"{self.name}:{line}: {cause}")

    def say(self, message: str, level: int = logging.WARNING, line: int | None = None) -> None:
        """Once, even if the file is read again."""
        if (text := f"{self.name}{f':{line}' if line else ''}: {message}") not in self._said:
            self._said.add(text)
            log.log(level, text)

    @cached_property
    def _bytes(self) -> tuple[bytes, Iterator[bytes]]:
        pieces = unpacked(self.path, self.name, _READ_SIZE, self.max_unpacked_mb)
        return next(pieces, b""), pieces

    @cached_property
    def _texts(self) -> tuple[str, Iterator[str]]:
        pieces = self._decoded()
        return next(filter(None, pieces), ""), pieces

    @cached_property
    def _lines(self) -> tuple[list[str], Iterator[list[str]]]:
        rest = self._split()
        blanks = list[int]()
        for first in rest:
            if head := list(islice(filter(str.strip, first), _HEAD_LINES)):
                return head, chain(([""] * count for count in blanks), [first], rest)
            blanks.append(len(first))
        return [], ([""] * count for count in blanks)

    @cached_property
    def _marked_encoding(self) -> str | None:
        name = json.detect_encoding(self.start)
        return name if "".encode(name) else None  # A codec that writes no mark was only a guess.

    def _decoded(self) -> Iterator[str]:
        encoding = self._marked_encoding or self._encoding or "utf-8"
        try:
            "".encode(encoding)
        except (LookupError, ValueError):
            raise LDCRFError(f"unknown encoding {encoding!r}") from None
        hint = _IF_NUL if b"\0" in self.start and self._hint == _NAME_THE_ENCODING else self._hint
        line = 1
        try:
            for text in codecs.iterdecode(chain([self.start], self._bytes[1]), encoding):
                before, nul, _ = text.partition("\0")
                line += _count_line_ends(before)
                if nul:
                    raise self.error(
                        line, f"found a NUL byte, so this is not {encoding} text. {hint}"
                    )
                yield text
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                good = error.object[: error.start]
                line += _count_line_ends(good.decode(error.encoding, "replace"))
            raise self.error(line, f"this is not {encoding} text. {hint}") from None

    def _split(self) -> Iterator[list[str]]:
        pending = ""
        done = 0
        for data in chain(self.pieces(), [""]):
            text = pending + data
            whole = text.removesuffix("\r") if data else text.rstrip("\x1a")  # LF may follow a CR
            whole = whole.removesuffix("\r") if data else whole
            held = text[len(whole) :] if data else ""
            if "\r" in whole:
                whole = _LINE_END.sub("\n", whole)
            lines = whole.split("\n")
            if len(whole) > MAX_LINE_LENGTH and len(lines[0]) > MAX_LINE_LENGTH:
                raise self.error(
                    done + 1, f"a line may have at most {MAX_LINE_LENGTH:,} characters"
                )
            pending = lines.pop() + held if data or not lines[-1] else ""
            done += len(lines)
            if lines:
                yield lines
