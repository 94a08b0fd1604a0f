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
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.design import Weights
from torch_ldcrf.sparse.scorer import Scorer
from torch_ldcrf.training.data.dataset import Dataset
from torch_ldcrf.training.data.holdout import Side, for_trials, spread_runs
from torch_ldcrf.training.data.parts import Part
from torch_ldcrf.training.optimisers.stochastic_gradient import AdaGrad
from torch_ldcrf.training.pipeline import Job
from torch_ldcrf.training.recipes.held_out import (
    MOST_TOKENS,
    HeldOut,
    Result,
    for_errors,
    sample_of_dev,
)
from torch_ldcrf.training.start.starting_weights import new_objective
from torch_ldcrf.training.start.structure import build_design

_TRAINING_TOKENS = 70_000  # so that the time of the trials does not grow with the corpus
_HELD_OUT_SHARE = 0.25


@dataclass(frozen=True)
class Sample:
    job: Job  # of the run itself
    survey: Survey  # of all the training data
    text: Sentences
    bags: Bags  # with features numbered among those that can pass the cutoffs
    template_of: Array
    held_out: Sentences
    held_out_bags: Bags
    grouping: Grouping  # of the held-out sentences
    origin: str  # of the held-out sentences, in words

    def __str__(self) -> str:
        return f"{self.text.tokens:,} tokens, scored on {self.held_out.tokens:,} of {self.origin}"

    @classmethod
    def of(cls, job: Job, extractor: Extractor, data: Dataset, grouping: Grouping) -> Sample:
        """Every worker must call this, as each has the features of only some sentences."""
        survey, blocks, dev = job.data.survey, job.data.blocks, job.data.unseen_dev
        may_train = np.ones(survey.sentences, bool)
        origin = "the dev data"
        if dev is None:
            share = min(_HELD_OUT_SHARE, MOST_TOKENS / survey.tokens)
            may_train, held_out = for_trials(grouping, share)
            origin = f"{grouping.described(len(np.unique(grouping.numbers[held_out])))} held out"
        rest = np.flatnonzero(may_train)
        trained = np.zeros(survey.sentences, bool)
        wanted = int(_TRAINING_TOKENS / survey.tokens * survey.sentences) + 1
        trained[rest[spread_runs(len(rest), min(wanted, len(rest)))]] = True
        labels = len(job.labels.inner)
        text = concatenated(Side(blocks, trained))
        bags = data.gathered(trained, labels).bags
        if dev is None:
            scored = concatenated(Side(blocks, held_out))
            scored_bags = data.gathered(held_out, labels).bags
        else:
            scored = sample_of_dev(dev)
            scored_bags = extractor.extract(scored)
        counts = np.bincount(bags.ids, minlength=len(extractor))
        useful = job.plan.chosen(counts, extractor.template_of).any(1)
        new_ids = np.where(useful, np.cumsum(useful) - 1, -1).astype(np.int32)
        bags, scored_bags = (b.gather(new_ids=new_ids) for b in (bags, scored_bags))
        template_of = extractor.template_of[useful]
        own = for_errors([scored])
        return cls(job, survey, text, bags, template_of, scored, scored_bags, own, origin)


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
        part = Part.of(sample.text, sample.bags, *coding)
        data = Dataset.of(part, len(sample.template_of), coding.outside)
        chosen = plan.chosen(data.counts, sample.template_of)
        design = build_design(data, self._job.labels, chosen, config.model, plan.transitions)
        return AdaGrad(new_objective(design, data, config.train))

    def train_to(self, epochs: int) -> Result:
        if epochs not in self._results:
            self._optimiser = optimiser = self._optimiser or self._start()
            while optimiser.epoch < epochs:
                optimiser.step()
            self.weights = Weights.of(optimiser.objective.model.design, optimiser.average.numpy())
            self.held_out = self._scored(self._sample.held_out_bags)
            self._results[epochs] = self.held_out.result()
        return self._results[epochs]

    def held_out_with(self, is_kept: Array) -> HeldOut:
        """Scored by some of the features. ``is_kept`` has a flag for each."""
        new_ids = np.where(is_kept, np.arange(len(is_kept)), -1).astype(np.int32)
        return self._scored(self._sample.held_out_bags.gather(new_ids=new_ids))

    def _scored(self, bags: Bags) -> HeldOut:
        block = self._sample.held_out
        lattice = Scorer(self.weights).lattice(bags, block.offsets)
        return HeldOut(
            [(block, lattice)], self._job.labels, self._job.data.rules, self._sample.grouping
        )
