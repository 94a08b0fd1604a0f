"""The labelled data of a run, surveyed and split as the model will split new text."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from torch_ldcrf.choices import INLINE, SEGMENTED
from torch_ldcrf.config import Config, ModelConfig
from torch_ldcrf.data.files.preview import show_first_tokens
from torch_ldcrf.data.labels.labels import LabelRules, LabelSet
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.raw.learning import learn_splitter
from torch_ldcrf.data.raw.splitter import FOR_SEGMENTING, Splitter
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.data.survey import Survey
from torch_ldcrf.data.tables.roles import describe_roles
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.training.data.encoders import Encoders
from torch_ldcrf.training.data.splits import Splits
from torch_ldcrf.training.data.texts import has_spans, in_one_scheme, split_anew, splitter_for_spans
from torch_ldcrf.training.data.unlabelled import Unlabelled
from torch_ldcrf.training.data.workers import Workers

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Prepared:
    """``blocks`` and ``dev`` are read several times. A copy with fewer keeps survey and labels."""

    blocks: Iterable[Sentences]
    dev: Iterable[Sentences] | None
    layout: Layout
    rules: LabelRules
    survey: Survey
    channels: Sequence[int]  # of recordings. The model learns their ranges.
    workers: Workers
    encoders: Encoders
    known_splitter: Splitter | None  # from spans, or from a worker that has learned it
    dev_repeats: str | None = None  # as in ``Splits``
    unlabelled: Unlabelled | None = None
    _label_sets: dict[bool, LabelSet] = field(default_factory=dict)

    @property
    def unseen_dev(self) -> Iterable[Sentences] | None:
        """The dev data, if it can choose settings."""
        return None if self.dev_repeats else self.dev

    def labels(self, model: ModelConfig) -> LabelSet:
        if (bioes := model.bioes) not in self._label_sets:
            repair = model.constraints or bioes
            self._label_sets[bioes] = LabelSet.collect(
                self.blocks, self.rules, self.survey.scheme, bioes, repair, self.survey.are_classes
            )
        return self._label_sets[bioes]

    @cached_property
    def splitter(self) -> Splitter:
        if self.layout.format == SEGMENTED:
            return FOR_SEGMENTING
        return self.known_splitter or learn_splitter(self.blocks)

    def splitter_for(self, extractor: Extractor) -> Splitter | None:
        """A model that needs more than words takes raw text only if it was trained on spans."""
        return self.splitter if extractor.takes_words_alone() else self.known_splitter


def prepare(
    config: Config,
    splits: Splits,
    workers: Workers | None = None,
    encoders: Encoders | None = None,
    keeps_tokens: bool = False,
) -> Prepared:
    """Also says what the data holds. ``keeps_tokens`` is for a caller's loop, which has them."""
    blocks, dev, layout = splits.train, splits.dev, splits.layout
    splitter = None
    if has_spans(blocks):
        splitter = splitter_for_spans(blocks, not keeps_tokens, layout.format == INLINE)
    if splitter is not None and not keeps_tokens:
        in_memory = config.train.cache_dir is None
        blocks = split_anew(blocks, splitter, in_memory)
        dev = dev and split_anew(dev, splitter, in_memory)
    rules = config.data.rules()
    channels = layout.channels if layout.is_of_recordings else ()
    blocks = in_one_scheme(blocks, rules) if splitter is not None else blocks
    keys = config.data
    survey = Survey.of(blocks, rules, keys.scheme, bool(channels), keys.labels_differ_by_case)
    log.info(str(survey))
    show_first_tokens(blocks, layout)
    if channels or len(layout.roles or ()) > 2:
        log.info(f"roles of the columns: {describe_roles(layout)}")
    shared = workers or Workers(), encoders or Encoders()
    unlabelled = None
    if keys.unlabelled or splits.unlabelled is not None:
        labelled = [blocks, dev or (), splits.test or ()]
        unlabelled = Unlabelled(keys, splits.unlabelled, labelled)
    return Prepared(
        blocks,
        dev,
        layout,
        rules,
        survey,
        channels,
        *shared,
        splitter,
        splits.dev_repeats,
        unlabelled,
    )
