"""A run on text with the automatic features. Short trials revise its settings."""

import logging
from dataclasses import replace
from functools import cached_property

from torch_ldcrf.choices import RECURRENT
from torch_ldcrf.config import Config
from torch_ldcrf.data.grouping import Grouping
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.training.data.prepared import Prepared
from torch_ldcrf.training.pipeline import Job
from torch_ldcrf.training.recipes import automatic
from torch_ldcrf.training.recipes.base import Recipe
from torch_ldcrf.training.recipes.symbols import alphabet_of, grouping_for_trials, n_grams
from torch_ldcrf.training.recipes.text.trial_runs import Sample
from torch_ldcrf.training.recipes.text.trials import are_worth_keeping, choose_by_trials

_FEWEST_SENTENCES = 100  # for updates by mini-batch, and for holding some out
_TRIAL_TOKENS = 15_000  # With fewer, what could be held out is too small to tell settings apart.
# The same two for symbols, whose sequences are long and whose settings differ by more
_FEWEST_OF_SYMBOLS, _TRIAL_SYMBOLS = 20, 5000
_OF_ANY_TRAINER = {"seed", "threads", "device", "cache_dir", "checkpoints", "l2"}
log = logging.getLogger(__name__)


def refuse_all_but_words(layout: Layout, reason: str) -> None:
    if layout.inputs is None or layout.is_of_recordings:
        found = "ready-made features" if layout.inputs is None else "recordings"
        raise LDCRFError(f"{reason}, and this data has {found}")


class Text(Recipe):
    @classmethod
    def suits(cls, given: Config, data: Prepared) -> bool:
        return automatic.is_automatic(given, data.layout)

    def defaults(self) -> Config:
        if not Text.suits(self.given, self.data):  # A resumed run has its settings already.
            return self.given
        can_be_online = self.data.survey.sentences >= _FEWEST_SENTENCES or self._has_many_symbols
        config = automatic.with_linear_model(self.given, self.data, can_be_online)
        return config.by_default_in("train", shrink=True)

    @cached_property
    def _alphabet(self) -> list[str]:
        return alphabet_of(self.data)

    @property
    def _has_many_symbols(self) -> bool:
        survey = self.data.survey
        is_large = survey.tokens >= _TRIAL_SYMBOLS and survey.sentences >= _FEWEST_OF_SYMBOLS
        return is_large and bool(self._alphabet)

    def _leaves_choices(self) -> bool:
        """Trials would judge triggers, pieces or a given start wrongly."""
        config, survey = self.job.config, self.data.survey
        is_plain = config.model.kind == "crf" and not (
            config.triggers or config.train.init_from or config.stages or config.train.piece_length
        )
        is_large = survey.tokens >= _TRIAL_TOKENS and survey.sentences >= _FEWEST_SENTENCES
        is_open = self.given.features != config.features and config.train.algorithm == "adagrad"
        return is_open and is_plain and (is_large or self._has_many_symbols)

    def choose(self) -> Job:
        if not self._leaves_choices():
            return self.job
        grouping = self._grouping
        if grouping.size < 2:
            return self.job
        sample = self._with_best_templates(Sample.of(self.job, grouping))
        job, (extractor, dataset) = sample.job, sample.featurised
        config, splitter = choose_by_trials(job.config, self.given, sample)
        if config.features != self.job.config.features:
            config = self._for_a_window_alone(config)
        job = replace(job, config=config, data=replace(self.data, known_splitter=splitter))
        if job.labels is not self.job.labels:
            dataset = dataset.relabelled(job.pieces, job.coding, extractor.dense is not None)
        return replace(job, featurised=(extractor, dataset))

    @cached_property
    def _grouping(self) -> Grouping:
        return grouping_for_trials(self.data)

    def _with_best_templates(self, sample: Sample) -> Sample:
        """N-grams of symbols only add noise where each symbol counts by itself."""
        if not self._alphabet:
            return sample
        layout, config = self.data.layout, sample.job.config
        name = (layout.columns or ())[layout.word_column or 0]
        own = {text for group in self.given.features for text in group.templates}
        extra = {*n_grams(name, self._alphabet)} - own
        groups = [
            g.but(templates=[t for t in g.templates if t not in extra]) for g in config.features
        ]
        without = Sample.of(replace(sample.job, config=config.but(features=groups)), self._grouping)
        return sample if are_worth_keeping("n-grams", sample, without) else without

    def _for_a_window_alone(self, config: Config) -> Config:
        """Its few features are all frequent, so their exact optimum beats dropout, and is quick."""
        train = self.given.train
        is_open = (
            train.model_fields_set <= _OF_ANY_TRAINER and self.given.model.network != RECURRENT
        )
        if not is_open or self.data.survey.scheme is not None or config.model.states > 1:
            return config
        log.info("a window alone has few features, so L-BFGS finds their optimum, with no dropout")
        train = automatic.with_trainer(train.but(l2=config.train.l2), self.data.survey, False, True)
        return config.but(train=train)

    def describe(self, config: Config) -> list[str]:
        keys = automatic.describe_keys(
            config,
            model="states bioes supported min_count",
            train="algorithm l2 dropout margin miss_cost final_scale max_iter",
            decode="decoder threshold" if config.decode.decoder == "span" else "decoder",
        )
        return [automatic.describe_features(config), keys]
