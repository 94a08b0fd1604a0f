"""Bytes to lines, whatever the compression, Unicode encoding and line ends."""

import codecs
import gzip
import re
import sys
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import Any

from torch_ldcrf.errors import LDCRFError

MAX_LINE_LENGTH = 10_000_000
STDIN = "-"
_READ_SIZE = 1 << 20
_LINE_END = re.compile(r"\r+\n|\r")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def composed(text: str) -> str:
    """Accents in one spelling (NFC), without the byte-order mark that joined files leave."""
    return text if text.isascii() else unicodedata.normalize("NFC", text.lstrip("\ufeff") or text)


def read_text(path: str | Path) -> str:
    """A small file, such as a config, with ``\\n`` line ends."""
    return "\n".join(
        composed(line) for _, line in Source(str(path), hint="Save it as UTF-8.").lines()
    )


class Source:
    """A file or standard input, read once, in batches of whole lines."""

    def __init__(self, path: str, encoding: str | None = None, hint: str = "") -> None:
        self.path, self.name = path, "<stdin>" if path == STDIN else path
        self._encoding = encoding
        self._hint = hint or "Name its encoding with --encoding, such as --encoding cp1252."
        rest = self._read()
        first = next(rest, [])
        while not any(map(str.strip, first)) and (more := next(rest, None)) is not None:
            first += more
        self.head = list(islice(filter(str.strip, first), 200))
        self.batches: Iterator[list[str]] = chain([first], rest)

    def lines(self) -> Iterator[tuple[int, str]]:
        return enumerate(chain.from_iterable(self.batches), 1)

    def error(self, line: int, cause: str) -> LDCRFError:
        return LDCRFError(f"{self.name}:{line}: {cause}")

    def _bytes(self) -> Iterator[bytes]:
        try:
            with ExitStack() as stack:
                stream: Any = sys.stdin.buffer
                if self.path != STDIN:
                    stream = stack.enter_context(open(self.path, "rb"))
                read = stream.read1  # returns what a pipe has so far, so answers are not held back
                if hasattr(stream, "peek") and stream.peek(2)[:2] == b"\x1f\x8b":
                    read = stack.enter_context(gzip.open(stream)).read
                while data := read(_READ_SIZE):
                    yield data
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise LDCRFError(f"{self.name}: the gzip data is truncated or damaged") from None
        except OSError as error:
            raise LDCRFError(f"{self.name}: cannot read: {error.strerror}") from None

    def _choose_encoding(self, start: bytes) -> str:
        for mark, name in _MARKS:
            if start.startswith(mark):
                return name
        if self._encoding is not None:
            try:
                b"a".decode(self._encoding, "ignore")
            except (LookupError, ValueError):
                raise LDCRFError(f"unknown encoding {self._encoding!r}") from None
            return self._encoding
        even, odd = start[0:4000:2].count(0), start[1:4000:2].count(0)
        if max(even, odd) > len(start[:4000]) / 16 and min(even, odd) <= max(even, odd) / 8:
            return "utf-16-be" if even > odd else "utf-16-le"
        return "utf-8"

    def _read(self) -> Iterator[list[str]]:
        pieces = self._bytes()
        start = next(pieces, b"")
        encoding = self._choose_encoding(start)
        decoder = codecs.getincrementaldecoder(encoding)()
        pending, done = "", 0
        for data in chain([start], pieces, [b""]):
            state = decoder.getstate()
            try:
                text = pending + decoder.decode(data, not data)
            except UnicodeError:
                decoder.setstate(state)
                decoder.errors = "replace"
                before = (pending + decoder.decode(data, not data)).partition("\ufffd")[0]
                line = done + _LINE_END.sub("\n", before).count("\n") + 1
                raise self.error(line, f"this is not {encoding} text. {self._hint}") from None
            whole = text.rstrip("\r") if data else text.rstrip("\x1a")  # LF may follow a last CR
            held = text[len(whole) :] if data else ""
            if "\r" in whole:
                whole = _LINE_END.sub("\n", whole)
            if "\0" in whole:
                line = done + whole.partition("\0")[0].count("\n") + 1
                raise self.error(line, "found a NUL byte, so this is not a text file")
            lines = whole.split("\n")
            if len(whole) > MAX_LINE_LENGTH and len(lines[0]) > MAX_LINE_LENGTH:
                raise self.error(
                    done + 1, f"a line may have at most {MAX_LINE_LENGTH:,} characters"
                )
            pending = lines.pop() + held if data or not lines[-1] else ""
            done += len(lines)
            if lines:
                yield lines
