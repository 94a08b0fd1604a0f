"""The train, dev and test data that a config names."""

import hashlib
import logging
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.config import Config
from torch_ldcrf.data.files.preview import refuse_senseless
from torch_ldcrf.data.files.reading import TABLE_BLOCK, LabelledFiles
from torch_ldcrf.data.grouping import Grouping
from torch_ldcrf.data.label_files.partners import refuse_unused
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.raw.passages import UNLABELLED
from torch_ldcrf.data.sentences import Sentences, concatenated
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.storage.config_files import files_of
from torch_ldcrf.training.data.holdout import share_of, sides
from torch_ldcrf.training.data.leaks import leak, say_shared_groups

log = logging.getLogger(__name__)


class Splits(NamedTuple):
    train: Iterable[Sentences]
    dev: Iterable[Sentences] | None
    test: Iterable[Sentences] | None
    layout: Layout
    dev_repeats: str | None = None  # "train" or "test". Such dev data must not choose settings.
    unlabelled: Any = None  # a caller's texts or sentences. Those of files are read later.

    def checked(self, config: Config) -> "Splits":
        """Refuses dev or test data whose score would be one of the training data."""
        are_recordings = self.layout.is_of_recordings
        repeats = None
        for name, scored in [("dev", self.dev), ("test", self.test)]:
            if scored is None:
                continue
            if (cause := leak(self.train, scored, "training", are_recordings)) is None:
                say_shared_groups(self.train, scored, name)
            elif name == "dev" and config.train.patience:
                log.info(f"the dev data only says when to stop, as {cause}")
                repeats = "train"
            else:
                raise LDCRFError(
                    f"the {name} data would not give a fair score: {cause}. Train without it."
                )
        if self.dev and self.test and (cause := leak(self.dev, self.test, "dev", are_recordings)):
            if config.train.patience:
                raise LDCRFError(f"the test data would choose its own best iteration: {cause}")
            log.info(f"the dev data chooses no settings, as it is test data: {cause}")
            repeats = "test"
        return self._replace(dev_repeats=repeats)

    def as_one_table(self, config: Config) -> "Splits":
        """Files of signals then give the same model as one table of them and their labels would."""
        if not config.data.labels or config.train.cache_dir is not None:
            return self
        blocks = list(self.train)
        is_clean = all(
            b.columns[i].numbers is not None for b in blocks for i in self.layout.channels
        )
        if len(blocks) == 1 or not is_clean:  # A slip is found later, and needs its file's name.
            return self
        whole = concatenated(blocks)
        whole = whole if config.data.weight_column else replace(whole, weights=None)
        return self._replace(train=list(whole.pieces(TABLE_BLOCK)))

    def holding_out(self, share: float) -> "Splits":
        """With that share of the training data as its dev data."""
        if share and self.dev is not None:
            raise LDCRFError("set data.dev or data.dev_share, not both")
        if not share:
            return self
        grouping = Grouping.of(self.train, self.layout.is_of_recordings)
        frames = int(grouping.lengths.sum())
        if self.layout.is_of_recordings and len(grouping.numbers) == 1 and share * frames >= 1:
            log.info("the dev data is the end of the only recording")
            halves = next(iter(self.train)).cut(
                np.array([0, frames - round(share * frames), frames])
            )
            train, dev = sides([halves], np.array([False, True]))
            return self._replace(train=train, dev=dev)
        flags = share_of(grouping, share)
        log.info(f"the dev data is {len(np.unique(grouping.numbers[flags])):,} of {grouping}")
        train, dev = sides(self.train, flags)
        return self._replace(train=train, dev=dev)


def _refuse_a_lone_label(blocks: Iterable[Sentences]) -> None:
    labels = {label for block in blocks for label in (block.labels or [()])[0]}
    if UNLABELLED in labels and len(labels) == 2:
        raise LDCRFError(
            f"the label files have only the label {min(labels - {UNLABELLED})!r}, so a model "
            "would give it to every frame. Name that of the other frames with --background."
        )


def read_files(config: Config, known: Splits | None = None) -> Splits:
    """``known`` holds the training data, if that need not be read."""
    data = config.data
    keep = config.train.cache_dir is None
    is_corpus = known is not None and bool(data.train)
    if known is None:
        if not data.train:
            raise LDCRFError("there is no training data: pass --train or set data.train")
        train = LabelledFiles(files_of(data, "train"), config.layout(), keep=keep)
        known = Splits(train, None, None, train.layout)
    if data.labels:
        _refuse_a_lone_label(known.train)
    # A user who names the columns, or goes on from another model, knows what the file holds.
    refuse_senseless(known.train, known.layout, bool(data.columns or config.train.init_from))
    dev, test = (
        LabelledFiles(files, data.layout(), known.layout, keep) if files else None
        for files in (files_of(data, "dev"), files_of(data, "test"))
    )
    every = [files for files in (known.train, dev, test) if isinstance(files, LabelledFiles)]
    if data.labels and not (every or is_corpus):
        raise LDCRFError("data.labels are matched to files of signals. For data in memory, pass y.")
    if not is_corpus:  # ``read`` has checked its label files.
        refuse_unused(files.label_files for files in every)
    return known._replace(dev=dev, test=test)


def data_digest(blocks: Iterable[Sentences]) -> str:
    digest = hashlib.sha256()
    for block in blocks:
        attributes = block.attributes
        for column in [*block.columns, block.labels, attributes and attributes.names]:
            if column and column.numbers is not None:
                digest.update(block.readings(column).tobytes())
            elif column:
                strings = "\0".join(column.values).encode(errors="replace")
                digest.update(strings + column.ids.tobytes())
        for array in (block.offsets, block.weights, *(attributes[1:] if attributes else ())):
            digest.update(b"" if array is None else np.ascontiguousarray(array).data)
    return digest.hexdigest()
