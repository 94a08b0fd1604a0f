"""Features and settings for data that comes with none. Keys that the user has set always win."""

import logging
import re

from torch_ldcrf.config import Config, FeatureGroup, TrainConfig
from torch_ldcrf.data.formats.excerpt import Layout
from torch_ldcrf.data.labels import Survey
from torch_ldcrf.data.sentences import Column, Sentences

_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_BATCH_KEYS = {"max_iter", "tolerance", "period", "history", "l1", "precondition", "copies"}
log = logging.getLogger(__name__)


def _word_templates(word: str) -> list[str]:
    folded = "|lower|digits"
    return [
        f"{word}[0]",
        f"{word}[-2..2]{folded}",
        f"{word}[-2..1]{folded} {word}[-1..2]{folded}",
        f"{word}[-2..2]|shape",
        f"{word}[-1..0]|shape {word}[0..1]|shape",
        f"{word}[-1]|shape {word}[0]|shape {word}[1]|shape",
        f"{word}[0]|outline",
        *(f"{word}[0]{folded}|{end}:{n}" for end in ("prefix", "suffix") for n in (1, 2, 3, 4)),
        f"{word}[-1]{folded}|suffix:3",
        f"{word}[1]{folded}|suffix:3",
    ]


def _tag_templates(tag: str, word: str) -> list[str]:
    return [
        f"{tag}[-2..2]",
        f"{tag}[-2..1] {tag}[-1..2]",
        f"{tag}[-2..0] {tag}[-1..1] {tag}[0..2]",
        f"{tag}[-1..1] {word}[0]|lower|digits",
        f"{tag}[0] {word}[-1]|lower|digits",
        f"{tag}[0] {word}[1]|lower|digits",
    ]


def _is_measurement(column: Column) -> bool:
    """A few other values do not make it text: reading them as numbers then names their line."""
    numbers = list(filter(_DECIMAL.fullmatch, column.values))
    if 2 * sum("." in number for number in numbers) > len(numbers):
        return len(numbers) > 0.9 * len(column.values)
    return len(numbers) == len(column.values) > 200


def _templates(names: list[str], sample: Sentences, short: bool) -> list[str]:
    templates, word = ["bias"], None
    for name, column in zip(names, sample.columns, strict=True):
        if _is_measurement(column):
            templates.append(f"{name}[-2..2]|z")
        elif word is None:
            templates, word = templates + _word_templates(name), name
            # In queries and commands, an earlier word often sets the role of a later one.
            templates += [f"{word}[<]|lower|digits"] if short else []
        elif len(column.values) <= 300:
            templates += _tag_templates(name, word)
        else:
            templates.append(f"{name}[-1..1]")
    return templates


def _trainer(train: TrainConfig, survey: Survey, can_be_online: bool) -> TrainConfig:
    """AdaGrad draws new dropout in each epoch, which L-BFGS can only imitate with copies."""
    if "algorithm" in train.model_fields_set:
        can_be_online = train.algorithm == "adagrad"
    elif train.model_fields_set & _BATCH_KEYS:
        can_be_online = False
    if not can_be_online:
        return train.by_default(l2=0.1, max_iter=100)
    batch_tokens = min(max(survey.tokens / 100, 200), 750)
    return train.by_default(
        algorithm="adagrad",
        l2=0.05,
        learning_rate=0.25,
        dropout=0.3,
        rare_dropout=1.0,
        max_iter=20 if survey.tokens < 100_000 else 15 if survey.tokens < 300_000 else 10,
        batch_size=max(1, round(batch_tokens * survey.sentences / survey.tokens)),
    )


def with_automatic_settings(
    config: Config, layout: Layout, survey: Survey, sample: Sentences, on_one_cpu: bool
) -> Config:
    if config.features or config.model.template or layout.format == "crfsuite":
        return config
    labels, cells = len(survey.counts), survey.tokens * len(survey.counts)
    short = survey.tokens < 16 * survey.sentences and config.triggers is None
    templates = _templates(list(layout.columns or ()), sample, short)
    # Updates need many sequences, and dropping one of a few measurements would lose too much.
    is_text = not all(map(_is_measurement, sample.columns))
    train = _trainer(config.train, survey, on_one_cpu and is_text and survey.sentences >= 100)
    online, chain = train.algorithm == "adagrad", config.model.kind == "crf"
    model = config.model.by_default(
        states=2 if online and chain and labels <= 15 and survey.tokens >= 100_000 else 1,
        bioes=chain and config.model.constraints and survey.scheme == "BIO" and labels <= 25,
        supported=not online or cells > 20_000_000,
        min_count=2 if online and cells > 3_000_000 else 1,
    )
    log.info(f"chose the features: {', '.join(templates)}")
    log.info(
        f"chose states = {model.states}, bioes = {model.bioes}, supported = {model.supported}, "
        f"min_count = {model.min_count}, algorithm = {train.algorithm}, l2 = {train.l2}, "
        f"dropout = {train.dropout}, max_iter = {train.max_iter}"
    )
    return config.but(features=[FeatureGroup(templates=templates)], model=model, train=train)
