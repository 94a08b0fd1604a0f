"""What ``decode`` and ``select`` share: opening a model, and reading files for it."""

import os
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from torch_ldcrf.cli.streams import layout_from
from torch_ldcrf.data.files.reading import Block, read_blocks
from torch_ldcrf.data.files.text import STDIN
from torch_ldcrf.data.files.text_or_tokens import may_be_text
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.familiarity import warn_if_foreign
from torch_ldcrf.interchange.foreign import IMPORTED
from torch_ldcrf.native.threads import thread_count, use_threads
from torch_ldcrf.tagger import Tagger


def open_tagger(arguments: Namespace) -> Tagger:
    tagger = Tagger.load(
        arguments.model, arguments.device, encoder=arguments.encoder, encoding=arguments.encoding
    )
    if arguments.threads:
        use_threads(arguments.threads)
    return tagger


def _check_reading(engine: Engine, block: Block, is_format_open: bool) -> bool:
    """Whether it can tell yet that the file is what it was taken for. It refuses one in doubt."""
    sentences = block.sentences
    advice = ""
    was_guessed = is_format_open and block.layout.format == "columns"
    if was_guessed and engine.layout.splitter and len(sentences):
        advice = " If its lines are raw text, pass --input-format text."
        is_learned = IMPORTED not in engine.about
        if may_be_text(block, engine.layout.splitter, engine.labels.outer, is_learned):
            raise LDCRFError(
                f"{sentences.source}: each line may be a text, or a token with its columns. "
                "Pass --input-format text, or --input-format columns."
            )
    return warn_if_foreign(engine.extractor, sentences, advice)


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


def blocks_to_tag(
    engine: Engine, path: str, arguments: Namespace, labelled: bool = False
) -> Iterator[Block]:
    """Stream a file, with a warning if it does not seem to fit the model."""
    layout = replace(layout_from(arguments), tokens=arguments.tokens, model_labels=engine.labels)
    blocks = read_blocks(path, layout, labelled=labelled, model=engine.layout)
    is_format_open = arguments.input_format is None and not labelled
    is_checked = False
    for block in _read_ahead(blocks) if os.path.isfile(path) and path != STDIN else blocks:
        if arguments.tokens and block.layout.format != "text":
            raise LDCRFError(f"--tokens is for plain text, and {path} is {block.layout.format}")
        engine.check_readings(block.sentences)
        is_checked = is_checked or _check_reading(engine, block, is_format_open)
        yield block
