"""``ldcrf decode``: streams blocks of sentences through a tagger."""

import logging
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch_ldcrf.choices import LABELLING_TOOLS, SEARCHES, SEGMENT_FORMATS
from torch_ldcrf.cli import answers, segments
from torch_ldcrf.cli.labelling_tools import Tool, controls_for, writing
from torch_ldcrf.cli.tagging import blocks_to_tag, open_tagger
from torch_ldcrf.data.files.formats.bundles import distinct_files
from torch_ldcrf.data.files.reading import Block
from torch_ldcrf.data.labels.labels import LabelRules
from torch_ldcrf.data.raw.documents import with_spaces_between
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.decoding.segments import Segment
from torch_ldcrf.engine import warm_up
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.expansion import expand
from torch_ldcrf.native.ahead import compiling_in_a_fork
from torch_ldcrf.storage.model_files import read_decoding
from torch_ldcrf.tagger import Tagger, engine_of

_OPTIONS = ("max_steps", "alpha", "threshold", "candidates")
_BY_TOKEN = ("columns", "conllu", "csv", "crfsuite", "ontonotes")
_AS_JSON = ("jsonl", *LABELLING_TOOLS)
_CONSTRAINTS = LabelRules(unknown="?", separator="|")
log = logging.getLogger(__name__)


def _constrained(tagger: Tagger, sentences: Sentences) -> Sentences:
    assert sentences.labels is not None
    values, ids = sentences.labels
    cells = [[text] if text in tagger.labels else _CONSTRAINTS.options(text) for text in values]
    flags = engine_of(tagger).labels.flags_of(cells, sentences.labels, sentences)
    return replace(sentences, allowed=flags[ids] if sentences.tokens else None)


def _answer(
    tagger: Tagger, tool: Tool | None, block: Block, arguments: Namespace, options: dict[str, Any]
) -> tuple[str, int]:
    """The text to write, and how many of its sentences are not proven."""
    sentences: Any = block.sentences
    keeps_columns = arguments.format == "conll" and block.layout.format == "columns"
    own_format = arguments.format is None or keeps_columns
    simple = own_format and not (arguments.nbest or arguments.verbose)
    if not len(sentences):
        return block.answer([]) if simple else "", 0
    sentences = _constrained(tagger, sentences) if arguments.constrain else sentences
    if simple:
        labels, unproven, _ = engine_of(tagger).predict(sentences, arguments.decoder, options)
        return block.answer(labels.strings()), unproven
    if arguments.nbest:
        ranked = tagger.nbest(sentences, arguments.nbest, max_steps=arguments.max_steps)
    else:
        ranked = [[best] for best in tagger.decode(sentences, arguments.decoder, **options)]
    unproven = sum(not (ranks and ranks[0].proven) for ranks in ranked)
    details = bool(arguments.nbest), arguments.verbose
    if arguments.format not in _AS_JSON:
        return answers.as_columns(tagger, block, ranked, *details), unproven
    tokens = block.located()
    if tokens is None and tool is not None:
        tokens = with_spaces_between(sentences.words, sentences.offsets)
    records = answers.records_of(tagger, sentences, tokens, ranked, *details)
    others = answers.others_of(block, bool(arguments.nbest))
    if tool is None or tokens is None:
        return answers.as_json(records, others), unproven
    return answers.as_tasks(tagger, tool, records, tokens, others), unproven


def _decode_files(
    tagger: Tagger, arguments: Namespace, options: dict[str, Any], write: Callable[[str], None]
) -> tuple[int, int]:
    """Returns how many sentences there were, and how many of them are not proven."""
    sentences = unproven = 0
    engine = engine_of(tagger)
    tool = answers.tool_for(tagger, arguments)
    gap = ""
    for path in distinct_files(arguments.files):
        write(gap)  # Or the next file's first sentence would join this one's last.
        gap = ""
        for block in blocks_to_tag(engine, path, arguments, labelled=arguments.constrain):
            text, count = _answer(tagger, tool, block, arguments, options)
            write(text)
            sentences += len(block.sentences)
            unproven += count
            by_line = arguments.format in _AS_JSON or block.layout.format not in _BY_TOKEN
            gap = "" if by_line or text.endswith("\n\n") else "\n"
    return sentences, unproven


def _write_segments(tagger: Tagger, arguments: Namespace, options: dict[str, Any]) -> None:
    def tagged() -> Iterator[tuple[Block, list[list[Segment]]]]:
        for path in distinct_files(arguments.files):
            for block in blocks_to_tag(engine_of(tagger), path, arguments, arguments.constrain):
                if len(own := block.sentences):
                    given: Any = _constrained(tagger, own) if arguments.constrain else own
                    yield block, tagger.segments(given, arguments.decoder, **options)

    recordings = segments.recordings_of(tagged())
    if arguments.format == "audacity":
        segments.write_tracks(recordings, arguments)
    else:
        segments.write_table(recordings)


def _decode(arguments: Namespace) -> None:
    tagger = open_tagger(arguments)
    flags = vars(arguments)
    options = {name: flags[name] for name in _OPTIONS if flags[name] is not None}
    engine = engine_of(tagger)
    name, _ = engine.decoder(arguments.decoder or ("exact" if arguments.nbest else None), options)
    if arguments.nbest and arguments.decoder not in (None, "exact"):
        raise LDCRFError("--nbest ranks by probability, so it takes only the decoder exact")
    if arguments.format in (*LABELLING_TOOLS, *SEGMENT_FORMATS) and (
        arguments.nbest or arguments.verbose
    ):
        raise LDCRFError(f"--format {arguments.format} has no place for --nbest or --verbose")
    if arguments.out and arguments.format != "audacity":
        raise LDCRFError("--out is for --format audacity. Other formats go to standard output.")
    if arguments.format in SEGMENT_FORMATS:
        controls_for(arguments, [])  # This refuses the flag of another format.
        return _write_segments(tagger, arguments, options)
    with writing(arguments.format) as write:
        sentences, unproven = _decode_files(tagger, arguments, options, write)
    kind = "recordings" if engine.extractor.numeric_columns() else "sentences"
    if unproven and (name in SEARCHES or arguments.nbest):
        log.warning(
            f"{unproven:,} of {sentences:,} {kind} reached the bound of the search, "
            "and are not proven best"
        )


def run(arguments: Namespace) -> None:
    def compile_decoder() -> None:
        own, is_latent = read_decoding(Path(arguments.model))
        warm_up.one_decoder(arguments.decoder or own, is_latent)

    # On a first run, this process compiles the features' kernels meanwhile.
    with compiling_in_a_fork(compile_decoder, expand) if arguments.owns_process else nullcontext():
        _decode(arguments)
