"""``ldcrf eval``."""

import json
from argparse import Namespace

from torch_ldcrf.cli.streams import layout_from, write_results
from torch_ldcrf.data.labels.tag_sets import guess_scheme, scoring_scheme
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.evaluation.metrics import Tally
from torch_ldcrf.evaluation.outputs import Output, read_output


def tally_for(output: Output, arguments: Namespace) -> Tally:
    if arguments.scheme == "none":
        return Tally(None)
    labels = dict.fromkeys(output.found.values, 0) | output.gold.counts()
    scheme = arguments.scheme or guess_scheme(labels)
    if arguments.strict and scheme is None:
        raise LDCRFError(
            f"{output.name}: cannot tell the tag scheme for --strict. Name it with --scheme."
        )
    return Tally(scheme or scoring_scheme(labels), arguments.strict)


def run(arguments: Namespace) -> None:
    output = read_output(arguments.file, arguments.gold, layout_from(arguments))
    output = output.only(arguments.chunk_types)
    tally = tally_for(output, arguments)
    tally.add(output.gold, output.found, output.offsets)
    write_results(
        (json.dumps(tally.as_json(), indent=1) if arguments.json else tally.report()) + "\n"
    )
