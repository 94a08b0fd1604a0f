"""Applies templates to every token of a block in compiled code, giving one key per feature."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_ldcrf.features.keys import Strings
from torch_ldcrf.features.templates import (
    ABSOLUTE,
    AFTER,
    BEFORE,
    MAX_OFFSET,
    NEAR,
    REACH,
    RELATIVE,
    Reference,
    Template,
)
from torch_ldcrf.native.jit import inline, kernel
from torch_ldcrf.native.simd import at, put
from torch_ldcrf.ragged import Array, starts_of

_LITERAL, _NUMBER = -1, -2
CUES = 128  # an origin is template * CUES + REACH + the offset of the distant token


class Program:
    """Templates as integers. Their strings open every block's pool, before the views' values."""

    def __init__(self, templates: Sequence[Template]) -> None:
        references = [p for template in templates for p in template if isinstance(p, Reference)]
        self.views = list(dict.fromkeys(reference.view for reference in references))
        self.margin = min(MAX_OFFSET, max((abs(r.offset) for r in references), default=0)) + 1
        self.constants = [f"_B{sign}{n}" for sign in "-+" for n in range(1, self.margin + 1)]
        rows = []
        for part in (part for template in templates for part in template):
            if isinstance(part, str):
                rows.append((_LITERAL, len(self.constants), 0))
                self.constants.append(part)
            else:
                mode = _NUMBER if part.view.is_numeric else part.mode
                rows.append((mode, self.views.index(part.view), part.offset))
        self.parts = np.array(rows, np.int64).reshape(-1, 3)
        self.starts = starts_of([len(template) for template in templates])
        modes = [[p.mode for p in template if isinstance(p, Reference)] for template in templates]
        self.distant = np.array([max([RELATIVE, *m]) for m in modes], np.int64)
        self.num_distant = int((self.distant >= BEFORE).sum())


class Cells(NamedTuple):
    """A block and a program, as the kernels read them."""

    parts: Array  # [parts, 3]: mode, view or literal, offset
    part_starts: Array  # [templates + 1]
    distant: Array  # [templates]: the mode of the part that looks furthest
    margin: int
    ids: Array  # [views, tokens]: which of the view's values each token has
    bases: Array  # [views]: where the view's values begin in the pool
    offsets: Array
    numbers: Array  # [pool] float32, for numeric views


@inline
def _string_of(c: Cells, part: int, token: int, cue: int, begin: int, end: int) -> int:
    mode, view, offset = at(c.parts, 3 * part), at(c.parts, 3 * part + 1), at(c.parts, 3 * part + 2)
    if mode == _LITERAL:
        return view
    place = token + (cue if mode >= BEFORE else offset)
    if mode == ABSOLUTE:
        place = end + offset if offset < 0 else begin + offset - 1
    if mode == _NUMBER:  # A window of numbers repeats the frame at the edge.
        place = min(max(place, begin), end - 1)
    if place < begin:
        return begin - place - 1
    if place >= end:
        return c.margin + place - end
    return at(c.bases, view) + at(c.ids, view * c.ids.shape[1] + place)


@kernel
def expand(
    c: Cells, pool: Strings, keys: Array, values: Array, origins: Array, starts: Array
) -> int:
    """Fill ``keys`` and each token's ``starts``, and ``values`` and ``origins`` unless empty."""
    size = 0
    put(starts, 0, 0)
    for sentence in range(len(c.offsets) - 1):
        begin, end = at(c.offsets, sentence), at(c.offsets, sentence + 1)
        for token in range(begin, end):
            for template in range(len(c.distant)):
                mode, first, cue, last = at(c.distant, template), size, 0, 0
                if mode >= BEFORE:
                    cue = NEAR + 1 if mode == AFTER else max(begin - token, -REACH)
                    last = -NEAR - 1 if mode == BEFORE else min(end - 1 - token, REACH)
                while cue <= last:
                    key, value, fires = (
                        np.uint64(0),
                        np.float32(1),
                        mode < BEFORE or abs(cue) > NEAR,
                    )
                    for part in range(at(c.part_starts, template), at(c.part_starts, template + 1)):
                        string = _string_of(c, part, token, cue, begin, end)
                        if at(c.parts, 3 * part) == _NUMBER:
                            value *= at(c.numbers, string)
                        else:
                            key = key * at(pool.powers, string) + at(pool.keys, string)
                            fires &= at(pool.keys, string) != 1  # the key of ABSENT
                    for earlier in range(first, size):
                        fires &= at(keys, earlier) != key
                    if fires:
                        put(keys, size, key)
                        if len(values):
                            put(values, size, value)
                        if len(origins):
                            put(origins, size, template * CUES + REACH + cue)
                        size += 1
                    cue += 1
            put(starts, token + 1, size)
    return size


@kernel
def spell(c: Cells, pool: Strings, places: Array, out: Array) -> int:
    """Write the names of features at ``places`` (origin, token, sentence), or only count bytes."""
    size = 0
    for i in range(len(places)):
        origin, token, sentence = at(places, 3 * i), at(places, 3 * i + 1), at(places, 3 * i + 2)
        begin, end, template = at(c.offsets, sentence), at(c.offsets, sentence + 1), origin // CUES
        for part in range(at(c.part_starts, template), at(c.part_starts, template + 1)):
            if at(c.parts, 3 * part) != _NUMBER:
                string = _string_of(c, part, token, origin % CUES - REACH, begin, end)
                for byte in range(at(pool.starts, string), at(pool.starts, string + 1) - 1):
                    if len(out):
                        put(out, size, at(pool.text, byte))
                    size += 1
        size += 1
    return size
