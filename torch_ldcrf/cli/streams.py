"""Input and output that several verbs share."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from torch_ldcrf.data.files.formats.excerpt import Layout
from torch_ldcrf.errors import LDCRFError, printable


def layout_from(arguments: Namespace) -> Layout:
    return Layout(
        arguments.input_format,
        arguments.encoding,
        None,
        arguments.label_column,
        arguments.sentence_column,
        max_unpacked_mb=arguments.max_unpacked_mb,
    )


def page_path(page: str, inputs: Iterable[str | Path | None]) -> Path:
    """Where ``--html`` may write."""
    path = Path(page)
    others = (Path(name) for name in inputs if name is not None)
    if path.exists() and any(other.exists() and other.samefile(path) for other in others):
        raise LDCRFError(f"{path}: --html would overwrite an input")
    return path


def write_results(text: str) -> None:
    """Files and pipes get the text as it is. A terminal gets control characters spelled out."""
    if sys.stdout.isatty():
        text = "\n".join("\t".join(map(printable, line.split("\t"))) for line in text.split("\n"))
    sys.stdout.write(text)
    sys.stdout.flush()
