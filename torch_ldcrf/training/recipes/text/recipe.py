"""A run on text with the automatic features. Short trials revise its settings."""

from dataclasses import replace

from torch_ldcrf.config import Config
from torch_ldcrf.data.grouping import Grouping
from torch_ldcrf.training.data.prepared import Prepared
from torch_ldcrf.training.pipeline import Job, featurise
from torch_ldcrf.training.recipes import automatic
from torch_ldcrf.training.recipes.base import Recipe
from torch_ldcrf.training.recipes.symbols import alphabet_of
from torch_ldcrf.training.recipes.text.trial_runs import Sample
from torch_ldcrf.training.recipes.text.trials import choose_by_trials

_FEWEST_SENTENCES = 100  # for updates by mini-batch, and for holding some out
_FEWEST_OF_SYMBOLS = 20  # Such sequences are long, and each makes a batch.
_TRIAL_TOKENS = 15_000  # With fewer, what could be held out is too small to tell settings apart.


class Text(Recipe):
    @classmethod
    def suits(cls, given: Config, data: Prepared) -> bool:
        return automatic.is_automatic(given, data.layout)

    def defaults(self) -> Config:
        if not Text.suits(self.given, self.data):  # A resumed run has its settings already.
            return self.given
        config = automatic.with_linear_model(self.given, self.data, self._has_many_sentences())
        return config.by_default_in("train", shrink=True)

    def _has_many_sentences(self) -> bool:
        survey = self.data.survey
        are_long_symbols = survey.tokens >= _TRIAL_TOKENS and alphabet_of(self.data)
        return survey.sentences >= (_FEWEST_OF_SYMBOLS if are_long_symbols else _FEWEST_SENTENCES)

    def _leaves_choices(self) -> bool:
        """Trials would judge triggers, pieces or a given start wrongly."""
        config, survey = self.job.config, self.data.survey
        is_plain = config.model.kind == "crf" and not (
            config.triggers or config.train.init_from or config.stages or config.train.piece_length
        )
        is_large = survey.tokens >= _TRIAL_TOKENS and self._has_many_sentences()
        is_open = self.given.features != config.features and config.train.algorithm == "adagrad"
        return is_open and is_plain and is_large

    def choose(self) -> Job:
        if not self._leaves_choices():
            return self.job
        grouping = Grouping.of(self.data.blocks, are_recordings=False)
        if grouping.size < 2:
            return self.job
        extractor, dataset = featurise(self.job)
        sample = Sample.of(self.job, extractor, dataset, grouping)
        config, splitter = choose_by_trials(
            self.job.config, self.given, sample, lambda: self.data.splitter_for(extractor)
        )
        job = replace(self.job, config=config, data=replace(self.data, known_splitter=splitter))
        if job.labels is not self.job.labels:
            dataset = dataset.relabelled(job.pieces, job.coding, extractor.dense is not None)
        return replace(job, featurised=(extractor, dataset))

    def describe(self, config: Config) -> list[str]:
        keys = automatic.describe_keys(
            config,
            model="states bioes supported min_count",
            train="algorithm l2 dropout margin miss_cost final_scale max_iter",
            decode="decoder threshold" if config.decode.decoder == "span" else "decoder",
        )
        return [automatic.describe_features(config), keys]
