"""The train, dev and test data that a config names, and folds of the training data."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_ldcrf.config import Config, DataConfig
from torch_ldcrf.data.corpora import corpus_file
from torch_ldcrf.data.formats.table import Layout
from torch_ldcrf.data.reading import Corpus
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.errors import LDCRFError


@dataclass(frozen=True)
class _Side:
    blocks: Iterable[Sentences]
    folds: int
    fold: int
    run: int
    held_out: bool

    def __iter__(self) -> Iterator[Sentences]:
        done = 0
        for block in self.blocks:
            inside = (done + np.arange(len(block))) // self.run % self.folds == self.fold
            done += len(block)
            if (inside == self.held_out).any():
                yield block.select(np.flatnonzero(inside == self.held_out))


def fold_of(
    blocks: Iterable[Sentences], folds: int, fold: int
) -> tuple[Iterable[Sentences], Iterable[Sentences]]:
    """What to train on, and what is held out.

    Folds take turns at runs of up to 100 sentences. Neighbours share words, so single sentences
    would flatter a model, while one long stretch could miss a whole kind of text.
    """
    sentences = sum(map(len, blocks))
    if not 2 <= folds <= sentences:
        raise LDCRFError(f"cannot make {folds} folds of {sentences} sentences")
    run = min(100, max(1, sentences // (10 * folds)))
    train, held_out = (_Side(blocks, folds, fold, run, side) for side in (False, True))
    in_memory = not isinstance(blocks, Corpus) or blocks.is_in_memory
    return list(train) if in_memory else train, held_out


def files_of(data: DataConfig, split: str) -> list[str]:
    files: list[str] = getattr(data, split)
    return [str(corpus_file(data.corpus, file)) for file in files] if data.corpus else files


class Splits(NamedTuple):
    train: Iterable[Sentences]
    dev: Iterable[Sentences] | None
    test: Iterable[Sentences] | None
    layout: Layout


def read_splits(config: Config) -> Splits:
    data, keep = config.data, config.train.cache_dir is None
    if not data.train:
        raise LDCRFError("there is no training data: pass --train or set data.train")
    if data.dev and data.dev_share:
        raise LDCRFError("set data.dev or data.dev_share, not both")
    corpus = Corpus(files_of(data, "train"), data.layout(), keep=keep)
    dev, test = (
        Corpus(files, data.layout(), corpus.layout, keep) if files else None
        for files in (files_of(data, "dev"), files_of(data, "test"))
    )
    if data.dev_share:
        folds = round(1 / data.dev_share)
        return Splits(*fold_of(corpus, folds, folds - 1), test, corpus.layout)
    return Splits(corpus, dev, test, corpus.layout)
