"""A run that also learns from text without labels, which a teacher labels for it."""

import logging
from collections import Counter
from dataclasses import replace
from functools import cached_property

import numpy as np

from torch_ldcrf.choices import RECIPES, RECURRENT
from torch_ldcrf.config import USUAL_SHARE, Config
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.templates import columns_read
from torch_ldcrf.features.word_inputs import folded
from torch_ldcrf.training.data.holdout import spread_runs
from torch_ldcrf.training.data.prepared import Prepared
from torch_ldcrf.training.data.splits import data_digest
from torch_ldcrf.training.fit.checkpoints import Checkpoints
from torch_ldcrf.training.fit.monitor import Monitor
from torch_ldcrf.training.pipeline import Job
from torch_ldcrf.training.recipes.automatic import is_automatic
from torch_ldcrf.training.recipes.base import Grid, Recipe, Trained
from torch_ldcrf.training.recipes.held_out import (
    CLEAR,
    Gain,
    HeldOut,
    with_best_decoding,
)
from torch_ldcrf.training.recipes.symbols import grouping_for_trials
from torch_ldcrf.training.recipes.text.recipe import refuse_all_but_words
from torch_ldcrf.training.recipes.text.teacher import labelled_by_teacher
from torch_ldcrf.training.recipes.text.trial_runs import TrialText, can_hold_out
from torch_ldcrf.training.start.origin import Origin

MOST_TAUGHT = 400_000  # tokens that the teacher labels
_COPIES = 2  # of the labelled sentences among those
_EPOCHS = 12  # A teacher's labels agree with each other, so they are learned quickly.
# A teacher's mistakes are mostly on rare words, which the student should not learn by heart.
_DROPOUT = {"dropout": 0.35, "rare_dropout": 4.0}
_MANY_TOKENS = 50_000  # With fewer to learn from, the usual epochs stay.
# Text is of the labelled data's field if no more of its words are new than this many times the
# share among held-out ones, and this share more.
_NEW_WORDS_FACTOR, _NEW_WORDS_MARGIN = 1.25, 0.02
log = logging.getLogger(__name__)


def _word_counts(block: Sentences, column: int) -> Counter[str]:
    return Counter(folded(block.columns[column].strings()))


def _is_of_the_same_field(text: Sentences, trial: TrialText, column: int) -> bool:
    known = _word_counts(trial.trained, column)
    counts = (_word_counts(block, column) for block in (text, trial.held_out))
    new, usual = (sum(n for w, n in own.items() if w not in known) / own.total() for own in counts)
    log.info(f"{new:.0%} of its words are new, and {usual:.0%} of those in held-out sentences")
    return new <= _NEW_WORDS_FACTOR * usual + _NEW_WORDS_MARGIN


class Taught(Recipe):
    """It stands in front of the recipe that the run would have without that text."""

    @classmethod
    def suits(cls, given: Config, data: Prepared) -> bool:
        return data.unlabelled is not None

    def _recipe(self, data: Prepared) -> Recipe:
        data = replace(data, unlabelled=None)
        kind = next(kind for kind in RECIPES.values() if kind.suits(self.given, data))
        recipe: Recipe = kind(self.given, data, Origin())
        return recipe

    @cached_property
    def _plain(self) -> Recipe:
        refuse_all_but_words(self.data.layout, "unlabelled text is for taggers of words")
        if self.given.model.encoder or self.given.train.init_from:
            raise LDCRFError(
                "unlabelled text cannot go with an encoder or train.init_from. To learn from such "
                "a model, label the text with it, and add the result to the training data."
            )
        return self._recipe(self.data)

    @cached_property
    def job(self) -> Job:
        return self._plain.job

    @cached_property
    def _data(self) -> Prepared:
        """With the splitter that the labelled text gives, which the teacher's must not change."""
        takes_words_alone = columns_read(self.job.plan.templates) <= 1
        splitter = self.data.splitter if takes_words_alone else self.data.known_splitter
        return replace(self.data, known_splitter=splitter)

    @cached_property
    def _text(self) -> Sentences:
        assert self.data.unlabelled is not None
        model = replace(self.data.layout, splitter=self._data.known_splitter)
        return self.data.unlabelled.read(model, self.job.labels)

    @cached_property
    def _chosen(self) -> Sentences:
        """The part that a teacher labels."""
        text = self._text
        wanted = min(len(text), max(len(text) * MOST_TAUGHT // text.tokens, 1))
        return text.select(np.flatnonzero(spread_runs(len(text), wanted)))

    @cached_property
    def _taught_from_all(self) -> Sentences:
        return self._taught(self._data)

    def _taught(self, data: Prepared) -> Sentences:
        tokens = sum(block.tokens for block in data.blocks)
        log.info(f"a teacher learns from {tokens:,} tokens, to label {self._chosen.tokens:,}")
        return labelled_by_teacher(self.job.config, data, self._text, self._chosen)

    def _student(self, data: Prepared, taught: Sentences | None = None) -> Recipe:
        """Without the teacher's labels, it can only tell its settings."""
        survey = replace(
            data.survey,
            sentences=_COPIES * data.survey.sentences + len(self._chosen),
            tokens=_COPIES * data.survey.tokens + self._chosen.tokens,
        )
        blocks = [*data.blocks] * _COPIES + ([] if taught is None else [taught])
        return self._recipe(replace(data, blocks=blocks, survey=survey))

    def _student_config(self) -> Config:
        student = self._student(self._data)
        config = student.defaults().but_in("train", teaching=True)
        if config.train.algorithm == "adagrad" and is_automatic(self.given, self.data.layout):
            open_keys = _DROPOUT.keys() - self.given.train.model_fields_set
            config = config.but_in("train", **{key: _DROPOUT[key] for key in open_keys})
        if config.model.network == RECURRENT:
            return config.by_default_in("train", network_share=USUAL_SHARE)
        is_quick = config.train.algorithm == "adagrad" and self._chosen.tokens >= _MANY_TOKENS
        if is_quick and self.given.train.max_iter is None:
            config = config.but_in("train", max_iter=_EPOCHS)
        return config

    def check(self) -> None:
        Recipe.check(self._plain)  # A resumed run would be taken for one with templates of its own.

    def choose(self) -> Job:
        config: Config | None = None
        digest = data_digest([self._text])
        if self.given.train.teaching is None:
            config = self.data.workers.gather(self._tried(self._student_config()))[0]
        elif self.given.train.teaching:
            config = self._student_config()
        job = self._plain.choose() if config is None else Job(config, self._data, Origin())
        config = job.config.by_default_in("train", teaching=False)
        return replace(job, config=config, origin=replace(job.origin, text_digest=digest))

    def _tried(self, config: Config) -> Config | None:
        """The student's settings, unless it does worse on held-out labels than the plain model."""
        data = self._data
        grouping = grouping_for_trials(data)
        if data.unseen_dev is None and not can_hold_out(grouping):
            raise LDCRFError(
                f"{grouping} cannot show whether the unlabelled text helps. Pass --dev or, to "
                "learn from it unchecked, set train.teaching = true."
            )
        trial = TrialText.of(data, grouping, data.survey.tokens)
        log.info(f"trying the unlabelled text with {trial}")
        less = replace(data, blocks=[trial.trained], dev=None)
        taught = self._taught(less) if data.unseen_dev is None else self._taught_from_all

        def scored(recipe: Recipe, config: Config) -> HeldOut:
            """Without any network, which would take long and gain about as much on both sides."""
            config = config.but_in("train", final_scale=1.0, shrink=False)
            job = Job(config, recipe.data, Origin(), is_trial=True)
            return HeldOut.of(recipe.train(job).engine, [trial.held_out], data.rules)

        before = scored(self._recipe(less), self.job.config)
        after = scored(self._student(less, taught), config)
        gain = Gain.of(after.result(), before.result())
        kept, reason = gain.is_clear, ""
        if not kept and _is_of_the_same_field(self._chosen, trial, data.layout.word_column or 0):
            kept = gain.points >= -CLEAR * gain.error  # Such text has nearly always helped.
            reason = "it is of the same field, and not clearly worse" if kept else "it is worse"
        if not gain.judge("learning from the unlabelled text", kept, reason):
            return None
        if not is_automatic(self.given, data.layout) or config.model.kind != "crf":
            return config
        return with_best_decoding(config, self.given, after)

    def grid(self) -> Grid:
        return self._plain.grid()

    def train(
        self,
        job: Job | None = None,
        monitor: Monitor | None = None,
        checkpoints: Checkpoints | None = None,
    ) -> Trained:
        job = job or self.choose()
        if not job.config.train.teaching:
            return self._plain.train(job, monitor, checkpoints)
        student = self._student(self._data, self._taught_from_all)
        return student.train(student.job_for(job.config), monitor, checkpoints)
