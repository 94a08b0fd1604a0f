"""``ldcrf audit``."""

from argparse import Namespace
from itertools import chain, pairwise

import numpy as np

from torch_ldcrf.choices import LABELLING_TOOLS
from torch_ldcrf.cli.audit_tasks import tasks_for
from torch_ldcrf.cli.labelling_tools import Tool, controls_for, writing
from torch_ldcrf.cli.settings import config_tree, split_setting
from torch_ldcrf.cli.streams import page_path, write_results
from torch_ldcrf.data.files.formats.records import json_lines
from torch_ldcrf.data.in_memory.tokens import word_of
from torch_ldcrf.data.labels.tag_sets import scoring_scheme
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.errors import LDCRFError, printable
from torch_ldcrf.evaluation.error_page import Shown, suspects_page
from torch_ldcrf.evaluation.mistakes import judge
from torch_ldcrf.ragged import run_bounds, starts_of
from torch_ldcrf.review.doubted_texts import doubted_records
from torch_ldcrf.review.suspects import Audited, Suspect, audited, refuse_keys_of_scoring
from torch_ldcrf.storage.config_files import validated
from torch_ldcrf.storage.files import write_text
from torch_ldcrf.training.run.inputs import Inputs

_MOST_WORDS = 60  # of a line in the text. A document would fill the screen.
_MOST_CHANGES = 10


def _caption(suspect: Suspect) -> str:
    parts = [f"sentence {suspect.sentence}", f"score {suspect.score:.2f}"]
    parts = parts if suspect.id is None else [f"id {suspect.id}", *parts]
    return f"{suspect.file}:{suspect.line}: {', '.join(parts)}{', disputed' * suspect.is_disputed}"


def _shortened(items: list[str]) -> str:
    return " ".join(items[:_MOST_WORDS]) + (" ..." if len(items) > _MOST_WORDS else "")


def _as_text(suspect: Suspect) -> str:
    """The sentence, and a line for each run of tokens whose labels would change."""
    words = list(map(word_of, suspect.tokens))
    differs = np.array(suspect.given, object) != np.array(suspect.suggested, object)
    bounds = run_bounds(differs, np.array([0, len(words)])).tolist()
    runs = [slice(a, b) for a, b in pairwise(bounds) if differs[a]]
    changes = [
        f"{_shortened(words[run])}: given {_shortened(suspect.given[run])}, "
        f"suggested {_shortened(suspect.suggested[run])}"
        for run in runs[:_MOST_CHANGES]
    ]
    if len(runs) > _MOST_CHANGES:
        changes.append(f"and {len(runs) - _MOST_CHANGES:,} more changes")
    details = [_shortened(words), *(changes or ["no change is suggested"])]
    return "\n    ".join(map(printable, [_caption(suspect), *details])) + "\n"


def _as_stretches(suspect: Suspect) -> str:
    """For a recording: its longest stretches whose label would change."""
    pairs = Column.of(map("\t".join, zip(suspect.given, suspect.suggested, strict=True)))
    bounds = run_bounds(pairs.ids, np.array([0, len(pairs.ids)])).tolist()
    runs = [(a, b) for a, b in pairwise(bounds) if suspect.given[a] != suspect.suggested[a]]
    changes = [
        f"frames {a} to {b}: given {suspect.given[a]}, suggested {suspect.suggested[a]}"
        for a, b in sorted(runs, key=lambda run: run[0] - run[1])[:_MOST_CHANGES]
    ]
    caption = (
        f"{suspect.file}:{suspect.line}: recording {suspect.sentence}, score {suspect.score:.2f}"
    )
    return "\n    ".join(map(printable, [caption, *(changes or ["no change is suggested"])])) + "\n"


def _page(suspects: list[Suspect], name: str) -> str:
    words = Column.of(word_of(token) for suspect in suspects for token in suspect.tokens)
    given = Column.of(chain.from_iterable(suspect.given for suspect in suspects))
    suggested = Column.of(chain.from_iterable(suspect.suggested for suspect in suspects))
    offsets = starts_of([len(suspect.tokens) for suspect in suspects])
    scheme = scoring_scheme(suggested.counts() | given.counts())
    judged = judge(given, suggested, offsets, scheme)
    return suspects_page(name, Shown(words, offsets, list(map(_caption, suspects)), judged))


def _write_tasks(found: Audited, arguments: Namespace) -> None:
    layout = found.data.layout
    if layout.inputs is None or layout.is_of_recordings:
        raise LDCRFError(f"--format {arguments.format} needs text, and this data has no words")
    suggestions = {suspect.sentence: suspect.suggested for suspect in found.suspects}
    survey = found.data.survey
    records = doubted_records(
        found.blocks, suggestions, survey.scheme or scoring_scheme(survey.counts)
    )
    tool = Tool(arguments.format, controls_for(arguments, layout.controls), "torch-ldcrf audit")
    with writing(arguments.format) as write:
        write(tool.lines(tasks_for(tool, records)))


def run(arguments: Namespace) -> None:
    refuse_keys_of_scoring(split_setting(text, "--set")[0] for text in arguments.set)
    tree = config_tree(arguments)
    page = page_path(arguments, validated(tree, "the command line"))
    controls_for(arguments, [])  # A flag that does not fit is refused before the work.
    found = audited(Inputs.of({}, tree, {}, "the command line"), arguments.top, arguments.folds)
    suspects = found.suspects
    if page:  # first, because a closed pipe ends the command
        write_text(page, _page(suspects, ", ".join(arguments.train)))
    if arguments.format in LABELLING_TOOLS:
        _write_tasks(found, arguments)
    elif arguments.format == "jsonl":
        rows = [suspect._replace(score=round(suspect.score, 4))._asdict() for suspect in suspects]
        write_results(json_lines(rows))
    else:
        as_text = _as_stretches if found.data.layout.is_of_recordings else _as_text
        write_results("".join(map(as_text, suspects)))
