"""Feature templates, and our own way to write them: ``word[-1]|lower pos[0]``."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from torch_ldcrf.errors import LDCRFError, suggest

# Where a reference looks: at a shift, at a fixed position, or at every distant token.
RELATIVE, ABSOLUTE, BEFORE, AFTER, AROUND = range(5)
MAX_SHIFT = 100
NEAR = 2  # tokens this close are not distant
REACH = 50  # nor is anything looked for further away than this
NUMERIC = ("number", "z")

_DISTANT = {"<": BEFORE, ">": AFTER, "<>": AROUND}
_SHIFTS = re.compile(r"\s*([-+]?\d{1,9})\s*(?:\.\.\s*([-+]?\d{1,9})\s*)?")
_PLAIN_STEPS = ("lower", "digits", "shape", "outline", *NUMERIC)
_STEPS = (*_PLAIN_STEPS, "prefix", "suffix", "steps", "match", "test", "list")


class View(NamedTuple):
    """A column after some transforms, each a name and an argument."""

    column: int
    steps: tuple[tuple[str, str], ...] = ()

    @property
    def is_numeric(self) -> bool:
        return bool(self.steps) and self.steps[-1][0] in NUMERIC

    @property
    def has_steps(self) -> bool:
        return bool(self.steps) and self.steps[-1][0] == "steps"

    @property
    def is_spelled(self) -> bool:
        """Whether it may give some of a value's characters, and not only a number or a class."""
        return not any(name in (*NUMERIC, "steps", "test", "list") for name, _ in self.steps)


class Reference(NamedTuple):
    view: View
    mode: int
    shift: int


# A feature's name is its template's parts joined. A numeric reference gives its value instead.
Template = tuple[str | Reference, ...]


def columns_read(templates: Sequence[Template]) -> int:
    """One more than the last column that they read."""
    references = (p for template in templates for p in template if isinstance(p, Reference))
    return 1 + max((reference.view.column for reference in references), default=0)


def template_from_json(parts: list[Any]) -> Template:
    def reference(view: Any, mode: int, shift: int) -> Reference:
        return Reference(View(view[0], tuple(map(tuple, view[1]))), mode, shift)

    return tuple(part if isinstance(part, str) else reference(*part) for part in parts)


@dataclass(frozen=True)
class Names:
    """What a template may mention."""

    columns: Sequence[str]
    patterns: Mapping[str, str]
    word_lists: Sequence[str]

    @cached_property
    def places(self) -> dict[str, list[int]]:
        """The columns that each name stands for."""
        found: dict[str, list[int]] = {}
        for index, name in enumerate(self.columns):
            found.setdefault(name, []).append(index)
        return found | {"*": list(range(len(self.columns)))}

    @cached_property
    def syntax(self) -> re.Pattern[str]:
        """Of one term. Names that have brackets of their own are tried first."""
        odd = sorted((n for n in self.columns if re.search(r"[\[\]]", n)), key=len, reverse=True)
        known = "".join(f"{re.escape(name)}|" for name in odd)
        return re.compile(rf"\s*({known}[^\[\]]+)\[([^\[\]]*)\]((?:\|[^\s|]+)*)")


def _step(text: str, names: Names) -> tuple[str, str]:
    name, _, argument = text.partition(":")
    if name not in _STEPS:
        raise LDCRFError(f"unknown transform {name!r}. {suggest(name, _STEPS)}")
    if name in _PLAIN_STEPS and argument:
        raise LDCRFError(f"{name} takes no argument")
    if name in ("prefix", "suffix") and not re.fullmatch("[1-9][0-9]?", argument):
        raise LDCRFError(f"{name} needs a length, as in {name}:3")
    if name == "steps" and not re.fullmatch("[2-9]|[1-9][0-9]{1,2}", argument):
        raise LDCRFError("steps needs their number, from 2 to 999, as in steps:16")
    if name == "list" and argument not in names.word_lists:
        raise LDCRFError(f"no {argument!r} in [word_lists]. {suggest(argument, names.word_lists)}")
    if name not in ("match", "test"):
        return name, argument
    if argument not in names.patterns:
        raise LDCRFError(f"no {argument!r} in [patterns]. {suggest(argument, names.patterns)}")
    return name, names.patterns[argument]


def _shifts(text: str) -> list[tuple[int, int, str]]:
    if text in _DISTANT:
        return [(_DISTANT[text], 0, text)]
    found = _SHIFTS.fullmatch(text)
    first, last = (int(found[1]), int(found[2] or found[1])) if found else (1, 0)
    if not -MAX_SHIFT <= first <= last <= MAX_SHIFT:
        raise LDCRFError(
            f"expected [-1], [-2..2], [<], [>] or [<>], within ±{MAX_SHIFT}; got [{text}]"
        )
    return [(RELATIVE, shift, str(shift)) for shift in range(first, last + 1)]


def _term(name: str, position: str, chain: str, names: Names) -> list[tuple[str, Reference]]:
    if name not in names.places:
        raise LDCRFError(f"the data has no column {name!r}. {suggest(name, names.columns)}")
    steps = tuple(_step(step, names) for step in chain.split("|")[1:])
    if any(step in (*NUMERIC, "steps", "list") for step, _ in steps[:-1]):
        raise LDCRFError("steps, number, z and list must come last")
    return [
        (f"{names.columns[index]}[{shown}]{chain}", Reference(View(index, steps), mode, shift))
        for index in names.places[name]
        for mode, shift, shown in _shifts(position)
    ]


def _template(terms: Sequence[tuple[str, Reference]]) -> Template:
    distant = [reference for _, reference in terms if reference.mode >= BEFORE]
    if len(distant) > 1 or any(reference.view.is_numeric for reference in distant):
        raise LDCRFError("a template may have one distant term, which cannot be a number")
    parts: list[str | Reference] = [" ".join(text for text, _ in terms)]
    joint = "="
    for _, reference in terms:
        parts += [reference] if reference.view.is_numeric else [joint, reference]
        joint = joint if reference.view.is_numeric else " "
    return tuple(parts)


def parse_template(text: str, names: Names) -> list[Template]:
    """Ranges and ``*`` stand for several templates. Two ranges in one text advance together."""
    if text.strip() == "bias":
        return [("bias",)]
    syntax = names.syntax
    try:
        if not text.strip() or syntax.sub("", text).strip():
            raise LDCRFError("expected terms such as word[0] or word[-1]|lower, or bias")
        terms = [_term(name.strip(), *rest, names) for name, *rest in syntax.findall(text)]  # type: ignore[call-arg]
        count = max(map(len, terms))
        if any(len(term) not in (1, count) for term in terms):
            raise LDCRFError("its ranges differ in length")
        return [_template([term[i % len(term)] for term in terms]) for i in range(count)]
    except LDCRFError as error:
        raise LDCRFError(f"template {text!r}: {error}") from None
