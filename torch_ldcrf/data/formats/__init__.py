"""The file formats. A new one is a module with ``read``, and one line in ``FORMATS``."""

from collections.abc import Callable, Iterator
from pathlib import Path

from torch_ldcrf.data.formats import columns, conllu, crfsuite, delimited, jsonl, plain
from torch_ldcrf.data.formats.table import Layout, Table
from torch_ldcrf.data.text import Source

FORMATS: dict[str, Callable[[Source, Layout], Iterator[Table]]] = {
    "columns": columns.read,
    "conllu": conllu.read,
    "crfsuite": crfsuite.read,
    "csv": delimited.read,
    "jsonl": jsonl.read,
    "text": plain.read,
}
_SUFFIXES = {".csv": "csv", ".jsonl": "jsonl", ".crfsuite": "crfsuite", ".conllu": "conllu"}


def detect_format(source: Source, model: Layout | None) -> str:
    """By suffix, then by the first lines. ``model`` is how a model's training file was laid out."""
    suffix, head = Path(source.path.lower().removesuffix(".gz")).suffix, source.head
    if not head:
        return "columns"
    if suffix in _SUFFIXES:
        return _SUFFIXES[suffix]
    if model is not None and model.format == "crfsuite":
        return "crfsuite"
    names = (model.columns or ()) if model is not None and model.format == "csv" else ()
    if len(names) > 1 and any(all(name in line for name in names) for line in head[:5]):
        return "csv"
    for name, module in [("jsonl", jsonl), ("conllu", conllu), ("csv", delimited)]:
        if module.recognises(head):
            return name
    if model is None:
        return "crfsuite" if crfsuite.recognises(head) else "columns"
    return "text" if len(model.columns or ()) == 1 and plain.recognises(head) else "columns"
