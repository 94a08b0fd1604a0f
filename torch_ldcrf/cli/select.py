"""``ldcrf select``."""

from argparse import Namespace
from itertools import pairwise

import numpy as np

from torch_ldcrf.cli import answers
from torch_ldcrf.cli.labelling_tools import Tool, writing
from torch_ldcrf.cli.tagging import blocks_to_tag, open_tagger
from torch_ldcrf.data.files.formats.bundles import distinct_files
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.raw.documents import Tokens
from torch_ldcrf.data.sentences import Column
from torch_ldcrf.engine.inputs import sentences_of
from torch_ldcrf.errors import printable
from torch_ldcrf.ragged import starts_of
from torch_ldcrf.review.exclusions import excluded_by
from torch_ldcrf.review.picks import Part, Pick, Placed, choose
from torch_ldcrf.tagger import Tagger, engine_of

_MOST_CHARACTERS = 500  # of a sentence in the text. A recording would fill the screen.


def _as_text(pick: Pick) -> str:
    place = f"{pick.file}:{pick.line}: sentence {pick.sentence}, score {pick.score:.3f}"
    rest = " ..." if len(pick.text) > _MOST_CHARACTERS else ""
    return printable(f"{place}: {pick.text[:_MOST_CHARACTERS]}{rest}") + "\n"


def _located(chosen: list[Placed], words: Column) -> Tokens:
    """Each pick is now a text of its own."""
    bases = starts_of([len(one.pick.text) + 1 for one in chosen])
    text = " ".join(one.pick.text for one in chosen)
    start = np.concatenate([one.starts + base for one, base in zip(chosen, bases, strict=False)])
    end = np.concatenate([one.ends + base for one, base in zip(chosen, bases, strict=False)])
    tokens = Tokens(words, start, end, text, bases)
    return tokens._replace(is_line_break=np.array([not w.strip() for w in tokens.as_typed()]))


def _as_json(tagger: Tagger, chosen: list[Placed], tool: Tool | None) -> str:
    """As ``decode`` would label them, and with their places."""
    picks = [one.pick for one in chosen]
    sentences = [one.pick.tokens[a:b] for one in chosen for a, b in pairwise(one.offsets.tolist())]
    block = sentences_of(engine_of(tagger), sentences)
    tokens = _located(chosen, block.words)
    records = answers.records_of(tagger, block, tokens, [[y] for y in tagger.decode(sentences)])
    places = (
        {"sentence": pick.sentence, "file": pick.file, "line": pick.line, "score": pick.score}
        for pick in picks
    )
    placed = [place | record for place, record in zip(places, records, strict=True)]
    others = [one.others for one in chosen]
    if tool is None:
        return answers.as_json(placed, others)
    return answers.as_tasks(tagger, tool, placed, tokens, others)


def run(arguments: Namespace) -> None:
    tagger = open_tagger(arguments)
    engine = engine_of(tagger)
    tool = answers.tool_for(tagger, arguments)
    of_any_file = Layout(encoding=arguments.encoding, checked=arguments.checked)
    excluded = excluded_by(arguments.exclude, of_any_file, engine.layout)
    parts = (
        Part(block.sentences, block.located(), block.excerpt.others, block.excerpt.provenances)
        for path in distinct_files(arguments.files)
        for block in blocks_to_tag(engine, path, arguments)
    )
    chosen = choose(engine, parts, arguments.top, excluded, arguments.whole)
    with writing(arguments.format) as write:
        if arguments.format in (None, "text"):
            write("".join(_as_text(one.pick) for one in chosen))
        elif chosen:
            write(_as_json(tagger, chosen, tool))
