"""A run on text whose model has a recurrent network beside its sparse features."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from torch_ldcrf.choices import NETWORKS, RECURRENT
from torch_ldcrf.config import USUAL_SHARE, Config
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.templates import Reference
from torch_ldcrf.features.word_inputs import WordInputs
from torch_ldcrf.sparse.design import NetworkWeights
from torch_ldcrf.training.data.prepared import Prepared
from torch_ldcrf.training.optimisers import optimiser_for
from torch_ldcrf.training.optimisers.stochastic_gradient import SGD
from torch_ldcrf.training.optimisers.task import Stalled
from torch_ldcrf.training.pipeline import Job, start
from torch_ldcrf.training.recipes import automatic
from torch_ldcrf.training.recipes.base import Grid
from torch_ldcrf.training.recipes.held_out import Gain, HeldOut, with_best_decoding
from torch_ldcrf.training.recipes.text.recipe import Text, refuse_all_but_words
from torch_ldcrf.training.recipes.text.trial_runs import TrialText, can_hold_out
from torch_ldcrf.training.start.origin import Origin
from torch_ldcrf.training.start.word_classes import WordVectors

if TYPE_CHECKING:
    from torch_ldcrf.nn.networks.base import Network

# More text needs fewer epochs. So many tokens get so many, and eight times as many get half.
_USUAL_TOKENS, _USUAL_EPOCHS = 50_000, 20
_EPOCHS_RANGE = (5, 30)
_FEW_TOKENS = 10_000  # From fewer, the network learns much less than the features do.
_TRIAL_TOKENS = 40_000
_TRIAL_STEPS = 400_000  # tokens times epochs, so that a smaller trial gets more of those
_SMALL_SHARE = 0.3
_SHARES = (0.0, _SMALL_SHARE, USUAL_SHARE, 0.8)
log = logging.getLogger(__name__)


class _OverWords(NamedTuple):
    """The source of a network that reads words."""

    inputs: WordInputs
    job: Job
    vectors: WordVectors | None  # to start from. By default they come from the job's own text.

    def inputs_for(self, data: Prepared) -> WordInputs:
        return self.inputs

    def module(self, outputs: int, old: NetworkWeights | None) -> Network:
        network: Any = NETWORKS[RECURRENT](self.inputs.sizes, outputs)
        if old is None:
            data, seed = self.job.data, self.job.config.train.seed
            own = self.vectors or WordVectors.learned(data.blocks, self.inputs.columns[0], seed)
            own = data.workers.gather(own)[0]  # Another machine may round them otherwise.
            network.start_words(self.inputs.word_ids(list(own.ranks)), own.vectors)
        return cast("Network", network)


def read_columns(job: Job) -> list[int]:
    """That of the words, and then the others whose values a template spells out."""
    words = job.data.layout.word_column or 0
    views = (p.view for one in job.plan.templates for p in one if isinstance(p, Reference))
    return [words, *sorted({view.column for view in views if view.is_spelled} - {words})]


def with_network(job: Job, vectors: WordVectors | None = None) -> Job:
    """The same run with a network, which knows its data's words or else its earlier model's."""
    from torch_ldcrf.training.optimisers.apart import Apart  # It imports torch.

    earlier = job.origin.earlier
    inputs = earlier and earlier.extractor.network_input
    if not isinstance(inputs, WordInputs):
        more_words = list(vectors.ranks) if vectors else []
        inputs = WordInputs.measured(job.data.blocks, read_columns(job), more_words)
    elif inputs.columns != read_columns(job):
        assert earlier is not None
        names = ", ".join((earlier.layout.columns or ())[index] for index in inputs.columns)
        raise LDCRFError(
            f"the network of {job.config.train.init_from} reads the columns {names}. To start "
            "from it, give data and templates with the same ones."
        )
    origin = replace(job.origin, network=_OverWords(inputs, job, vectors))
    return replace(job, origin=origin, trainer=Apart, featurised=None)


def _epochs(tokens: int) -> int:
    fewest, most = _EPOCHS_RANGE
    return min(max(round(_USUAL_EPOCHS * (_USUAL_TOKENS / tokens) ** (1 / 3)), fewest), most)


class WithNetwork(Text):
    @classmethod
    def starting_from(cls, given: Config, earlier: Engine) -> Config:
        if not isinstance(earlier.extractor.network_input, WordInputs):
            return given
        states = earlier.design.graph.widest_label
        return given.by_default_in(
            "model", network=RECURRENT, states=states, bioes=earlier.labels.recoded
        )

    @classmethod
    def suits(cls, given: Config, data: Prepared) -> bool:
        return given.model.network == RECURRENT

    def defaults(self) -> Config:
        given, data = self.given, self.data
        refuse_all_but_words(data.layout, f"the network {RECURRENT} reads words")
        given = given.by_default_in(
            "train", algorithm="adagrad", max_iter=_epochs(data.survey.tokens)
        )
        if not issubclass(optimiser_for(given.train, latent=False), SGD):
            raise LDCRFError(
                f"beside the network {RECURRENT}, the features are trained by sgd, adagrad or "
                f"adam. Got {given.train.algorithm}."
            )
        if given.model.kind != "crf" or given.stages:
            raise LDCRFError(f"the network {RECURRENT} needs model.kind = crf, and no stages")
        if automatic.is_automatic(given, data.layout):
            given = automatic.with_linear_model(given, data, can_be_online=True)
            return given.by_default_in("train", shrink=True)
        return given.but(train=automatic.with_trainer(given.train, data.survey, True, True))

    def job_for(self, config: Config) -> Job:
        job = super().job_for(config)
        return job if config.train.network_share == 0 else with_network(job)

    def choose(self) -> Job:
        """The sparse half has its usual trials. One with both halves then sets the rest."""
        job = super().choose()
        config = job.config.but_in("train", max_iter=self.job.config.train.max_iter)
        if config.train.network_share is None:
            config = self._with_best_share(replace(job, config=config))
        return replace(job, config=config) if config.train.network_share else self.job_for(config)

    def _with_best_share(self, job: Job) -> Config:
        from torch_ldcrf.training.optimisers.apart import Apart
        from torch_ldcrf.training.optimisers.objective import Objective

        share = USUAL_SHARE if job.data.survey.tokens >= _FEW_TOKENS else _SMALL_SHARE
        usual = job.config.but_in("train", network_share=share)
        data, train = job.data, usual.train
        grouping = self._grouping
        if train.init_from or not can_hold_out(grouping):
            return usual
        text = TrialText.of(data, grouping, _TRIAL_TOKENS)
        log.info(f"trying the network on {text}")
        epochs = min(train.max_iter or 0, round(_TRIAL_STEPS / text.trained.tokens) or 1)
        less = replace(data, blocks=[text.trained], dev=None)
        trial = Job(usual.but_in("train", max_iter=epochs), less, Origin(), is_trial=True)
        engine, dataset = start(with_network(trial))
        halves = Apart(
            Objective(engine.module, replace(dataset, workers=data.workers), trial.config.train)
        )
        try:
            for _ in range(epochs):
                halves.step()
        except Stalled:  # The run itself will meet the cause, and report it.
            return usual
        scored = {}
        for halves.share in _SHARES:
            halves.publish()
            scored[halves.share] = HeldOut.of(engine, [text.held_out], data.rules)
        return data.workers.gather(self._judged(usual, scored))[0]

    def _judged(self, usual: Config, scored: dict[float, HeldOut]) -> Config:
        """A short trial sells the network short, so another share has to be clearly better."""
        results = {share: held_out.result() for share, held_out in scored.items()}
        first = usual.train.network_share or 0.0
        share = max((share for share in _SHARES if share != first), key=lambda s: results[s].f1)
        gain = Gain.of(results[share], results[first])
        log.info(f"F1 {results[first].f1:.2f} with it, and {results[0].f1:.2f} without")
        if not gain.judge(f"network_share = {share}", gain.is_clear):
            share = first
        config = usual.but_in("train", network_share=share)
        if not share:
            return config
        config = config.but(decode=self.job.config.decode)
        return with_best_decoding(config, self.given, scored[share])

    def grid(self) -> Grid:
        return {"train.network_share": [0.3, 0.8]}

    def describe(self, config: Config) -> list[str]:
        return [*super().describe(config), automatic.describe_keys(config, train="network_share")]
