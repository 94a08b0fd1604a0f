"""Finds the column of a table that has a whole text in each row."""

from collections.abc import Mapping, Sequence

from torch_ldcrf.data.files.formats.excerpt import PREDICTED, WORD_NAMES, find_name
from torch_ldcrf.data.files.text import Source
from torch_ldcrf.data.majority import share_true
from torch_ldcrf.data.raw.atoms import is_unspaced
from torch_ldcrf.data.readings import is_missing
from torch_ldcrf.data.tables.behaviour import SAMPLE

_LOOSE_NAMES = ("sentence", "content", "document")  # Such a column may only name its text.
_TEXT_NAMES = (*WORD_NAMES, *_LOOSE_NAMES)
_LONGEST_TOKEN = 8  # characters, in a script without spaces
_SOME_CELLS = 0.3  # Queries and replies are often one word, and tokens seldom have a space.
FAR_LONGER = 3  # times. A body so much longer than a title or a name is what the table is about.


def _has_several_words(cell: str) -> bool:
    words = [word for word in cell.split() if any(map(str.isalpha, word))]
    return len(words) > 1 or (len(cell) > _LONGEST_TOKEN and is_unspaced(cell))


def holds_texts(cells: Sequence[str]) -> bool:
    known = (cell for cell in cells[:SAMPLE] if not is_missing(cell))
    return share_true(map(_has_several_words, known)) > _SOME_CELLS


def named_text(names: Sequence[str], key: str | None) -> str | None:
    """The column with the name that texts had in training, or with a usual one."""
    index = find_name(names, [*([key.lower()] if key else []), *_TEXT_NAMES])
    return None if index is None else names[index]


def text_column(
    columns: Mapping[str, Sequence[str]], key: str | None, source: Source
) -> str | None:
    """By its name, or else the one with texts. ``columns`` has some cells of each."""
    candidates = [n for n in columns if n.lower() not in _LOOSE_NAMES or holds_texts(columns[n])]
    if name := named_text(candidates, key):
        return name
    sizes = {
        name: sum(map(len, set(cells[:SAMPLE])))  # A name that comes again counts once.
        for name, cells in columns.items()
        if name != PREDICTED and holds_texts(cells)
    }
    first, second, *_ = [*sorted(sizes, key=sizes.__getitem__, reverse=True), None, None]
    if first and second and sizes[first] < FAR_LONGER * sizes[second]:
        raise source.error(
            1, f"both {first!r} and {second!r} hold texts. Name one with --text-column."
        )
    return first
