"""One short run on a sample of the training data, and its scores on held-out sentences."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from torch_ldcrf.config import Config
from torch_ldcrf.data.grouping import Grouping
from torch_ldcrf.data.sentences import Sentences, concatenated
from torch_ldcrf.data.survey import Survey
from torch_ldcrf.features.bags import Bags
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.native.memory import release_free_memory
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.scorer import Scorer
from torch_ldcrf.training.data.dataset import Dataset
from torch_ldcrf.training.data.holdout import Side, for_trials, spread_runs
from torch_ldcrf.training.data.parts import Part
from torch_ldcrf.training.data.prepared import Prepared
from torch_ldcrf.training.optimisers.stochastic_gradient import AdaGrad
from torch_ldcrf.training.pipeline import Job, featurise
from torch_ldcrf.training.recipes.held_out import (
    MOST_TOKENS,
    HeldOut,
    Result,
    for_errors,
    for_trials_of,
    sample_of_dev,
)
from torch_ldcrf.training.start.starting_weights import new_trainer
from torch_ldcrf.training.start.structure import build_design

_TRAINING_TOKENS = 70_000  # so that the time of the trials does not grow with the corpus
_HELD_OUT_SHARE = 0.25
_FEWEST_SENTENCES = 40  # With fewer, what could be held out would tell nothing.


def can_hold_out(grouping: Grouping) -> bool:
    return grouping.size >= 2 and len(grouping.numbers) >= _FEWEST_SENTENCES


@dataclass(frozen=True)
class TrialText:
    """Some of the training data, and the dev data or else other groups of it to score on."""

    trained: Sentences
    held_out: Sentences
    is_trained: Array  # [sentences]
    is_held_out: Array | None  # None where the dev data is scored
    origin: str  # of the held-out sentences, in words

    def __str__(self) -> str:
        scored = f"{self.held_out.tokens:,} of {self.origin}"
        return f"{self.trained.tokens:,} tokens, scored on {scored}"

    @classmethod
    def of(cls, data: Prepared, grouping: Grouping, most_tokens: int) -> TrialText:
        survey, blocks, dev = data.survey, data.blocks, data.unseen_dev
        if dev is None:
            share = min(_HELD_OUT_SHARE, MOST_TOKENS / survey.tokens)
            may_train, is_held_out = for_trials(grouping, share)
            held_out = concatenated(Side(blocks, is_held_out))
            origin = f"{grouping.described(len(np.unique(grouping.numbers[is_held_out])))} held out"
        else:
            may_train, is_held_out = np.ones(survey.sentences, bool), None
            held_out, origin = sample_of_dev(dev), "the dev data"
        rest = np.flatnonzero(may_train)
        is_trained = np.zeros(survey.sentences, bool)
        wanted = int(most_tokens / survey.tokens * survey.sentences) + 1
        is_trained[rest[spread_runs(len(rest), min(wanted, len(rest)))]] = True
        trained = concatenated(Side(blocks, is_trained))
        return cls(trained, held_out, is_trained, is_held_out, origin)


@dataclass(frozen=True)
class Sample:
    job: Job  # of the run itself
    featurised: tuple[Extractor, Dataset]  # all of its data
    survey: Survey  # of all the training data
    text: TrialText
    bags: Bags  # with features numbered among those that can pass the cutoffs
    template_of: Array
    held_out_bags: Bags
    grouping: Grouping  # of the held-out sentences

    @classmethod
    def of(cls, job: Job, grouping: Grouping) -> Sample:
        """Every worker must call this, as each has the features of only some sentences."""
        extractor, data = featurised = featurise(job)
        text = TrialText.of(job.data, grouping, _TRAINING_TOKENS)
        labels = len(job.labels.inner)
        bags = data.gathered(text.is_trained, labels).bags
        if text.is_held_out is None:
            scored_bags = extractor.extract(text.held_out)
        else:
            scored_bags = data.gathered(text.is_held_out, labels).bags
        counts = np.bincount(bags.ids, minlength=len(extractor))
        useful = job.plan.chosen(counts, extractor.template_of).any(1)
        new_ids = np.where(useful, np.cumsum(useful) - 1, -1).astype(np.int32)
        bags, scored_bags = (b.gather(new_ids=new_ids) for b in (bags, scored_bags))
        template_of = extractor.template_of[useful]
        own = for_errors([text.held_out])
        return cls(job, featurised, job.data.survey, text, bags, template_of, scored_bags, own)


class Trial:
    """Making one costs nothing. It keeps the weights and held-out scores of its latest epoch."""

    def __init__(self, config: Config, sample: Sample) -> None:
        self.config = config
        self._sample = sample
        self._job = replace(sample.job, config=config)
        self._optimiser: AdaGrad | None = None
        self._results: dict[int, Result] = {}

    def _start(self) -> AdaGrad:
        config, sample, coding = self.config, self._sample, self._job.coding
        plan = sample.job.plan
        part = Part.of(sample.text.trained, sample.bags, *coding)
        data = Dataset.of(part, len(sample.template_of), coding.outside)
        chosen = plan.chosen(data.counts, sample.template_of)
        design = build_design(data, self._job.labels, chosen, config.model, plan.transitions)
        return new_trainer(AdaGrad, design, data, config.train)

    def train_to(self, epochs: int) -> Result:
        if epochs not in self._results:
            self._optimiser = optimiser = self._optimiser or self._start()
            vars(self).pop("held_out", None)  # The earlier scores need not add to the peak.
            while optimiser.epoch < epochs:
                optimiser.step()
            release_free_memory()
            self.weights = optimiser.task.arrays()
            self.held_out = self._scored(self._sample.held_out_bags)
            self._results[epochs] = self.held_out.result(for_trials_of(self.config))
        return self._results[epochs]

    def held_out_with(self, is_kept: Array) -> HeldOut:
        """Scored by some of the features. ``is_kept`` has a flag for each."""
        new_ids = np.where(is_kept, np.arange(len(is_kept)), -1).astype(np.int32)
        return self._scored(self._sample.held_out_bags.gather(new_ids=new_ids))

    def _scored(self, bags: Bags) -> HeldOut:
        block = self._sample.text.held_out
        lattice = Scorer(self.weights).lattice(bags, block.offsets)
        return HeldOut(
            [(block, lattice)], self._job.labels, self._job.data.rules, self._sample.grouping
        )
