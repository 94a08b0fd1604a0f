"""From a config to templates, and to the kinds of weight that each template gets."""

import logging
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torch_ldcrf.config import Config, FeatureGroup, TriggerConfig
from torch_ldcrf.data.files.text import read_text
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.template_files import TemplateFile, by_kind, read_template_file
from torch_ldcrf.features.templates import Names, Reference, Template, columns_read, parse_template
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.wiring import SCOPES

_DIRECTIONS = {"both": ["<", ">"], "before": ["<"], "after": [">"], "none": ["<>"]}
log = logging.getLogger(__name__)


class FeaturePlan(NamedTuple):
    templates: list[Template]
    cutoffs: Array  # [templates, scopes], and a last row for attributes or word vectors
    proposes_triggers: Array  # [templates]: its features count only once they are selected
    transitions: str
    word_lists: dict[str, str]

    def chosen(self, counts: Array, template_of: Array) -> Array:
        """``[features, scopes]``: which features occur often enough for which kind of weight."""
        least = np.where(self.cutoffs > 0, self.cutoffs, np.iinfo(np.int64).max)
        chosen = np.zeros((len(SCOPES), len(counts)), bool)
        for scope in np.flatnonzero(self.cutoffs.any(0)):
            chosen[scope] = counts >= least[:, scope].take(template_of)
        return chosen.T


def _cutoffs(group: FeatureGroup, config: Config) -> list[int]:
    least = config.model.min_count
    for_states = config.model.state_min_count
    label = least if group.label is None else group.label
    defaults = {"label": least, "state": max(label, for_states) if label and for_states else 0}
    if config.model.order == 1 and (group.label_triple or group.state_triple):
        raise LDCRFError("features on triples need model.order = 2")
    return [defaults[s] if getattr(group, s) is None else getattr(group, s) for s in SCOPES]


def trigger_texts(triggers: TriggerConfig, word: str) -> list[str]:
    """The templates of the candidates: a distant cue, and then perhaps the token's own value."""
    nulls = [[word]] if triggers.method == "induction" else []
    texts = []
    for pair in triggers.pairs or [[word, word], *nulls]:
        if len(pair) == 1 and triggers.method != "induction":
            raise LDCRFError("triggers.pairs: mutual information needs a cue and a target")
        for side in _DIRECTIONS[triggers.direction]:
            terms = (
                (term.partition("|"), index) for term, index in zip(pair, (side, "0"), strict=False)
            )
            texts.append(
                " ".join(f"{name}[{index}]{bar}{steps}" for (name, bar, steps), index in terms)
            )
    return texts


def _template_file(config: Config, columns: int, imported: Sequence[Template]) -> TemplateFile:
    """An imported model's templates take the place of the file that it was trained with."""
    path = config.model.template or ""
    inherited = by_kind(imported)
    if not (imported and path == config.train.init_from):
        file = read_template_file(path, columns)
        return inherited if imported and file.outline() == inherited.outline() else file
    needed = columns_read(imported)
    if needed > columns:
        raise LDCRFError(
            f"{path}: it reads {needed} columns, but the data has {columns} and a label"
        )
    return inherited


def check_encoder(config: Config, layout: Layout) -> None:
    model = config.model
    if model.encoder is None and (model.encoder_mode or model.encoder_revision):
        raise LDCRFError("model.encoder_mode and encoder_revision need an encoder: pass --encoder")
    if model.encoder and layout.format == "crfsuite":
        raise LDCRFError("an encoder needs words, and this data has ready-made features")


def plan_features(config: Config, layout: Layout, imported: Sequence[Template] = ()) -> FeaturePlan:
    """``imported`` are the templates of another tool's model, if training starts from one."""
    names = Names(layout.columns or (), config.patterns, list(config.word_lists))
    plain = FeatureGroup(templates=[])
    transitions = config.model.transitions
    check_encoder(config, layout)
    if layout.format == "crfsuite":
        if config.model.template or config.triggers or any(g.templates for g in config.features):
            raise LDCRFError(
                "data in CRFsuite's format brings its own features, and takes no templates"
            )
        cutoffs = np.array([_cutoffs(config.features[0] if config.features else plain, config)])
        return FeaturePlan([], cutoffs, np.zeros(1, bool), transitions, {})

    own: dict[Template, list[int]] = {}
    for group in config.features:
        for template in (t for text in group.templates for t in parse_template(text, names)):
            earlier = own.get(template, [0] * len(SCOPES))
            own[template] = [
                old or new for old, new in zip(earlier, _cutoffs(group, config), strict=True)
            ]
    rows = list(own.items())
    if config.model.template:
        file = _template_file(config, len(names.columns), imported)
        for template in file.singles + [pair for pair in file.pairs if pair not in file.singles]:
            label = config.model.min_count if template in file.singles else 0
            label_pair = config.model.min_count if template in file.pairs else 0
            rows.append((template, _cutoffs(plain.but(label=label, label_pair=label_pair), config)))
        transitions = transitions if file.transitions or config.features else "none"
    local = len(rows)
    for text in trigger_texts(config.triggers, names.columns[0]) if config.triggers else ():
        rows += [(t, _cutoffs(plain.but(label=1), config)) for t in parse_template(text, names)]
    dense = [_cutoffs(plain.but(label=1), config)] if config.model.has_word_vectors else []
    return FeaturePlan(
        [template for template, _ in rows],
        np.array([row for _, row in rows] + dense, np.int64).reshape(-1, len(SCOPES)),
        np.array([i >= local for i in range(len(rows))] + [False] * len(dense), bool),
        transitions,
        {name: read_text(path) for name, path in config.word_lists.items()},
    )


def check_lookups(config: Config, templates: Sequence[Template], template_of: Array) -> None:
    """Word lists and patterns must be used. ``template_of`` is of each feature that fired."""

    def steps_of(some: Iterable[Template]) -> set[tuple[str, str]]:
        references = (part for one in some for part in one if isinstance(part, Reference))
        return {step for reference in references for step in reference.view.steps}

    if not (config.word_lists or config.patterns):
        return
    used = steps_of(templates)
    # Only a template without a shift can tell, as the others also fire at a sentence's ends.
    unshifted = {
        index: template
        for index, template in enumerate(templates)
        if not any(isinstance(part, Reference) and part.shift for part in template)
    }
    fired = steps_of(unshifted.get(index, ()) for index in np.unique(template_of).tolist())
    silent = steps_of(unshifted.values()) - fired
    for name in config.word_lists:
        if ("list", name) not in used:
            raise LDCRFError(f"no template uses the word list {name!r}. Add word[0]|list:{name}.")
        if ("list", name) in silent:
            log.warning(f"nothing in the word list {name!r} occurs in the training data")
    for name, pattern in config.patterns.items():
        if not {("test", pattern), ("match", pattern)} & used:
            raise LDCRFError(f"no template uses the pattern {name!r}. Add word[0]|test:{name}.")
