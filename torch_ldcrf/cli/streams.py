"""Input and output that several verbs share."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from torch_ldcrf.data.layout import Layout
from torch_ldcrf.errors import LDCRFError, printable
from torch_ldcrf.storage.input_files import (
    files_of_config,
    files_of_data,
    files_of_encoder,
    files_of_model,
)
from torch_ldcrf.storage.outputs import FileKind, Outputs

if TYPE_CHECKING:  # An install for tagging alone has no pydantic.
    from torch_ldcrf.config import Config

# Only our own pages, since other HTML may be a labelled corpus, or somebody's work.
_PAGE = FileKind.by_start(
    "a page that ldcrf wrote",
    rb'<!doctype html>\s*<html lang="en"><head><meta charset="utf-8">\s*'
    rb'<meta (http-equiv="Content-Security-Policy"|name="viewport" content="width=device-width">)',
)


def layout_from(arguments: Namespace) -> Layout:
    if vars(arguments).get("background") and not arguments.labels:
        raise LDCRFError("--background is for label files. Name them with --labels.")
    return Layout(
        arguments.input_format,
        arguments.encoding,
        None,
        arguments.label_column,
        arguments.sentence_column,
        max_unpacked_mb=arguments.max_unpacked_mb,
        unknown_label=vars(arguments).get("unlabelled"),
        text_key=arguments.text_column,
        group_column=vars(arguments).get("group_column"),
        offsets=arguments.offsets,
        checked=arguments.checked,
        labels=vars(arguments).get("labels"),
        frame_rate=arguments.frame_rate,
        background=vars(arguments).get("background"),
    )


def outputs_for(arguments: Namespace, config: Config | None = None) -> Outputs:
    """What guards a command's inputs. It first makes sure that standard output is none of them."""

    def named(*flags: str) -> Iterator[str]:
        for value in filter(None, map(vars(arguments).get, flags)):
            yield from [value] if isinstance(value, str) else value

    inputs = [
        *named("config", "template", "word_list", "labels"),
        *files_of_data(
            named("file", "files", "exclude", "first", "second", "gold", "train", "dev", "test")
        ),
        *chain.from_iterable(map(files_of_model, named("model"))),
        *chain.from_iterable(map(files_of_encoder, named("encoder"))),
        *(() if config is None else files_of_config(config)),
    ]
    outputs = Outputs().sparing(inputs)
    outputs.refuse_redirected_input()
    return outputs


def page_path(arguments: Namespace, config: Config | None = None) -> Path | None:
    """Where ``--html`` may write, if it is given. Ask before the work, which a refusal wastes."""
    outputs = outputs_for(arguments, config)
    return outputs.file(Path(arguments.html), _PAGE) if arguments.html else None


def write_results(text: str) -> None:
    """Files and pipes get the text as it is. A terminal gets control characters spelled out."""
    if sys.stdout.isatty():
        text = "\n".join("\t".join(map(printable, line.split("\t"))) for line in text.split("\n"))
    sys.stdout.write(text)
    sys.stdout.flush()
