"""A run that fine-tunes an encoder.

Its settings follow from the sizes of the data and the encoder, as trials would take too long.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_ldcrf.choices import FINE_TUNING, NO_NETWORK
from torch_ldcrf.config import AUTOMATIC, Config, FeatureGroup, TrainConfig
from torch_ldcrf.data.grouping import Grouping
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.data.survey import Survey
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.encoders.piece_inputs import PieceInputs
from torch_ldcrf.training.data.holdout import share_of, sides
from torch_ldcrf.training.data.prepared import Prepared
from torch_ldcrf.training.pipeline import Job
from torch_ldcrf.training.recipes.automatic import (
    describe_features,
    describe_keys,
    expanded,
    lookup_templates,
    text_templates,
)
from torch_ldcrf.training.recipes.base import Grid, Recipe
from torch_ldcrf.training.recipes.held_out import (
    DECODER_KEYS,
    HeldOut,
    sample_of_dev,
    with_best_decoder,
    with_best_scale,
)

if TYPE_CHECKING:
    from torch_ldcrf.training.recipes.encoder import Encoder

# The usual rate for an encoder of this size. A step changes a wider or deeper one's output more.
_USUAL_RATE = 5e-5
_USUAL_WIDTH = 768
_USUAL_DEPTH = 6
_HIGHEST_RATE = 4e-3  # as for a small network with random weights
_BATCH_SENTENCES = 16
_BATCH_TOKENS = 512  # Long sequences come in smaller batches, so that there are enough updates.
_LONGEST_CHAIN = 2048  # tokens on average. Fewer and longer sequences would give too few updates.
_UPDATES = 800  # The encoder needs about so many to adapt, however small the corpus.
_EPOCHS_RANGE = (4, 30)
_SOME_CAPITALS = 0.02  # of the tokens. Queries in lower case have fewer.
_TOKENS_FOR_FEATURES = 15_000  # With fewer, most sparse features would occur only once.
_HELD_OUT_SHARE = 0.1
_MOST_HELD_OUT = 6000  # tokens. They are not trained on, and more would choose little better.
_FEWEST_SENTENCES = 200  # With fewer, what could be held out would tell nothing.
_RARE = 10  # tokens. A label that has fewer needs all of them for training.
log = logging.getLogger(__name__)


def _encoder_rate(encoder: Any) -> float:
    """``encoder`` is a config of ``transformers``."""
    width = encoder.hidden_size
    depth = getattr(encoder, "num_hidden_layers", _USUAL_DEPTH)
    rate = _USUAL_RATE * (_USUAL_WIDTH / width) ** 2 * (_USUAL_DEPTH / depth) ** 0.5
    return float(f"{min(rate, _HIGHEST_RATE):.1g}")


def _is_blind_to_case(encoder: Encoder, blocks: Iterable[Sentences]) -> bool:
    """Whether the text has capitals, and the encoder cannot see them."""
    capital, small = (encoder.inputs.pieces.of([word])[1].tolist() for word in ("The", "the"))
    words = next(iter(blocks)).columns[0]
    has_capital = np.array([word != word.lower() for word in words.values])
    return capital == small and has_capital[words.ids].mean() > _SOME_CAPITALS


def _with_sparse_features(config: Config, data: Prepared, encoder: Encoder) -> Config:
    """They helped beside an encoder only where they saw something that it does not."""
    is_open = not (config.features or config.model.template or config.train.init_from)
    is_large = data.survey.tokens >= _TOKENS_FOR_FEATURES
    if is_open and is_large and _is_blind_to_case(encoder, data.blocks):
        log.info(
            "the encoder ignores capitals, so sparse features are added. For a model that "
            "converts to a folder of transformers, --set 'features=[{templates=[\"bias\"]}]'"
        )
        config = config.but(features=[FeatureGroup(templates=[AUTOMATIC])])
    if not config.asks_for_automatic:
        return config
    # Left to themselves, they would learn the training data by heart before the encoder could.
    return config.by_default_in("train", dropout=0.5, rare_dropout=1.5, margin=2.0)


def _features(config: Config, data: Prepared) -> list[FeatureGroup]:
    word, *others = data.layout.columns or ()
    if config.features or config.model.template:
        is_wanted = config.asks_for_automatic
        automatic = text_templates(config, data) if is_wanted else []
        return expanded(config, automatic) if config.features else []
    if others:
        log.warning(
            f"the encoder reads {word!r} alone. To learn from {', '.join(map(repr, others))} "
            f'too, add the template "{AUTOMATIC}".'
        )
    return expanded(config, ["bias", *lookup_templates(word, config)])


def _trainer(train: TrainConfig, survey: Survey, encoder: Encoder) -> TrainConfig:
    length = survey.tokens / survey.sentences
    if length > _LONGEST_CHAIN and train.piece_length is None:
        log.info(f"the sequences are long, so training cuts them at {_BATCH_TOKENS} tokens")
        train = train.but(piece_length=_BATCH_TOKENS)
    length = min(length, train.piece_length or length)
    train = train.by_default(
        batch_size=min(max(round(_BATCH_TOKENS / length), 1), _BATCH_SENTENCES)
    )
    fewest, most = _EPOCHS_RANGE
    updates = math.ceil(survey.tokens / length / train.batch_size)
    train = train.by_default(
        algorithm="adamw",
        learning_rate=_encoder_rate(encoder.network.config),
        max_iter=min(max(math.ceil(_UPDATES / updates), fewest), most),
        tolerance=0.0,
        patience=most,  # The rates fall to the end, so the last epochs are never skipped.
    )
    if train.algorithm != "adamw":
        raise LDCRFError(
            f"an encoder is trained by adamw, but train.algorithm is {train.algorithm}"
        )
    return train


def _have_rare_labels(blocks: Iterable[Sentences], survey: Survey) -> np.ndarray:
    """A flag for each sentence."""
    flags = []
    for block in blocks:
        assert block.labels is not None
        is_rare = np.array([survey.counts.get(y, _RARE) < _RARE for y in block.labels.values])
        running = np.concatenate([[0], is_rare[block.labels.ids].cumsum()])
        flags.append(np.diff(running[block.offsets]) > 0)
    return np.concatenate(flags)


class FineTuning(Recipe):
    @classmethod
    def starting_from(cls, given: Config, earlier: Engine) -> Config:
        """A run that starts from a fine-tuned model goes on fine-tuning its encoder."""
        if not isinstance(pieces := earlier.extractor.network_input, PieceInputs):
            return given
        source, name = given.train.init_from, pieces.identity.name
        if given.model.encoder_mode not in (None, FINE_TUNING):
            raise LDCRFError(
                f"{source} has a fine-tuned encoder. "
                "To start from it, leave model.encoder_mode unset."
            )
        if given.model.encoder not in (None, name):
            raise LDCRFError(
                f"{source} brings its own encoder, {name}. To start from it, leave model.encoder "
                f"unset. To use {given.model.encoder}, leave train.init_from unset."
            )
        config = given.but_in("model", encoder=name, encoder_mode=FINE_TUNING)
        if earlier.extractor.has_sparse_features and not (given.features or given.model.template):
            config = config.but(features=[FeatureGroup(templates=[AUTOMATIC])])
        states = earlier.design.graph.widest_label
        return config.by_default_in("model", states=states, bioes=earlier.labels.recoded)

    @classmethod
    def suits(cls, given: Config, data: Prepared) -> bool:
        return given.model.fine_tunes

    @classmethod
    def resuming(cls, given: Config, resumed: Config, data: Prepared) -> Config:
        """It had no trials, so the same rules give the same settings."""
        return given.by_default_in("train", max_iter=resumed.train.max_iter)

    @cached_property
    def job(self) -> Job:
        """Only the job's origin holds the encoder, and lets it go at the start."""
        from torch_ldcrf.training.optimisers import fine_tuning  # These import torch.
        from torch_ldcrf.training.recipes.encoder import Encoder

        given, data = self.given, self.data
        if (
            given.stages
            or given.triggers
            or given.model.kind == "maxent"
            or given.model.network not in (None, NO_NETWORK)
        ):
            raise LDCRFError(
                "stages, triggers, model.network and kind = maxent cannot go with fine-tuning"
            )
        self.origin.network = encoder = Encoder.of(given, self.origin.earlier, data.layout)
        self.origin.digest = encoder.inputs.identity.digest
        config = _with_sparse_features(given, data, encoder)
        train = _trainer(config.train, data.survey, encoder)
        config = config.but(features=_features(config, data), train=train)
        return Job(config, data, self.origin, trainer=fine_tuning.FineTuning)

    def choose(self) -> Job:
        """Without dev data, some sentences are held out for ``finish`` and for the best epoch."""
        data = self.data
        if data.dev_repeats == "test":
            data = replace(data, dev=None, dev_repeats=None)
        if data.dev is not None or not self.job.config.train.patience:
            return self.job
        grouping = Grouping.of(data.blocks, are_recordings=False)
        if data.survey.sentences >= _FEWEST_SENTENCES and grouping.size > 1:
            flags = share_of(grouping, min(_HELD_OUT_SHARE, _MOST_HELD_OUT / data.survey.tokens))
            needed = grouping.numbers[_have_rare_labels(data.blocks, data.survey)]
            flags &= ~np.isin(grouping.numbers, needed)
            if count := len(np.unique(grouping.numbers[flags])):
                train, dev = sides(data.blocks, flags)
                log.info(
                    f"{count:,} of {grouping} are held out, to choose the epoch and the decoder. "
                    "To train on them too, pass --dev or set patience=0."
                )
                return replace(self.job, data=replace(data, blocks=train, dev=dev))
        log.info("there is too little data to hold some out, so the last epoch is kept")
        return replace(self.job, data=data)

    def grid(self) -> Grid:
        rate = self.job.config.train.learning_rate
        assert rate is not None
        return {"train.learning_rate": [rate / 2, rate * 2]}

    def describe(self, config: Config) -> list[str]:
        keys = describe_keys(config, model="states", train="learning_rate batch_size max_iter")
        return [describe_features(config), keys]

    def finish(self, job: Job, engine: Engine) -> Config:
        """Choose the scale and the decoder, and apply the scale."""
        config, given = job.config, self.given
        is_open = "final_scale" not in given.train.model_fields_set and config.model.kind == "crf"
        dev = job.data.unseen_dev
        if not dev or (not is_open and given.decode.model_fields_set & DECODER_KEYS):
            return config
        held_out = HeldOut.of(engine, [sample_of_dev(dev)], job.data.rules)
        if is_open:
            config = with_best_scale(config, held_out)
            engine.module.scale_scores(config.train.final_scale)
            held_out = held_out.finished(config.train.final_scale)
        return with_best_decoder(config, given, held_out)
