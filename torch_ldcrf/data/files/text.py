"""Bytes to lines, whatever the compression, Unicode encoding and line ends."""

from __future__ import annotations

import codecs
import logging
import re
import unicodedata
from collections.abc import Iterator
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

from torch_ldcrf.data.files.unpacking import STDIN, unpacked
from torch_ldcrf.errors import LDCRFError

MAX_LINE_LENGTH = 10_000_000  # characters; a file without line breaks must not fill the memory
_READ_SIZE = 1 << 20
_LINE_END = re.compile(r"\r{1,3}\n|\r")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_SNIFFED_BYTES = 4000  # enough to tell the encoding
_LEAST_ZEROS = 1 / 16  # of the bytes. Spaces and line ends give so many even in other scripts.
_MOST_STRAY_ZEROS = 1 / 8  # on the other side, from characters such as U+4E00
_HEAD_LINES = 200  # that formats are recognised by
log = logging.getLogger(__name__)


def composed(text: str) -> str:
    """Accents in one spelling (NFC), without the byte-order mark that joined files leave."""
    return text if text.isascii() else unicodedata.normalize("NFC", text.lstrip("\ufeff") or text)


def read_text(path: str | Path) -> str:
    """A small file, such as a config, with ``\\n`` line ends."""
    return "\n".join(
        composed(line) for _, line in Source(str(path), hint="Save it as UTF-8.").lines()
    )


class Source:
    """A file or standard input, read once: in batches of whole lines, or as one text."""

    def __init__(
        self,
        path: str,
        encoding: str | None = None,
        hint: str = "",
        fallback: str | None = None,
        max_unpacked_mb: int | None = None,
        said: set[str] | None = None,
    ) -> None:
        """``fallback`` is the encoding to try if the text is not UTF-8."""
        self.path = path
        self.name = "<stdin>" if path == STDIN else path
        self._encoding = encoding
        self._fallback = fallback
        self.max_unpacked_mb = max_unpacked_mb
        self._hint = hint or "Name its encoding with --encoding, such as --encoding cp1252."
        self._said = set() if said is None else said

    def beside(self, path: str | Path) -> Source:
        """Another file that belongs to this one, and is read in the same way."""
        own = self._encoding, self._hint, self._fallback, self.max_unpacked_mb, self._said
        return Source(str(path), *own)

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
        return self.start.startswith(tuple(mark for mark, _ in _MARKS))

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

    def text(self) -> str:
        """All of it, with its own line ends."""
        return "".join([self._texts[0], *self._texts[1]])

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
        # In UTF-16, each Latin letter has a zero byte, and always on the same side.
        sample = start[:_SNIFFED_BYTES]
        even = sample[0::2].count(0)
        odd = sample[1::2].count(0)
        has_zeros = max(even, odd) > _LEAST_ZEROS * len(sample)
        if has_zeros and min(even, odd) <= _MOST_STRAY_ZEROS * max(even, odd):
            return "utf-16-be" if even > odd else "utf-16-le"
        return "utf-8"

    def _decoded(self) -> Iterator[str]:
        encoding = self._choose_encoding(self.start)
        decoder = codecs.getincrementaldecoder(encoding)()
        may_fall_back = encoding == "utf-8" and self._encoding is None
        done = 0
        for data in chain([self.start], self._bytes[1], [b""]):
            while True:
                state = decoder.getstate()
                try:
                    text = decoder.decode(data, not data)
                    break
                except UnicodeError:
                    decoder.setstate(state)
                if not (may_fall_back and self._fallback):
                    decoder.errors = "replace"
                    before = decoder.decode(data, not data).partition("\ufffd")[0]
                    line = done + _LINE_END.sub("\n", before).count("\n") + 1
                    raise self.error(line, f"this is not {encoding} text. {self._hint}")
                self._encoding = self._fallback
                data = state[0] + data
                may_fall_back = False
                encoding = self._choose_encoding(b"")
                decoder = codecs.getincrementaldecoder(encoding)()
                self.say(f"not UTF-8, so read as {encoding}, like the training data", logging.INFO)
            may_fall_back &= text.isascii()
            done += text.count("\n") or text.count("\r")
            yield text

    def _split(self) -> Iterator[list[str]]:
        pending = ""
        done = 0
        for data in chain(filter(None, chain(self._texts[:1], self._texts[1])), [""]):
            text = pending + data
            whole = text.removesuffix("\r") if data else text.rstrip("\x1a")  # LF may follow a CR
            whole = whole.removesuffix("\r") if data else whole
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
