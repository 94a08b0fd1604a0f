"""``ldcrf inspect``."""

import sys
from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from textwrap import fill

from tabulate import tabulate

from torch_ldcrf.cli.model_flags import model_with_flags
from torch_ldcrf.cli.streams import layout_from, page_path, write_results
from torch_ldcrf.data.files.formats.cells import as_text
from torch_ldcrf.data.files.reading import Block, named_labels, read_blocks
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.errors import LDCRFError, printable
from torch_ldcrf.features.channels import Channels
from torch_ldcrf.inspection.hidden_states import analyse_states
from torch_ldcrf.inspection.model_report import Analysis, Section, html_page, sections
from torch_ldcrf.inspection.recordings import analyse_recordings
from torch_ldcrf.inspection.weights import named_weights
from torch_ldcrf.storage.files import write_text
from torch_ldcrf.storage.model_files import model_path

_LAST_COLUMN = 80  # characters
_USUAL_TOP = 8


def _as_text(section: Section) -> str:
    # Wrapped here, as tabulate's own ``maxcolwidths`` prints the text "False" as "True".
    wrapped = partial(fill, width=_LAST_COLUMN, break_long_words=False, break_on_hyphens=False)
    rows = [[*map(printable, cells), wrapped(printable(last))] for *cells, last in section.rows]
    header = section.header if any(section.header) else []
    table = tabulate(rows, header, "plain", disable_numparse=True)
    return f"{section.title}\n{'-' * len(section.title)}\n{table}\n"


def _line(*cells: str) -> str:
    return "\t".join(as_text(printable(cell)) for cell in cells) + "\n"


def _with_any_labels(block: Block, engine: Engine) -> Sentences:
    engine.check_readings(block.sentences)
    if block.label_field is None:
        return block.sentences
    labels = named_labels(block.excerpt.fields[block.label_field], block.layout.label_names)
    return replace(block.sentences, labels=labels)


def _analysis(engine: Engine, arguments: Namespace, top: int) -> Analysis:
    layout = layout_from(arguments)
    blocks = (
        _with_any_labels(block, engine)
        for path in arguments.files
        for block in read_blocks(path, layout, labelled=False, model=engine.layout)
        if len(block.sentences)
    )
    if engine.layout.is_of_recordings:
        return analyse_recordings(engine, blocks, engine.layout.channels)
    if isinstance(channels := engine.extractor.network_input, Channels):
        return analyse_recordings(engine, blocks, channels.columns)
    return analyse_states(engine, blocks, top)


def _refuse_mixed_views(arguments: Namespace) -> None:
    if arguments.dump and arguments.triggers:
        raise LDCRFError("--dump and --triggers print different lists. Run the command for each.")
    of_report = {"--html": arguments.html, "--top": arguments.top, "a FILE": arguments.files}
    for name, value in of_report.items():
        if value and (arguments.dump or arguments.triggers):
            raise LDCRFError(
                f"--dump and --triggers print whole lists, so they cannot go with {name}"
            )


def run(arguments: Namespace) -> None:
    _refuse_mixed_views(arguments)
    top = arguments.top or _USUAL_TOP
    page = page_path(arguments)
    path = model_path(Path(arguments.model))
    engine = model_with_flags(arguments, bool(arguments.files), "a FILE")
    if arguments.triggers:
        return write_results(
            "".join(_line(f"{gain:.6g}", name) for name, gain in engine.about["triggers"])
        )
    if arguments.dump:
        for scope, feature, target, value in named_weights(engine):
            cells = scope, "(transition)" if feature is None else feature, " > ".join(target)
            sys.stdout.write(_line(*cells, f"{value:.6g}"))
        return
    analysis = _analysis(engine, arguments, top) if arguments.files else None
    parts = sections(engine, path.stat().st_size, analysis, top)
    if page is None:
        return write_results("\n".join(map(_as_text, parts)))
    write_text(page, html_page(path.name, engine, parts, analysis))
