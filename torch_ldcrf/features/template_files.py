"""The template files of CRF++ and Wapiti."""

import re
from typing import NamedTuple

from torch_ldcrf.data.text import read_text
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.templates import ABSOLUTE, MAX_SHIFT, RELATIVE, Reference, Template, View

_MACRO = re.compile(
    r'%([xtm])\[\s*(@?)\s*([-+]?\s*\d{1,9})\s*,\s*(\d{1,9})\s*(?:,\s*"((?:\\.|[^"\\])*)"\s*)?\]',
    re.I,
)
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


def _parse_line(line: str, columns: int) -> Template:
    parts: list[str | Reference] = []
    while line:
        macro = _MACRO.search(line)
        literal, comment, _ = (line[: macro.start()] if macro else line).partition("#")
        if re.search(r"%[a-z]?\[", literal, re.I):
            raise LDCRFError(f"cannot read the macro in {literal!r}; expected %x[row,col]")
        if comment or macro is None:
            parts.append(literal.rstrip())
            break
        parts += [literal, _reference(macro, columns)]
        line = line[macro.end() :]
    return tuple(part for part in parts if part)


def read_template_file(path: str, columns: int) -> TemplateFile:
    singles, pairs, transitions = [], [], False
    for number, line in enumerate(read_text(path).split("\n"), 1):
        try:
            template, kind = _parse_line(line.strip(), columns), line.strip()[:1].lower()
            if template and kind not in "ub*":
                raise LDCRFError("a template starts with U, B or *")
        except LDCRFError as error:
            raise LDCRFError(f"{path}:{number}: {error}") from None
        if template and kind in "u*":
            singles.append(template)
        if template and kind in "b*":
            constant = len(template) == 1
            transitions |= constant
            pairs += [] if constant else [template]
    if not (singles or pairs or transitions):
        raise LDCRFError(f"{path}: the file has no templates")
    return TemplateFile(singles, pairs, transitions)
