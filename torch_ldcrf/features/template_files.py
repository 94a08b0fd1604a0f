"""The template files of CRF++ and Wapiti."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from torch_ldcrf.data.files.text import read_text
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.templates import ABSOLUTE, MAX_SHIFT, RELATIVE, Reference, Template, View

_MACRO = re.compile(
    r'%([xtm])\[\s*(@?)\s*([-+]?\s*\d{1,9})\s*,\s*(\d{1,9})\s*(?:,\s*"((?:\\.|[^"\\])*)"\s*)?\]',
    re.I,
)
_COMMENT = re.compile(r"\s#")
_CLASSES = {
    "d": "0-9",
    "a": "A-Za-z",
    "w": "A-Za-z0-9",
    "l": "a-z",
    "u": "A-Z",
    "p": r"!-/:-@\[-`{-~",
    "s": r" \t-\r",
}


class TemplateFile(NamedTuple):
    singles: list[Template]  # these score a label
    pairs: list[Template]  # these score a pair of labels; a template may be in both lists
    transitions: bool

    def outline(self) -> list[object]:
        """What stays the same in the tools' models: not transforms, case or comments."""
        found: list[object] = []
        for template in self.singles + self.pairs:
            for part in template:
                if isinstance(part, Reference):
                    found.append((part.view.column, part.mode, part.shift))
                    continue
                found += part.partition("#")[0].lower().split()
                if "#" in part:
                    break
        return found


def _python_regex(wapiti: str) -> str:
    """Wapiti's matcher has few operators, and its ``*`` takes as little as it can."""
    out: list[str] = []
    pieces = re.findall(r"\\.|.", wapiti)
    for index, piece in enumerate(pieces):
        if piece[1:].lower() in _CLASSES:
            out.append(f"[{'^' if piece[1].isupper() else ''}{_CLASSES[piece[1].lower()]}]")
        elif piece in "*?":
            if not out or out[-1] in ("^", "*?", "?"):
                raise LDCRFError(f'in "{wapiti}", {piece} has nothing to repeat')
            out.append("*?" if piece == "*" else "?")
        elif piece == "." or (piece, index) in (("^", 0), ("$", len(pieces) - 1)):
            out.append(piece)
        else:
            out.append(re.escape(piece[-1]))
    return "".join(out)


def _reference(macro: re.Match[str], columns: int) -> Reference:
    letter, absolute, row, column, pattern = macro.groups()
    shift = int(row.replace(" ", ""))
    if int(column) >= columns:
        have = f"only columns 0 to {columns - 1}" if columns > 1 else "only column 0"
        raise LDCRFError(
            f"{macro[0]} names column {column}, but the data has {have} besides the label"
        )
    if abs(shift) > MAX_SHIFT or (pattern is None) != (letter in "xX"):
        raise LDCRFError(
            f'expected %x[row,col] or %t or %m[row,col,"regex"] within ±{MAX_SHIFT} rows'
        )
    steps = []
    if pattern is not None:
        steps.append(("test" if letter in "tT" else "wapiti_match", _python_regex(pattern)))
    if letter.isupper():
        steps.append(("lower", ""))
    return Reference(View(int(column), tuple(steps)), ABSOLUTE if absolute else RELATIVE, shift)


def parse_line(line: str, columns: int, comments: bool = True) -> Template:
    """With ``comments``, a ``#`` begins one at the start of the line or after a blank."""
    parts: list[str | Reference] = []
    if comments and line.startswith("#"):
        return ()
    while line:
        macro = _MACRO.search(line)
        literal = line[: macro.start()] if macro else line
        if comment := comments and _COMMENT.search(literal):
            literal = literal[: comment.start()]
        if re.search(r"%[a-z]?\[", literal, re.I):
            raise LDCRFError(f"cannot read the macro in {literal!r}; expected %x[row,col]")
        if comment or macro is None:
            parts.append(literal.rstrip() if comments else literal)
            break
        parts += [literal, _reference(macro, columns)]
        line = line[macro.end() :]
    return tuple(part for part in parts if part)


def by_kind(templates: Iterable[Template]) -> TemplateFile:
    """Sorted by their first letters."""
    singles = []
    pairs = []
    transitions = False
    for template in templates:
        if (kind := kind_of(template)) in "u*":
            singles.append(template)
        if kind in "b*":
            constant = len(template) == 1
            transitions |= constant
            pairs += [] if constant else [template]
    return TemplateFile(singles, pairs, transitions)


def kind_of(template: Template) -> str:
    if not (isinstance(first := template[0], str) and first[0] in "UuBb*"):
        raise LDCRFError("a template starts with U, B or *")
    return first[0].lower()


def read_template_file(path: str, columns: int) -> TemplateFile:
    templates = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        try:
            if (template := parse_line(line.strip(), columns)) and kind_of(template):
                templates.append(template)
        except LDCRFError as error:
            raise LDCRFError(f"{path}:{number}: {error}") from None
    if not templates:
        raise LDCRFError(f"{path}: the file has no templates")
    return by_kind(templates)
