"""Features and settings for data that comes with none. Keys that the user has set always win."""

import logging
import re

import numpy as np

from torch_ldcrf.config import Config, FeatureGroup
from torch_ldcrf.data.formats.table import Layout
from torch_ldcrf.data.labels import Survey
from torch_ldcrf.data.sentences import Column, Sentences

_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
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
    values = column.values
    return all(map(_DECIMAL.fullmatch, values)) and (
        len(values) > 200 or any("." in value for value in values)
    )


def _templates(names: list[str], sample: Sentences) -> list[str]:
    templates, word = ["bias"], None
    for name, column in zip(names, sample.columns, strict=True):
        if _is_measurement(column):
            templates.append(f"{name}[-2..2]|z")
        elif word is None:
            templates, word = templates + _word_templates(name), name
        elif len(column.values) <= 300:
            templates += _tag_templates(name, word)
        else:
            templates.append(f"{name}[-1..1]")
    return templates


def with_automatic_settings(
    config: Config, layout: Layout, survey: Survey, sample: Sentences
) -> Config:
    if config.features or config.model.template or layout.format == "crfsuite":
        return config
    labels = len(survey.counts)
    templates = _templates(list(layout.columns or ()), sample)
    model = config.model.by_default(
        supported=True, bioes=survey.scheme == "BIO" and labels <= 15 and config.model.kind == "crf"
    )
    train = config.train.by_default(l2=0.1, tolerance=2e-3, max_iter=60)
    log.info(f"chose {len(templates)} template lines {np.size(labels)}")
    return config.but(features=[FeatureGroup(templates=templates)], model=model, train=train)  # type: ignore[no-any-return]
