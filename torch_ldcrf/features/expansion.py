"""Applies templates to every token of a block in compiled code, giving one key per feature."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.data.keys import Strings
from torch_ldcrf.data.sentences import intern
from torch_ldcrf.features.templates import (
    ABSOLUTE,
    AFTER,
    BEFORE,
    MAX_SHIFT,
    NEAR,
    REACH,
    RELATIVE,
    Reference,
    Template,
    View,
)
from torch_ldcrf.features.transforms import AS_BYTES, transformed
from torch_ldcrf.native.jit import inline, kernel
from torch_ldcrf.native.simd import at, put
from torch_ldcrf.ragged import Array, starts_of

_LITERAL = -1
_NUMBER = -2
NO_ORIGINS = np.zeros(0, np.int32)
CUES = 128  # an origin is template * CUES + REACH + the shift of the distant token
_WAPITI_NAMED_DISTANCE = 4  # Wapiti gives all positions further outside a sentence one name.


class Cells(NamedTuple):
    """A block and a program, as the kernels read them."""

    terms: Array  # [distinct parts, 3]: mode, view or literal, shift
    parts: Array  # the terms of all the templates, one after another
    part_starts: Array  # [templates + 1]
    distant: Array  # [templates]: the mode of the part that looks furthest
    margin: int
    first_literal: int  # among the terms
    borders: Array  # [views]: where the pool has what the view shows outside the sentence
    ids: Array  # [views, tokens]: which of the view's values each token has
    bases: Array  # [views]: where the view's values begin in the pool
    offsets: Array
    numbers: Array  # [pool] float32, for numeric views

    def of_sentences(self, first: int, last: int) -> "Cells":
        offsets = self.offsets[first : last + 1]
        ids = np.ascontiguousarray(self.ids[:, offsets[0] : offsets[-1]])
        return self._replace(ids=ids, offsets=offsets - offsets[0])


class Program:
    """Templates as integers. Their strings open every block's pool, before the views' values."""

    def __init__(self, templates: Sequence[Template]) -> None:
        references = [p for template in templates for p in template if isinstance(p, Reference)]
        self.views = list(dict.fromkeys(reference.view for reference in references))
        self.index_of = {view: index for index, view in enumerate(self.views)}
        self.margin = min(MAX_SHIFT, max((abs(r.shift) for r in references), default=0)) + 1
        self.constants = [f"_B{sign}{n}" for sign in "-+" for n in range(1, self.margin + 1)]
        self.borders = np.array(list(map(self._border, self.views)), np.int64)
        pieces = [part for template in templates for part in template]
        distinct, positions = intern([*references, *pieces])  # so that the literals come last
        self.parts = positions[len(references) :].astype(np.int64)
        rows = []
        for part in distinct:
            if isinstance(part, str):
                rows.append((_LITERAL, len(self.constants), 0))
                self.constants.append(part)
            else:
                mode = _NUMBER if part.view.is_numeric else part.mode
                rows.append((mode, self.index_of[part.view], part.shift))
        self.terms = np.array(rows, np.int64).reshape(-1, 3)
        self.first_literal = len(set(references))
        self.starts = starts_of([len(template) for template in templates])
        modes = [[p.mode for p in template if isinstance(p, Reference)] for template in templates]
        self.distant = np.array([max([RELATIVE, *m]) for m in modes], np.int64)
        self.num_distant = int((self.distant >= BEFORE).sum())

    def _border(self, view: View) -> int:
        """Wapiti has names of its own for those positions, and transforms them like any token."""
        if not view.steps or view.steps[0][0] != AS_BYTES:
            return 0
        distances = [n if n <= _WAPITI_NAMED_DISTANCE else "#" for n in range(1, self.margin + 1)]
        names = [f"_x{sign}{distance}" for sign in "-+" for distance in distances]
        for step in view.steps:
            names = transformed(names, *step)
        self.constants += names
        return len(self.constants) - len(names)

    def cells(self, ids: Array, bases: Array, offsets: Array, numbers: Array) -> Cells:
        own = self.terms, self.parts, self.starts, self.distant, self.margin, self.first_literal
        return Cells(*own, self.borders, ids, bases, offsets, numbers)

    def capacity(self, tokens: int, longest: int) -> int:
        """The most features that can fire. Only the pages that get filled take up memory."""
        return tokens * (len(self.distant) + self.num_distant * min(2 * REACH, longest))


@inline
def _string_of(c: Cells, term: int, token: int, cue: int, begin: int, end: int) -> int:
    mode, view, shift = at(c.terms, 3 * term), at(c.terms, 3 * term + 1), at(c.terms, 3 * term + 2)
    if mode == _LITERAL:
        return view
    position = token + (cue if mode >= BEFORE else shift)
    if mode == ABSOLUTE:
        position = end + shift if shift < 0 else begin + shift - 1
    if mode == _NUMBER:  # A window of numbers repeats the frame at the edge.
        position = min(max(position, begin), end - 1)
    if position < begin:
        return at(c.borders, view) + begin - position - 1
    if position >= end:
        return at(c.borders, view) + c.margin + position - end
    return at(c.bases, view) + at(c.ids, view * c.ids.shape[1] + position)


@inline
def _look(c: Cells, pool: Strings, term: int, string: int, seen: Array) -> None:
    """Note what a term adds to a key. A number adds nothing."""
    is_number = at(c.terms, 3 * term) == _NUMBER
    put(seen, 3 * term, np.uint64(1) if is_number else at(pool.powers, string))
    put(seen, 3 * term + 1, np.uint64(0) if is_number else at(pool.keys, string))
    put(seen, 3 * term + 2, string)


@inline
def _parts(c: Cells, template: int) -> range:
    return range(at(c.part_starts, template), at(c.part_starts, template + 1))


@inline
def _key(c: Cells, template: int, seen: Array) -> tuple[Any, bool]:
    """Also whether the feature fires."""
    key, fires = np.uint64(0), True
    for part in _parts(c, template):
        term = 3 * at(c.parts, part)
        key = key * at(seen, term) + at(seen, term + 1)
        fires &= at(seen, term + 1) != np.uint64(1)  # the key of ABSENT
    return key, fires


@inline
def _value(c: Cells, template: int, seen: Array) -> Any:
    value = np.float32(1)
    for part in _parts(c, template):
        if at(c.terms, 3 * at(c.parts, part)) == _NUMBER:
            value *= at(c.numbers, at(seen, 3 * at(c.parts, part) + 2))
    return value


@kernel
def expand(
    c: Cells, pool: Strings, seen: Array, keys: Array, values: Array, origins: Array, starts: Array
) -> int:
    """Fill ``keys`` and each token's ``starts``, and ``values`` and ``origins`` unless empty.

    ``seen`` is space for each term's power, key and string at the current token.
    """
    size = 0
    put(starts, 0, 0)
    for sentence in range(len(c.offsets) - 1):
        begin, end = at(c.offsets, sentence), at(c.offsets, sentence + 1)
        for token in range(begin, end):
            for term in range(c.first_literal if token else len(c.terms)):
                _look(c, pool, term, _string_of(c, term, token, np.int64(0), begin, end), seen)
            for template in range(len(c.distant)):
                mode, first, cue, last = at(c.distant, template), size, 0, 0
                if mode < BEFORE and not len(values):  # the usual case, kept short
                    key, fires = _key(c, template, seen)
                    put(keys, size, key)
                    if len(origins):
                        put(origins, size, template * CUES + REACH)
                    size += fires
                    continue
                if mode >= BEFORE:
                    cue = NEAR + 1 if mode == AFTER else max(begin - token, -REACH)
                    last = -NEAR - 1 if mode == BEFORE else min(end - 1 - token, REACH)
                while cue <= last:
                    if mode >= BEFORE:
                        for part in _parts(c, template):
                            term = at(c.parts, part)
                            _look(c, pool, term, _string_of(c, term, token, cue, begin, end), seen)
                    key, fires = _key(c, template, seen)
                    for earlier in range(first, size):
                        fires &= at(keys, earlier) != key
                    if fires and (mode < BEFORE or abs(cue) > NEAR):
                        put(keys, size, key)
                        if len(values):
                            put(values, size, _value(c, template, seen))
                        if len(origins):
                            put(origins, size, template * CUES + REACH + cue)
                        size += 1
                    cue += 1
            put(starts, token + 1, size)
    return size


@kernel
def spell(c: Cells, pool: Strings, positions: Array, out: Array) -> int:
    """Write the names of features, or only count their bytes if ``out`` is empty.

    ``positions`` is ``[features, 3]``: the origin, token and sentence at which each one fired.
    """
    size = 0
    for i in range(len(positions)):
        origin, token, sentence = (
            at(positions, 3 * i),
            at(positions, 3 * i + 1),
            at(positions, 3 * i + 2),
        )
        begin, end, template = at(c.offsets, sentence), at(c.offsets, sentence + 1), origin // CUES
        for part in _parts(c, template):
            term = at(c.parts, part)
            if at(c.terms, 3 * term) != _NUMBER:
                string = _string_of(c, term, token, origin % CUES - REACH, begin, end)
                for byte in range(at(pool.starts, string), at(pool.starts, string + 1) - 1):
                    if len(out):
                        put(out, size, at(pool.text, byte))
                    size += 1
        size += 1
    return size
