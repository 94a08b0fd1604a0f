"""``ldcrf eval``."""

import json
from argparse import Namespace

from torch_ldcrf.cli.streams import layout_from, page_path, write_results
from torch_ldcrf.data.labels.tag_sets import guess_scheme, scoring_scheme
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.evaluation.error_page import Shown, error_page
from torch_ldcrf.evaluation.metrics import Tally
from torch_ldcrf.evaluation.mistakes import judge
from torch_ldcrf.evaluation.outputs import Output, on_shared_tokens, read_output
from torch_ldcrf.storage.files import write_text


def tally_for(output: Output, arguments: Namespace) -> Tally:
    if arguments.scheme == "none" or (arguments.scheme is None and output.are_classes):
        return Tally(None, are_frames=output.are_frames)
    labels = dict.fromkeys(output.found.values, 0) | output.gold.counts()
    scheme = arguments.scheme or guess_scheme(labels)
    if arguments.strict and scheme is None:
        raise LDCRFError(
            f"{output.name}: cannot tell the tag scheme for --strict. Name it with --scheme."
        )
    return Tally(scheme or scoring_scheme(labels), arguments.strict, output.are_frames)


def _page(output: Output, tally: Tally) -> str:
    captions = [f"line {line}" for line in output.lines[output.offsets[:-1]].tolist()]
    judged = judge(output.gold, output.found, output.offsets, tally.scheme, tally.strict)
    return error_page(output.name, tally, Shown(output.words, output.offsets, captions, judged))


def run(arguments: Namespace) -> None:
    page = page_path(arguments)
    output = read_output(arguments.file, arguments.gold, layout_from(arguments))
    [output] = on_shared_tokens(output.only(arguments.chunk_types))
    tally = tally_for(output, arguments)
    output.add_to(tally)
    if page:
        write_text(page, _page(output, tally))
    write_results(
        (json.dumps(tally.as_json(), indent=1) if arguments.json else tally.report()) + "\n"
    )
