"""``Extractor.extract`` for one short sentence, on arrays that are kept ready.

At this size, each step through Python and NumPy takes longer than the work that it does.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_ldcrf.data.files.text import composed
from torch_ldcrf.data.keys import KeyNumbers, Strings, hash_strings, joined, number_keys
from torch_ldcrf.features.bags import ONES, Bags
from torch_ldcrf.features.expansion import NO_ORIGINS, Program, expand
from torch_ldcrf.features.transforms import transformed
from torch_ldcrf.native.jit import pinned

LONGEST = 200  # tokens; a longer sentence gains nothing from ready arrays
_hash_strings, _expand, _number_keys = map(pinned, (hash_strings, expand, number_keys))


class SentenceExtractor:
    """It keeps a workspace, so it serves one thread, and its answer lasts until the next call."""

    def __init__(self, program: Program, vocabulary: KeyNumbers) -> None:
        self._program = program
        self._vocabulary = vocabulary
        views = len(program.views)
        self._usable = len(program.distant) > 0 and not any(
            view.is_numeric or view.has_steps or any(name == "list" for name, _ in view.steps)
            for view in program.views
        )
        ids = np.tile(np.arange(LONGEST, dtype=np.int32), (views, 1))
        # Row n has the indices of the views' values in the pool of a sentence with n tokens.
        self._bases = len(program.constants) + np.outer(np.arange(LONGEST + 1), np.arange(views))
        self._cells = program.cells(ids, np.empty(views, np.int64), np.zeros(2, np.int64), ONES)
        strings = len(program.constants) + views * LONGEST
        capacity = program.capacity(LONGEST, LONGEST)
        self._pool = np.empty(strings + 1, np.int64), *np.empty((2, strings), np.uint64)
        self._seen = np.empty(program.terms.shape, np.uint64)
        self._keys = np.empty(capacity, np.uint64)
        self._starts = np.empty(LONGEST + 1, np.int64)
        self._ids = np.empty(capacity, np.int32)

    def extract(self, sentence: Sequence[Any], width: int) -> Bags | None:
        """None leaves the sentence to the general way, which also explains any mistake in it."""
        kinds = set(map(type, sentence))
        if not (self._usable and 0 < len(sentence) <= LONGEST):
            return None
        if kinds == {str} and width == 1:
            fields: list[Any] = [sentence]
        elif kinds <= {tuple, list} and set(map(len, sentence)) == {width}:
            fields = list(zip(*sentence, strict=True))
        else:
            return None
        try:
            fields = [f if "".join(f).isascii() else list(map(composed, f)) for f in fields]
        except TypeError:
            return None
        strings = self._program.constants.copy()
        done = {}
        for column, steps in self._program.views:
            values = fields[column]
            for count, step in enumerate(steps, 1):
                if (key := (column, steps[:count])) not in done:
                    done[key] = transformed(values, *step)
                values = done[key]
            strings += values
        return self._bags(Strings(joined(strings), *self._pool), len(sentence))

    def _bags(self, pool: Strings, length: int) -> Bags:
        cells = self._cells
        keys = self._keys
        cells.offsets[1] = length
        cells.bases[:] = self._bases[length]
        _hash_strings(*pool)
        size = _expand(cells, pool, self._seen, keys, ONES, NO_ORIGINS, self._starts)
        _number_keys(keys[:size], 0, *self._vocabulary.arrays(), 0, -1, self._ids)
        return Bags(self._starts[: length + 1], self._ids[:size])
