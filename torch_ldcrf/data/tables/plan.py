"""Which column of a table is the label, and where its sentences or recordings begin."""

import logging
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from torch_ldcrf.data.files.formats.cells import RECORDING, SENTENCE
from torch_ldcrf.data.files.formats.excerpt import (
    BLOCK_TOKENS,
    LABEL_NAMES,
    MAX_SEQUENCE_LENGTH,
    PREDICTED,
    WORD_NAMES,
    Excerpt,
    find_name,
    refuse_long,
)
from torch_ldcrf.data.files.text import Source
from torch_ldcrf.data.groups import Groups, usual_group_names
from torch_ldcrf.data.layout import Layout, Role
from torch_ldcrf.data.readings import plain_number
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.data.tables import behaviour
from torch_ldcrf.data.tables.frame_labels import plain_labels
from torch_ldcrf.data.tables.idle_columns import CLOCK_NAME, ID_NAME
from torch_ldcrf.data.tables.roles import are_words
from torch_ldcrf.data.tables.table import BOUNDARY, EMPTY_ROW, Table
from torch_ldcrf.errors import suggest
from torch_ldcrf.ragged import Array

Answer = Callable[[Table, list[str], int | None], str]  # as in ``Excerpt``, for a table's rows

# Roles are decided on so many, as a sorted file starts with one label.
_DECIDING_CELLS = 20_000_000
_TIME_OF_DAY = re.compile(r".*\d[:/.-]\d\d?[:/.-]\d|.*\d:\d\d")
_FEWEST_NAMED = 3  # recordings. Two words that each have one run are more often a property.
_FEWEST_GROUPS = 4  # A column of fewer values is more often a condition than a person.
_SHORTEST_RUN = 5  # rows on average, of a recording's name and of a behaviour


def label_index(names: Sequence[str], layout: Layout) -> int | None:
    """The column that the user names, one with a usual name, or else the last that is free."""
    wanted = layout.label_column
    if isinstance(wanted, int) and -len(names) <= wanted < len(names) and not layout.labels:
        return wanted % len(names)
    usual = find_name(names, [str(wanted).lower()] if wanted else [])
    usual = find_name(names, LABEL_NAMES) if usual is None else usual
    if usual is not None or layout.labels:
        return usual
    word = find_name(names, WORD_NAMES)
    taken = {"", PREDICTED, layout.sentence_column, layout.weight_column, *(layout.roles or ())}
    free = (i for i, name in enumerate(names) if name not in taken and i != word)
    dividing = (SENTENCE,) if layout.is_labelled else (SENTENCE, RECORDING)
    return max((i for i in free if not any(d.fullmatch(names[i]) for d in dividing)), default=None)


class Plan(NamedTuple):
    """Made once for a table, on its first rows."""

    label: int | None
    inputs: list[int]  # those on offer. ``FieldChoice`` picks among them.
    dividers: list[int]
    ends_at_empty_rows: bool
    roles: dict[str, Role]  # of the dividers
    are_frames: bool = False
    group: int | None = None
    guessed_in: str | None = None  # the file, if only its place makes the column one of groups

    def offsets(self, table: Table) -> Array:
        opens = table.before >= (EMPTY_ROW if self.ends_at_empty_rows else BOUNDARY)
        opens[:1] = True
        for index in self.dividers:
            column = table.fields[index]
            is_spelled = column.numbers is None
            opens[behaviour.run_starts(column.map(_key) if is_spelled else column)] = True
        return np.append(np.flatnonzero(opens), len(table))

    def excerpt(self, table: Table, offsets: Array, answer: Answer) -> Excerpt:
        fields = list(table.fields)
        for index, name in enumerate(table.names or ()):
            if index == self.label or name == PREDICTED:
                fields[index] = plain_labels(fields[index])
        write = partial(answer, table)
        if table.names is None:
            return Excerpt([fields[i] for i in self.inputs], offsets, table.lines, write)
        named = table.names, self.inputs, self.label
        found = Excerpt(fields, offsets, table.lines, write, *named)
        groups = self._groups(table, offsets[:-1])
        return replace(found, roles=self.roles, are_frames=self.are_frames, groups=groups)

    def _groups(self, table: Table, firsts: Array) -> Groups | None:
        """A name may stand only on the first row of its group."""
        if self.group is None or table.names is None:
            return None
        column = table.fields[self.group]
        starts = behaviour.run_starts(column)
        spelled = column.take(starts).spelled(plain_number).strings()
        names = ["", *(f"{self.guessed_in or ''}{_key(name)}" for name in spelled)]
        by = table.names[self.group] or "the index"
        groups = Groups.named(by, names).take(starts.searchsorted(firsts, "right"))
        return groups._replace(is_guess=self.guessed_in is not None)


def _key(name: str) -> str:
    """One name may be typed as 1, 1.0 and 1., or as Ada and ADA. Only an empty cell is a gap."""
    plain = unicodedata.normalize("NFKC", name).casefold().removesuffix(".0").removesuffix(".")
    return name and f"#{plain}"


@dataclass(frozen=True)
class _Planner:
    source: Source
    table: Table
    layout: Layout
    names: list[str]
    label: int | None

    def plan(self) -> Plan:
        names, levels = self.names, self.table.index_levels
        free = [i for i, name in enumerate(names) if name and i != self.label]
        dividers = [*self._in_index(), *self._sentence_column(free)]
        free = [i for i in free if i not in dividers and names[i] != PREDICTED]
        has_numbers = self._is_mostly_numbers([i for i in free if i >= levels])
        are_frames = has_numbers and not any(map(self._holds_words, free))
        if self.layout.roles is not None:
            are_frames = self.layout.is_of_recordings
        if self.layout.sentence_column not in names and (has_numbers or are_frames):
            dividers += self._recording_columns(free, dividers, are_frames)
        if are_frames:
            self._check_label(free)
        if are_frames and not dividers:
            self._say_that_it_goes_on()
        ends_at_empty_rows = not (dividers or are_frames)
        plan = self._with_group(Plan(self.label, [], dividers, ends_at_empty_rows, {}, are_frames))
        dividers = plan.dividers
        usable = [i for i, name in enumerate(names) if name and i not in dividers and i >= levels]
        word = find_name(names, WORD_NAMES)
        roles = {names[i]: Role.DIVIDER for i in dividers if names[i]}
        if plan.group in dividers and len(dividers) > 1 and names[plan.group]:
            roles[names[plan.group]] = Role.GROUP
        return plan._replace(inputs=sorted(usable, key=lambda i: i != word), roles=roles)

    def _error(self, cause: str) -> Exception:
        return self.source.error(self.table.lines[0], cause)

    def _with_group(self, plan: Plan) -> Plan:
        """The column that the user names, one with a usual name, or else the widest."""
        names, fields = self.names, self.table.fields
        if (wanted := self.layout.group_column) in names:
            group = names.index(wanted)
            self._divides(group, is_certain=True)
            return plan._replace(group=group, dividers=list(dict.fromkeys([*plan.dividers, group])))
        for index in map(names.index, usual_group_names(names)):
            changes = behaviour.run_starts(fields[index])
            is_by_sequence = len(changes) and np.isin(changes, plan.offsets(self.table)).all()
            if index != self.label and (index in plan.dividers or is_by_sequence):
                return plan._replace(group=index)
        wide = plan.dividers if len(plan.dividers) > 1 else []
        if plan.are_frames and plan.dividers:
            offsets = plan.offsets(self.table)
            wide = wide + [i for i in range(len(names)) if self._names_several(i, offsets)]
        if not wide:
            return plan
        widest = min(wide, key=lambda index: len(behaviour.run_starts(fields[index])))
        return plan._replace(group=widest, guessed_in=self.source.name)

    def _names_several(self, index: int, offsets: Array) -> bool:
        """Whether each of its values stands for some recordings in a row, as a person's does."""
        column = self.table.fields[index]
        if len(behaviour.run_starts(column.take(np.arange(offsets[1])))) > 1:  # This is quick.
            return False
        starts = behaviour.run_starts(column)
        is_wide = (
            _FEWEST_GROUPS <= len(starts) < len(offsets) - 1 and np.isin(starts, offsets).all()
        )
        is_label = index == self.label or self._follows_label(column)
        return bool(is_wide) and not is_label and behaviour.never_returns(column)

    def _in_index(self) -> list[int]:
        """The outer levels of a data frame's index."""
        outer = range(self.table.index_levels - 1)
        levels = [i for i in outer if not CLOCK_NAME.fullmatch(self.names[i])]
        return [i for i in levels if self._divides(i, is_certain=True)]

    def _sentence_column(self, free: list[int]) -> list[int]:
        """The one that the user names, or else the first with a usual name; or none."""
        wanted = self.layout.sentence_column
        if wanted in self.names:
            index = self.names.index(wanted)
            return [index] if self._divides(index, is_certain=True) else []
        if wanted is not None and "sentence_column" not in self.layout.inherited:
            raise self._error(f"there is no column {wanted!r}. {suggest(wanted, self.names)}")
        return [i for i in free if SENTENCE.fullmatch(self.names[i])][:1]

    def _is_mostly_numbers(self, columns: list[int]) -> bool:
        if find_name(self.names, WORD_NAMES) is not None:
            return False
        fields = [self.table.fields[i] for i in columns if not RECORDING.fullmatch(self.names[i])]
        strings = [field for field in fields if behaviour.distinct_numbers(field) is None]
        others = sum(not behaviour.has_digits(field) for field in strings)
        return len(fields) - len(strings) >= max(others, 1)

    def _holds_words(self, index: int) -> bool:
        column = self.table.fields[index]
        is_spelled = behaviour.distinct_numbers(column) is None
        is_named = RECORDING.fullmatch(self.names[index])
        return is_spelled and not (is_named or behaviour.has_digits(column)) and are_words(column)

    def _recording_columns(self, free: list[int], found: list[int], are_frames: bool) -> list[int]:
        """Those that divided the training data or are named so, or else one that behaves so."""
        layout = self.layout
        if layout.pinned is None:
            return []
        known = layout.roles or {}
        read = {*layout.pinned, *(layout.columns or ()), layout.weight_column}
        free = [i for i in free if self.names[i] not in read]
        stored = [i for i in free if known.get(self.names[i]) in (Role.DIVIDER, Role.GROUP)]
        free = [i for i in free if self.names[i] not in known]
        named = [i for i in free if RECORDING.fullmatch(self.names[i])]
        dividers = [i for i in stored + named if self._divides(i, is_certain=i in stored)]
        if dividers or found or not are_frames:
            return dividers
        return [i for i in free if self._names_recordings(i)][:1]

    def _divides(self, index: int, is_certain: bool) -> bool:
        """Not if it changes on most rows. It is then a reading or a frame's name, or is refused."""
        column = self.table.fields[index]
        if behaviour.is_flag(column) and not (is_certain or behaviour.never_returns(column)):
            return False  # It is a behaviour, such as "run".
        if not behaviour.changes_on_most_rows(column):
            return True
        if behaviour.never_returns(column):
            return is_certain
        if behaviour.holds_readings(column) and not is_certain:
            return False
        name = repr(self.names[index]) if self.names[index] else f"level {index} of the index"
        raise self._error(
            f"{name} changes on most rows, so the recordings seem to take turns. Sort the rows by "
            "it. If it is an input, name the inputs in data.columns."
        )

    def _names_recordings(self, index: int) -> bool:
        """Whether each of its values has one long run of rows, and it is no clock or setting."""
        column, name = self.table.fields[index], self.names[index]
        is_spelled = column.numbers is None and behaviour.distinct_numbers(column) is None
        if CLOCK_NAME.fullmatch(name) or not (is_spelled or ID_NAME.fullmatch(name)):
            return False
        runs = len(behaviour.run_starts(column))
        fewest = 2 if behaviour.has_digits(column) else _FEWEST_NAMED
        if not fewest <= runs <= len(self.table) / _SHORTEST_RUN or self._follows_label(column):
            return False
        return behaviour.never_returns(column) and not _TIME_OF_DAY.match(column.values[0])

    def _follows_label(self, column: Column) -> bool:
        if self.label is None:
            return False
        labels = self.table.fields[self.label]
        is_same = np.array_equal(behaviour.run_starts(column), behaviour.run_starts(labels))
        return is_same and behaviour.never_returns(labels)

    def _is_slow(self, index: int) -> bool:
        return len(behaviour.run_starts(self.table.fields[index])) * _SHORTEST_RUN <= len(
            self.table
        )

    def _could_be_labels(self, index: int) -> bool:
        column, name = self.table.fields[index], self.names[index]
        if (
            behaviour.holds_readings(column)
            or RECORDING.fullmatch(name)
            or CLOCK_NAME.fullmatch(name)
        ):
            return False
        return self._is_slow(index) and len(behaviour.run_starts(column)) > 1

    def _check_label(self, free: list[int]) -> None:
        """The last column is only a guess, which readings and a row of flags speak against."""
        has_usual_name = find_name(self.names, LABEL_NAMES) is not None
        is_named = has_usual_name or self.layout.label_column is not None
        if self.label is None or is_named or not self.layout.is_labelled or self.layout.is_output:
            return
        name = self.names[self.label]
        numbers = behaviour.distinct_numbers(self.table.fields[self.label])
        if numbers is not None and behaviour.is_measurement(numbers):
            raise self._error(
                f"it has no labels: the last column, {name!r}, holds readings. "
                "Name their column with label_column, or pass them as y."
            )
        is_odd = RECORDING.fullmatch(name) or (
            numbers is not None and not self._is_slow(self.label)
        )
        rivals = [i for i in free if self._could_be_labels(i)] if is_odd else []
        if rivals:
            raise self._error(
                f"the labels could be the last column, {name!r}, or {self.names[rivals[-1]]!r}. "
                "Name their column with label_column."
            )
        flags: list[str] = []
        for index in [self.label, *reversed(free)]:
            if not (self._is_slow(index) and behaviour.is_flag(self.table.fields[index])):
                break
            flags.insert(0, repr(self.names[index]))
        if len(flags) > 1:
            raise self._error(
                f"the columns {', '.join(flags[-10:])} hold 0 and 1, as if there were one for each "
                "label. Put the labels' names into one column 'label'. To learn one of these "
                "columns alone, name it with label_column."
            )

    def _say_that_it_goes_on(self) -> None:
        gaps = np.flatnonzero(self.table.before[1:] == EMPTY_ROW)
        if len(gaps):
            self.source.say(
                "the recording goes on after an empty row, as here. To divide the file, add a "
                "column 'recording'.",
                logging.INFO,
                self.table.lines[gaps[0] + 1],
            )


def plan_of(source: Source, table: Table, layout: Layout, label: int | None) -> Plan:
    """For a table with names, and at least one row. ``layout`` has a model's keys filled in."""
    assert table.names is not None
    return _Planner(source, table, layout, table.names, label).plan()


def excerpts_of(
    source: Source,
    tables: Iterable[Table],
    layout: Layout,
    make_plan: Callable[[Table], Plan],
    answer: Answer,
) -> Iterator[Excerpt]:
    """Whole sequences, from the parts of one table as they are read."""
    parts: list[Table] = []
    plan = None
    rows = wanted = 0
    for table in tables:
        is_deciding = plan is None and layout.roles is None
        least = max(BLOCK_TOKENS, _DECIDING_CELLS // len(table.fields) * is_deciding)
        parts.append(table)
        rows += len(table)
        if rows < min(max(wanted, least), MAX_SEQUENCE_LENGTH + 1):
            continue
        whole = Table.joined(parts)
        plan = plan or make_plan(whole)
        offsets = _checked_offsets(source, plan, whole)
        if len(offsets) > 2:  # The last sequence may go on.
            done, whole = whole.split(int(offsets[-2]))
            yield plan.excerpt(done, offsets[:-1], answer)
        parts, rows = [whole], len(whole)
        wanted = 2 * rows  # So a long sequence is not joined again for each part.
    if parts:
        whole = Table.joined(parts)
        parts.clear()
        plan = plan or (make_plan(whole) if len(whole) else Plan(None, [], [], False, {}))
        yield plan.excerpt(whole, _checked_offsets(source, plan, whole), answer)


def _checked_offsets(source: Source, plan: Plan, table: Table) -> Array:
    offsets = plan.offsets(table)
    too_long = np.flatnonzero(np.diff(offsets) > MAX_SEQUENCE_LENGTH)
    if len(too_long):
        raise refuse_long(source, table.lines[offsets[too_long[0]] + MAX_SEQUENCE_LENGTH])
    return offsets
