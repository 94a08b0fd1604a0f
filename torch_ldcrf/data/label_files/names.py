"""What recordings and their files are called."""

import re
from pathlib import PureWindowsPath

from torch_ldcrf.data.files.formats.excerpt import Excerpt
from torch_ldcrf.data.files.text import composed
from torch_ldcrf.data.readings import plain_number

_SUFFIX = re.compile(r"\.[a-z][a-z\d]{1,6}$", re.I)
_WORDS = r"(labels?|annotations?|annot|events?|intervals|segments|signals?|data|raw"
_WORDS += r"|audacity|label track|physio|bold|eeg)"
# Raven adds the last kind.
_ADDED = re.compile(rf"^{_WORDS}[._ -]|[._ -]{_WORDS}$|\.table\.\d+(\.selections)?$|\.selections$")


def stem_of(path: str) -> str:
    """Of a path from any system."""
    return _SUFFIX.sub("", composed(PureWindowsPath(path).name).removesuffix(".gz"))


def loose_stem(path: str) -> str:
    """The same for ``Walk.csv``, ``walk_labels.txt`` and ``walk.wav.txt``."""
    return _SUFFIX.sub("", _ADDED.sub("", stem_of(path).casefold()))


def is_nameless(path: str) -> bool:
    """As ``labels.txt`` is, which only its folder ties to a recording."""
    return re.fullmatch(_WORDS, stem_of(path).casefold()) is not None


def names_in(excerpt: Excerpt) -> list[dict[str, str]]:
    """For each recording, its values in the columns that divide the table."""
    firsts = excerpt.offsets[:-1]
    dividers = [i for i, name in enumerate(excerpt.names or ()) if name in (excerpt.roles or ())]
    columns = (excerpt.fields[i].take(firsts).spelled(plain_number).strings() for i in dividers)
    names = [(excerpt.names or [])[i] for i in dividers]
    rows = [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
    return rows or [{} for _ in firsts]
