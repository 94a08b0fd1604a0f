"""``ldcrf decode``: streams blocks of sentences through a tagger."""

import logging
from argparse import Namespace
from dataclasses import replace
from typing import Any

from torch_ldcrf.choices import SEARCHES
from torch_ldcrf.cli import answers
from torch_ldcrf.cli.streams import layout_from, write_results
from torch_ldcrf.data.formats.bundles import distinct_files
from torch_ldcrf.data.labels import LabelRules
from torch_ldcrf.data.reading import Block, read_blocks
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.engine import Allowed
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.native.threads import use_threads
from torch_ldcrf.tagger import Tagger, engine_of

_OPTIONS = ("max_steps", "alpha", "threshold", "candidates")
_BY_TOKEN = ("columns", "conllu", "csv", "crfsuite", "ontonotes")
_CONSTRAINTS = LabelRules(unknown="?", separator="|")
log = logging.getLogger(__name__)


def _allowed(tagger: Tagger, sentences: Sentences) -> Allowed:
    assert sentences.labels is not None
    values, ids = sentences.labels
    cells = [[text] if text in tagger.labels else _CONSTRAINTS.options(text) for text in values]
    engine_of(tagger).labels.flags_of(cells, sentences.labels, sentences)
    return sentences.split([cells[index] for index in ids.tolist()])


def _answer(
    tagger: Tagger, block: Block, arguments: Namespace, options: dict[str, Any]
) -> tuple[str, int]:
    """The text to write, and how many of its sentences are not proven."""
    sentences: Any = block.sentences
    own_format = arguments.format is None or (arguments.format, block.layout.format) == (
        "conll",
        "columns",
    )
    simple = own_format and not (arguments.nbest or arguments.verbose)
    if not len(sentences):
        return block.answer([]) if simple else "", 0
    if simple and not arguments.constrain:
        labels, unproven = engine_of(tagger).predict(sentences, arguments.decoder, options)
        return block.answer(labels.strings()), unproven
    allowed = _allowed(tagger, sentences) if arguments.constrain else None
    if arguments.nbest:
        ranked = tagger.nbest(
            sentences, arguments.nbest, allowed=allowed, max_steps=arguments.max_steps
        )
    else:
        ranked = [
            [best]
            for best in tagger.decode(sentences, arguments.decoder, allowed=allowed, **options)
        ]
    unproven = sum(not (ranks and ranks[0].proven) for ranks in ranked)
    if simple:
        return block.answer([label for ranks in ranked for label in ranks[0].labels]), unproven
    if arguments.format == "jsonl":
        return answers.as_json_lines(
            tagger, block, ranked, bool(arguments.nbest), arguments.verbose
        ), unproven
    return answers.as_columns(
        tagger, block, ranked, bool(arguments.nbest), arguments.verbose
    ), unproven


def run(arguments: Namespace) -> None:
    tagger = Tagger.load(
        arguments.model, arguments.device, encoder=arguments.encoder, encoding=arguments.encoding
    )
    if arguments.threads:
        use_threads(arguments.threads)
    options = {
        name: vars(arguments)[name] for name in _OPTIONS if vars(arguments)[name] is not None
    }
    name, _ = engine_of(tagger).decoder(arguments.decoder, options)
    if arguments.nbest and arguments.decoder not in (None, "exact"):
        raise LDCRFError("--nbest ranks by probability, so it takes only the decoder exact")
    sentences = unproven = 0
    layout, gap = replace(layout_from(arguments), tokens=arguments.tokens), ""
    for path in distinct_files(arguments.files):
        write_results(gap)  # Or the next file's first sentence would join this one's last.
        gap = ""
        for block in read_blocks(
            path, layout, labelled=arguments.constrain, model=engine_of(tagger).layout
        ):
            text, count = _answer(tagger, block, arguments, options)
            write_results(text)
            sentences, unproven = sentences + len(block.sentences), unproven + count
            by_line = arguments.format == "jsonl" or block.layout.format not in _BY_TOKEN
            gap = "" if by_line or text.endswith("\n\n") else "\n"
    if unproven and (name in SEARCHES or arguments.nbest):
        log.warning(
            f"{unproven:,} of {sentences:,} sentences reached the bound of the search, "
            "and are not proven best"
        )
