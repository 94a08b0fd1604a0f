"""Which of a file's fields are the inputs, the label and the weight."""

import logging
from dataclasses import dataclass
from typing import NamedTuple

from torch_ldcrf.data.files.formats.excerpt import (
    LABEL_NAMES,
    PREDICTED,
    WORD_NAMES,
    Excerpt,
    Layout,
    usual_names,
)
from torch_ldcrf.data.files.idle_columns import SECOND_LABEL, idle_columns, is_nested
from torch_ldcrf.data.files.text import Source
from torch_ldcrf.errors import LDCRFError, suggest

SKIPPED = "-"  # in ``data.columns``


class Fields(NamedTuple):
    inputs: list[int]
    names: list[str]  # of the inputs
    label: int | None = None
    weight: int | None = None
    is_partial: bool = False  # some columns were left out


def field_index(source: Source, excerpt: Excerpt, wanted: int | str, role: str) -> int:
    names = excerpt.names or []
    width = len(excerpt.fields)
    if isinstance(wanted, int) and -width <= wanted < width:
        return wanted % width
    lowered = [name.lower() for name in names]
    if str(wanted).lower() in lowered:
        return names.index(wanted) if wanted in names else lowered.index(str(wanted).lower())
    known = suggest(str(wanted), names) if names else f"Its columns are 0 to {width - 1}."
    raise source.error(excerpt.lines[0], f"there is no column {wanted!r} for the {role}. {known}")


def outer_label(excerpt: Excerpt, last: int) -> int:
    """The last column of labels, unless it holds only the entities nested in the one before."""
    if last < 2:
        return last
    is_numbered = idle_columns(excerpt, range(last - 1), None).get(0) == "an index"
    return last - is_nested(excerpt.fields[last - 1], excerpt.fields[last], is_numbered)


@dataclass(frozen=True)
class FieldChoice:
    """Made once for a file, on its first excerpt. ``layout`` has the model's keys filled in."""

    source: Source
    excerpt: Excerpt
    layout: Layout
    model: Layout | None

    def fields(self) -> Fields:
        if self.excerpt.names is not None:
            found = self._named(self.excerpt.names)
        else:
            found = self._unnamed() if self.model is None else self._unnamed_for(self.model)
        if self.layout.is_labelled and found.label in found.inputs:
            raise self._error("the label column cannot also be an input")
        return found

    def _error(self, cause: str) -> LDCRFError:
        return self.source.error(self.excerpt.lines[0], cause)

    def _index(self, wanted: int | str, role: str) -> int:
        return field_index(self.source, self.excerpt, wanted, role)

    def _without_idle(self, inputs: list[int], label: int | None) -> list[int]:
        idle = idle_columns(self.excerpt, inputs, label)
        names = self.excerpt.names
        if idle:
            listed = ", ".join(f"{repr(names[i]) if names else i} ({k})" for i, k in idle.items())
            self.source.say(
                f"left out column{'s' * (len(idle) > 1)} {listed}. data.columns picks the inputs.",
                logging.WARNING if SECOND_LABEL in idle.values() else logging.INFO,
            )
        return [i for i in inputs if i not in idle]

    def _all_unnamed(self, label_column: int | str | None) -> Fields:
        width = len(self.excerpt.fields)
        weighted = self.layout.weight_column
        if width <= 1 + (weighted is not None):
            cause = "expected a token and its label, split by spaces or tabs, but found one column"
            raise self._error(f"{cause}. For another format, pass --input-format.")
        label = self._index(-1 if label_column is None else label_column, "label")
        weight = None if weighted is None else self._index(weighted, "weight")
        return Fields([i for i in range(width) if i not in (label, weight)], [], label, weight)

    def _recognised(self, label_column: int | str | None) -> Fields:
        if label_column is None and self.layout.weight_column is None:
            label_column = outer_label(self.excerpt, len(self.excerpt.fields) - 1)
        every = self._all_unnamed(label_column)
        inputs = self._without_idle(every.inputs, every.label)
        return every._replace(inputs=inputs, is_partial=inputs != every.inputs)

    def _unnamed(self) -> Fields:
        names = self.layout.columns
        found = self._all_unnamed(self.layout.label_column)
        if (
            self.layout.leaves_out
            if names is None
            else len(names) < len(found.inputs) and SKIPPED not in names
        ):
            found = self._recognised(self.layout.label_column)
        if names is None:
            return found._replace(names=usual_names(len(found.inputs)))
        if len(names) > len(found.inputs):
            raise self._misfit()
        if rest := found.inputs[len(names) :]:
            self.source.say(
                f"data.columns leaves out {', '.join(f'column {i}' for i in rest)}", logging.INFO
            )
        kept = {i: name for i, name in zip(found.inputs, names, strict=False) if name != SKIPPED}
        is_partial = found.is_partial or len(kept) < len(found.inputs)
        return Fields(list(kept), list(kept.values()), found.label, found.weight, is_partial)

    def _unnamed_for(self, model: Layout) -> Fields:
        """The file may be laid out as the training file was, or have the model's inputs alone."""
        layout = self.layout
        names = list(model.columns or ())
        width = len(self.excerpt.fields)
        label_column = layout.label_column
        places = list(layout.places or ())
        if model.takes_first and width > len(names):
            found = self._all_unnamed(label_column)
            return found._replace(inputs=found.inputs[: len(names)], names=names)
        if places and width == layout.width:
            return self._all_unnamed(label_column)._replace(inputs=places, names=names)
        if not layout.is_labelled:
            if width == len(names):
                return Fields(list(range(width)), names)
            idle = (
                idle_columns(self.excerpt, range(width), None)
                if places or width > len(names) + 1
                else {}
            )
            if width - len(idle) == len(names):
                return Fields([i for i in range(width) if i not in idle], names)
            if places and width + 1 == layout.width and width > len(names) + 1:
                label = label_column % (width + 1) if isinstance(label_column, int) else width
                return Fields([place - (place > label) for place in places], names)
        label_column = None if places and label_column == model.label_column else label_column
        if layout.splitter and len(names) > 1 and 1 + layout.is_labelled <= width <= 2:
            return Fields([0], names[:1], 1 if width == 2 else None)
        if width > len(names) + (layout.weight_column is not None):
            found = self._all_unnamed(label_column)
            found = found if len(found.inputs) == len(names) else self._recognised(label_column)
            if len(found.inputs) == len(names):
                return found._replace(names=names)
        raise self._misfit()

    def _misfit(self) -> LDCRFError:
        names = self.layout.columns or ()
        is_labelled = self.layout.is_labelled
        expected = len(names) + 1 + (self.layout.weight_column is not None)
        alone = "" if is_labelled else f" or {len(names)} without labels"
        hint = " For plain text, pass --input-format text." * (len(names) == 1 and not is_labelled)
        cause = f"expected {expected} columns ({', '.join(names)} and the label){alone}"
        return self._error(f"{cause}, found {len(self.excerpt.fields)}.{hint}")

    def _named_label(self, names: list[str]) -> int | None:
        wanted = self.layout.label_column
        usual = self.excerpt.label
        label = None if usual is None else usual % len(names)
        is_inherited = self.model is not None and wanted == self.model.label_column
        is_plain = label is not None and names[label].lower() in LABEL_NAMES
        # Another file may have another usual name for the column that the model knew.
        is_needed = self.layout.is_labelled and not (is_inherited and is_plain)
        if wanted is not None and self.excerpt.locate is None and (wanted in names or is_needed):
            label = self._index(wanted, "label")
        if self.layout.is_labelled and label is None:
            raise self._error("found no labels. Name their column with --label-column.")
        if self.layout.is_labelled and self.excerpt.fields[label or 0].values == ["_"]:
            others = (n for i, n in enumerate(names) if len(self.excerpt.fields[i].values) > 1)
            raise self._error(
                f"the label column {names[label or 0]!r} is empty: it holds only _. "
                f"Name another with --label-column, such as {[*others, 'xpos'][-2:][0]}."
            )
        return label

    def _named(self, names: list[str]) -> Fields:
        layout = self.layout
        label = self._named_label(names)
        weight = None
        if layout.weight_column is not None and layout.weight_column in names:
            weight = self._index(layout.weight_column, "weight")
        offered = self.excerpt.inputs or []
        every = [i for i in offered if i not in (label, weight) and names[i] != PREDICTED]
        inputs = every
        wanted = layout.columns
        if wanted is None:
            inputs = self._without_idle(every, label) if layout.leaves_out else every
        elif not (layout.splitter and len(every) == 1 < len(wanted) and not {*wanted} <= {*names}):
            inputs = self._matched(names, list(wanted), every, label)
        label = None if label in inputs and not layout.is_labelled else label
        return Fields(
            inputs, [names[i] for i in inputs], label, weight, wanted is None and inputs != every
        )

    def _matched(
        self, names: list[str], wanted: list[str], inputs: list[int], label: int | None
    ) -> list[int]:
        """By name or, for a model of another kind of file, by place."""
        is_words = len(wanted) == 1 and wanted[0].lower() in WORD_NAMES
        by_place = (
            is_words if self.model is None else is_words or self.model.format != self.layout.format
        )
        if by_place and not set(wanted) <= set(names):
            if not self.layout.is_labelled and len(inputs) < len(wanted):
                inputs = self.excerpt.inputs or []
            inputs = self._without_idle(inputs, label) if len(inputs) > len(wanted) else inputs
            if len(inputs) == len(wanted):
                return inputs
            if self.excerpt.locate is not None:
                raise self._error(
                    f"this is text, but the model needs the columns {', '.join(wanted)}"
                )
        return [self._index(name, "input") for name in wanted]
