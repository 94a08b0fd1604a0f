"""``ldcrf decode``: streams blocks of sentences through a tagger."""

import logging
import os
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torch_ldcrf import warm_up
from torch_ldcrf.choices import SEARCHES
from torch_ldcrf.cli import answers
from torch_ldcrf.cli.streams import layout_from, write_results
from torch_ldcrf.data.files.formats.bundles import distinct_files
from torch_ldcrf.data.files.reading import Block, named_labels, read_blocks
from torch_ldcrf.data.files.text import STDIN
from torch_ldcrf.data.labels.labels import LabelRules
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.engine import Allowed, Engine
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.expansion import expand
from torch_ldcrf.features.familiarity import warn_if_foreign
from torch_ldcrf.interchange.foreign import IMPORTED
from torch_ldcrf.majority import most
from torch_ldcrf.model_files import read_decoding
from torch_ldcrf.native.ahead import compiling_in_a_fork
from torch_ldcrf.native.threads import thread_count, use_threads
from torch_ldcrf.tagger import Tagger, engine_of

_OPTIONS = ("max_steps", "alpha", "threshold", "candidates")
_BY_TOKEN = ("columns", "conllu", "csv", "crfsuite", "ontonotes")
_CONSTRAINTS = LabelRules(unknown="?", separator="|")
_CHECKED_TOKENS = 200  # enough to show what most lines are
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
        labels, unproven, _ = engine_of(tagger).predict(sentences, arguments.decoder, options)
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


def _check_reading(engine: Engine, block: Block, arguments: Namespace) -> bool:
    """Warn if the file may be something else than it was taken for. False if it cannot tell yet."""
    sentences = block.sentences
    advice = ""
    was_guessed = arguments.input_format is None and block.layout.format == "columns"
    if was_guessed and engine.layout.splitter and len(sentences) and not arguments.constrain:
        advice = " If its lines are raw text, pass --input-format text."
        if _may_be_text(engine, block):
            log.warning(f"{sentences.source}: read as one token to a line.{advice}")
            return True
    return warn_if_foreign(engine.extractor, sentences, advice)


def _may_be_text(engine: Engine, block: Block) -> bool:
    """Whether most tokens are several to the model, or the labels are all new to it."""
    splitter = engine.layout.splitter
    words = block.sentences.columns[0]
    assert splitter is not None
    if block.label_field is None:
        is_learned = IMPORTED not in engine.about  # Another tool's model may know any long token.
        sample = words.take(np.arange(min(len(words.ids), _CHECKED_TOKENS))).strings()
        are_several = most(" " in w or (is_learned and splitter.count_words(w) > 1) for w in sample)
        return are_several and not splitter.tokens_have_spaces
    labels = named_labels(block.excerpt.fields[block.label_field], block.layout.label_names)
    are_words = not block.excerpt.tabs and any(map(str.isalpha, labels.values))
    return are_words and not {*labels.values} & {*engine.labels.outer}


def _read_ahead(blocks: Iterator[Block]) -> Iterator[Block]:
    """Python reads the next block while kernels tag this one. A pipe might keep it waiting."""
    if thread_count() == 1:
        yield from blocks
        return
    with ThreadPoolExecutor(1) as reader:
        block = next(blocks, None)
        while block is not None:
            following = reader.submit(next, blocks, None)
            yield block
            block = following.result()


def _decode_files(tagger: Tagger, arguments: Namespace, options: dict[str, Any]) -> tuple[int, int]:
    """Returns how many sentences there were, and how many of them are not proven."""
    sentences = unproven = 0
    engine = engine_of(tagger)
    gap = ""
    layout = replace(layout_from(arguments), tokens=arguments.tokens, model_labels=engine.labels)
    for path in distinct_files(arguments.files):
        write_results(gap)  # Or the next file's first sentence would join this one's last.
        gap = ""
        is_checked = False
        blocks = read_blocks(path, layout, labelled=arguments.constrain, model=engine.layout)
        for block in _read_ahead(blocks) if os.path.isfile(path) and path != STDIN else blocks:
            is_checked = is_checked or _check_reading(engine, block, arguments)
            text, count = _answer(tagger, block, arguments, options)
            write_results(text)
            sentences = sentences + len(block.sentences)
            unproven = unproven + count
            by_line = arguments.format == "jsonl" or block.layout.format not in _BY_TOKEN
            gap = "" if by_line or text.endswith("\n\n") else "\n"
    return sentences, unproven


def _decode(arguments: Namespace) -> None:
    tagger = Tagger.load(
        arguments.model, arguments.device, encoder=arguments.encoder, encoding=arguments.encoding
    )
    if arguments.threads:
        use_threads(arguments.threads)
    options = {
        name: vars(arguments)[name] for name in _OPTIONS if vars(arguments)[name] is not None
    }
    engine = engine_of(tagger)
    name, _ = engine.decoder(arguments.decoder, options)
    if arguments.nbest and arguments.decoder not in (None, "exact"):
        raise LDCRFError("--nbest ranks by probability, so it takes only the decoder exact")
    sentences, unproven = _decode_files(tagger, arguments, options)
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
