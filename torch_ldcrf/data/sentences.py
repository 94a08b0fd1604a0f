"""A batch of sentences in arrays, with each distinct string stored once."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import count, pairwise
from typing import Any, NamedTuple, cast

import numpy as np

from torch_ldcrf.data.groups import Groups
from torch_ldcrf.data.raw.passages import Passages
from torch_ldcrf.data.readings import Readings, is_missing, parse_numbers
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import Array, members, runs, starts_of

LARGEST_VALUE = 1e30  # Sums of numbers up to this size stay finite in float32.


def intern(items: Iterable[Hashable]) -> tuple[list[Any], Array]:
    """The distinct items in order of first use, and each item's position among them."""
    first_use: dict[Any, int] = {}
    firsts = np.fromiter(map(first_use.setdefault, items, count()), np.int64)
    ranks = np.cumsum(firsts == np.arange(len(firsts)), dtype=np.int32) - 1
    return list(first_use), ranks[firsts]


@lru_cache(maxsize=2)
def _each_its_own(tokens: int) -> Array:
    """The ids of a column of numbers. All the channels of a block share them."""
    return np.arange(tokens, dtype=np.int32)


class Column(NamedTuple):
    values: list[str]  # distinct, or else ``Readings``, which have one for each token
    ids: Array  # [tokens] int32

    @classmethod
    def of(cls, strings: Iterable[str]) -> Column:
        return cls(*intern(strings))

    @classmethod
    def blank(cls, tokens: int) -> Column:
        return cls(["_"], np.zeros(tokens, np.int32))

    @classmethod
    def of_runs(cls, strings: Array) -> Column:
        """As ``of``, and faster where most strings repeat the one before."""
        starts = np.flatnonzero(np.append(True, strings[1:] != strings[:-1]))
        values, ids = intern(strings[starts].tolist())
        return cls(values, np.repeat(ids, np.diff(starts, append=len(strings))))

    @classmethod
    def of_numbers(cls, numbers: Array) -> Column:
        return cls(cast(list[str], Readings(numbers)), _each_its_own(len(numbers)))

    @property
    def numbers(self) -> Array | None:
        """The values, if they are held as numbers."""
        return getattr(self.values, "numbers", None)

    def parsed(self) -> Array:
        """The values in float64, with NaN where one is no number."""
        return parse_numbers(self.values) if self.numbers is None else self.numbers.astype(float)

    def spelled(self, spell: Callable[[Any], str]) -> Column:
        """With strings in place of any numbers."""
        if self.numbers is None:
            return self
        distinct, ids = np.unique(self.numbers[self.ids], return_inverse=True)
        used, ranks = intern(ids.tolist())
        return Column([spell(distinct[index]) for index in used], ranks)

    def are_missing(self) -> Array:
        """For each value, whether it stands for a missing measurement."""
        if self.numbers is not None:
            return np.isnan(self.numbers)
        return np.array(list(map(is_missing, self.values)), bool)

    def gaps(self) -> Array:
        """The same for each token."""
        missing = self.are_missing()
        return missing[self.ids] if missing.any() else np.zeros(len(self.ids), bool)

    def strings(self) -> list[str]:
        return list(map(self.values.__getitem__, self.ids.tolist()))

    def counts(self) -> dict[str, int]:
        """How often each value occurs, given that they are distinct."""
        counts = np.bincount(self.ids, minlength=len(self.values)).tolist()
        return dict(zip(self.values, counts, strict=True))

    def first(self, value: int) -> int:
        """The first token that has one of the values, given by its position among them."""
        return int((self.ids == value).argmax())

    def map(self, function: Callable[[str], str]) -> Column:
        values, ids = intern(map(function, self.values))
        return Column(values, ids[self.ids])

    def take(self, tokens: Array) -> Column:
        """Some tokens, and only the values that they use."""
        ids = self.ids[tokens]
        if self.numbers is not None:
            return Column.of_numbers(self.numbers[ids])
        used = np.bincount(ids, minlength=len(self.values)) > 0
        values = [self.values[index] for index in np.flatnonzero(used).tolist()]
        return Column(values, (np.cumsum(used, dtype=np.int32) - 1)[ids])


class Attributes(NamedTuple):
    """Ready-made features, as CRFsuite takes them. Token t owns ``starts[t]:starts[t + 1]``."""

    names: Column
    values: Array  # float32
    starts: Array


@dataclass(frozen=True)
class Sentences:
    """Sentence ``s`` owns the tokens ``offsets[s]:offsets[s + 1]``."""

    columns: list[Column]
    offsets: Array
    labels: Column | None = None
    attributes: Attributes | None = None
    weights: Array | None = None  # [sentences]
    source: str = ""
    lines: Array | None = None  # [tokens]: where each stands in the source
    ordinals: Array | None = None  # [sentences]: where each stood in a caller's list, if not here
    passages: Passages | None = None  # if they were cut from texts with character spans
    emissions: Array | None = None  # [tokens, hidden states]: a caller's, to add to the scores
    allowed: Array | None = None  # [tokens, inner labels]: those that a caller lets an answer have
    groups: Groups | None = None  # if the source names subjects or documents

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def tokens(self) -> int:
        return int(self.offsets[-1])

    @property
    def words(self) -> Column:
        """What to show of each token: its first column, or a blank for ready-made features."""
        return self.columns[0] if self.columns else Column.blank(self.tokens)

    def split(self, items: Any) -> list[Any]:
        """Cut one item per token into one slice per sentence."""
        offsets = self.offsets.tolist()
        return [items[begin:end] for begin, end in pairwise(offsets)]

    def select(self, sentences: Array) -> Sentences:
        tokens, offsets = members(self.offsets, sentences)
        attributes = self.attributes
        if attributes is not None:
            entries, starts = members(attributes.starts, tokens)
            attributes = Attributes(
                attributes.names.take(entries), attributes.values[entries], starts
            )
        return replace(
            self,
            columns=[column.take(tokens) for column in self.columns],
            offsets=offsets,
            labels=None if self.labels is None else self.labels.take(tokens),
            attributes=attributes,
            weights=None if self.weights is None else self.weights[sentences],
            lines=None if self.lines is None else self.lines[tokens],
            ordinals=sentences if self.ordinals is None else self.ordinals[sentences],
            passages=None if self.passages is None else self.passages.select(sentences),
            emissions=None if self.emissions is None else self.emissions[tokens],
            allowed=None if self.allowed is None else self.allowed[tokens],
            groups=self.groups and self.groups.take(sentences),
        )

    def cut(self, offsets: Array) -> Sentences:
        """The same tokens as shorter sequences. ``offsets`` must have all the present ones."""
        if len(offsets) == len(self.offsets):
            return self
        owner = self.offsets.searchsorted(offsets[:-1], "right") - 1
        return replace(
            self,
            offsets=offsets,
            weights=None if self.weights is None else self.weights[owner],
            ordinals=owner if self.ordinals is None else self.ordinals[owner],
            passages=None,
            groups=self.groups and self.groups.take(owner),
        )

    def padded(self, width: int) -> Sentences:
        """With blanks for the further columns of a model that looks only at words."""
        if len(self.columns) >= width:
            return self
        blank = Column.blank(self.tokens)
        return replace(self, columns=self.columns + [blank] * (width - len(self.columns)))

    def pieces(self, tokens: int) -> Iterator[Sentences]:
        """Runs of whole sentences, of about so many tokens each."""
        if self.tokens <= tokens:
            return iter([self] if len(self) else [])
        return map(self.select, runs(np.arange(len(self)), np.diff(self.offsets), tokens))

    def error(self, token: int, cause: str) -> LDCRFError:
        if self.lines is not None:
            return LDCRFError(f"{self.source}:{self.lines[token]}: {cause}")
        sentence = np.searchsorted(self.offsets, token, side="right") - 1
        ordinal = sentence if self.ordinals is None else self.ordinals[sentence]
        is_recording = any(column.numbers is not None for column in self.columns)
        whole, part = ("recording", "frame") if is_recording else ("sentence", "token")
        position = f"{self.source} {whole} {ordinal}, {part} {token - self.offsets[sentence]}"
        return LDCRFError(f"{position.lstrip()}: {cause}")

    def without_gaps(self, column: Column) -> Column:
        """A missing measurement repeats the last one of its sentence, or else the next."""
        gaps = column.gaps()
        if not gaps.any():
            return column
        positions = np.arange(self.tokens)
        lengths = np.diff(self.offsets)
        last = np.maximum.accumulate(np.where(gaps, -1, positions))
        following = np.minimum.accumulate(np.where(gaps, self.tokens, positions)[::-1])[::-1]
        nearest = np.where(following < np.repeat(self.offsets[1:], lengths), following, positions)
        return column.take(np.where(last >= np.repeat(self.offsets[:-1], lengths), last, nearest))

    def interpolated(self, column: Column) -> Column:
        """The same for readings, which lie on the line between the last one and the next."""
        positions = np.arange(self.tokens)
        gaps = column.gaps()
        numbers = column.parsed()[column.ids]
        sentence = np.repeat(np.arange(len(self)), np.diff(self.offsets))
        is_between = np.interp(positions, positions[~gaps], sentence[~gaps]) == sentence
        on_line = np.interp(positions, positions[~gaps], numbers[~gaps])
        repeated = self.without_gaps(column)
        return Column.of_numbers(np.where(is_between, on_line, repeated.parsed()[repeated.ids]))

    def numbers(self, column: Column, missing: float = np.nan) -> Array:
        """The distinct values of a column as finite floats."""
        parsed = column.parsed()
        if np.isnan(parsed).any():
            parsed[column.are_missing()] = missing
        self._refuse(column, ~(np.abs(parsed) < LARGEST_VALUE))
        return parsed

    def readings(self, column: Column) -> Array:
        """Each token's number in float32, or NaN where it is missing."""
        parsed = column.parsed()
        is_odd = ~(np.abs(parsed) < LARGEST_VALUE)
        if is_odd.any():
            self._refuse(column, is_odd & ~column.are_missing())
        return parsed.astype(np.float32)[column.ids]

    def _refuse(self, column: Column, is_no_number: Array) -> None:
        bad = is_no_number[column.ids]
        if bad.any():
            token = int(bad.argmax())
            found = column.values[column.ids[token]]
            raise self.error(token, f"expected a number, found {found!r}")


def joined_columns(columns: Sequence[Column]) -> Column:
    if all(column.numbers is not None for column in columns):
        return Column.of_numbers(np.concatenate([c.numbers[c.ids] for c in columns]))  # type: ignore[index]
    bases = starts_of([len(column.values) for column in columns])
    ids = np.concatenate([column.ids + base for column, base in zip(columns, bases, strict=False)])
    return Column([value for column in columns for value in column.values], ids).map(str)


def concatenated(blocks: Iterable[Sentences]) -> Sentences:
    """Labelled blocks of columns as one, without their positions in the files."""
    parts = list(blocks)
    if len(parts) == 1:
        return parts[0]
    fields = zip(*([*part.columns, part.labels] for part in parts), strict=True)
    *columns, labels = map(joined_columns, fields)
    offsets = starts_of(np.concatenate([np.diff(part.offsets) for part in parts]))
    weights = [np.ones(len(part)) if part.weights is None else part.weights for part in parts]
    groups = Groups.joined([(part.groups, len(part)) for part in parts])
    return Sentences(columns, offsets, labels, weights=np.concatenate(weights), groups=groups)
