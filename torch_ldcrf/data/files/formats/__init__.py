"""The file formats. Each is a module with ``SUFFIXES``, ``recognises`` and ``read``."""

from torch_ldcrf.choices import FORMATS, INLINE, SEGMENTED
from torch_ldcrf.data.files.formats.cells import headless_delimiter, is_number
from torch_ldcrf.data.files.text import Source
from torch_ldcrf.data.layout import Layout

# These are recognised before any line is split off.
_WITHOUT_LINES = ("brat", "parquet", "npy", "json")


def detect_format(source: Source, layout: Layout, model: Layout | None) -> str:
    """By suffix, then by the first lines. ``model`` is how a model's training file was laid out."""

    def first_of(names: list[str] | tuple[str, ...]) -> str | None:
        return next((name for name in names if FORMATS[name].recognises(source, layout)), None)

    if name := first_of(_WITHOUT_LINES):
        return name
    if not source.head:
        return "columns"
    if model is not None and model.format == SEGMENTED:
        return first_of(["jsonl", SEGMENTED]) or "text"
    if claimed := [name for name, module in FORMATS.items() if source.suffix in module.SUFFIXES]:
        name = first_of(claimed) or claimed[-1]
        is_headless = headless_delimiter(source) or all(map(is_number, source.head))
        return "columns" if name == "csv" and is_headless else name
    if model is not None and model.format == "crfsuite":
        return "crfsuite"
    names = (model.columns or ()) if model is not None and model.format == "csv" else ()
    if len(names) > 1 and any(all(name in line for name in names) for line in source.head[:5]):
        return "csv"
    # Only training data brings its own features, and only a model can take plain text.
    excluded = {"text" if model is None else "crfsuite", *_WITHOUT_LINES}
    if model is not None and model.format != INLINE and not layout.is_labelled:
        excluded.add(INLINE)  # Text to be tagged may have HTML in it.
    return first_of([name for name in FORMATS if name not in excluded]) or "columns"
