"""The file formats. Each is a module with ``SUFFIXES``, ``recognises`` and ``read``."""

from pathlib import Path

from torch_ldcrf.choices import FORMATS
from torch_ldcrf.data.formats.excerpt import Layout
from torch_ldcrf.data.text import Source


def detect_format(source: Source, model: Layout | None) -> str:
    """By suffix, then by the first lines. ``model`` is how a model's training file was laid out."""
    suffix, head = Path(source.path.lower().removesuffix(".gz")).suffix, source.head
    if not head:
        return "columns"
    for name, module in FORMATS.items():
        if suffix in module.SUFFIXES:
            return name
    if model is not None and model.format == "crfsuite":
        return "crfsuite"
    names = (model.columns or ()) if model is not None and model.format == "csv" else ()
    if len(names) > 1 and any(all(name in line for name in names) for line in head[:5]):
        return "csv"
    # Only training data brings its own features, and only a model of words can take plain text.
    excluded = {"text"} if model is None else {"crfsuite"}
    excluded |= {"text"} if model is not None and len(model.columns or ()) != 1 else set()
    found = (name for name in FORMATS if name not in excluded and FORMATS[name].recognises(head))
    return next(found, "columns")
