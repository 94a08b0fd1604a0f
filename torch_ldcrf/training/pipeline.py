"""The steps that every kind of run takes: ``start``, ``fit`` and ``finished``."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from torch_ldcrf.config import Config
from torch_ldcrf.data.labels.labels import LabelSet
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.engine.small_models import shrunk
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.evaluation.scoring import score
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.native.threads import on_free_cores
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.design import Weights
from torch_ldcrf.sparse.shrinking import has_few_features
from torch_ldcrf.training.data.dataset import Dataset, LabelCoding
from torch_ldcrf.training.data.pieces import Cut
from torch_ldcrf.training.data.prepared import Prepared
from torch_ldcrf.training.data.store import Store
from torch_ldcrf.training.data.texts import with_split_phrases
from torch_ldcrf.training.data.workers import Workers
from torch_ldcrf.training.fit import loop
from torch_ldcrf.training.fit.checkpoints import Checkpoints
from torch_ldcrf.training.fit.finishing import check_finishing
from torch_ldcrf.training.fit.monitor import Monitor
from torch_ldcrf.training.optimisers import optimiser_for
from torch_ldcrf.training.optimisers.base import Optimiser
from torch_ldcrf.training.optimisers.task import Task, refusing_a_bad_start
from torch_ldcrf.training.start.feature_plan import FeaturePlan, check_lookups, plan_features
from torch_ldcrf.training.start.hidden_words import hide_rare_words
from torch_ldcrf.training.start.memory import check_memory
from torch_ldcrf.training.start.origin import Origin
from torch_ldcrf.training.start.stages import after_stages
from torch_ldcrf.training.start.starting_weights import new_vector
from torch_ldcrf.training.start.structure import build_design, build_graph

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """All that ``start`` needs. A recipe makes one, and ``replace`` makes a variant of it."""

    config: Config
    data: Prepared
    origin: Origin
    trainer: type[Optimiser] | None = None  # in place of the one that the config names
    featurised: tuple[Extractor, Dataset] | None = None  # if trials have done that already
    is_trial: bool = False  # It then says nothing.

    @cached_property
    def plan(self) -> FeaturePlan:
        return plan_features(self.config, self.data.layout, self.origin.templates)

    @property
    def labels(self) -> LabelSet:
        return self.data.labels(self.config.model)

    @cached_property
    def graph(self) -> StateGraph:
        return build_graph(self.config.model, self.labels)

    @cached_property
    def optimiser(self) -> type[Optimiser]:
        named = optimiser_for(self.config.train, self.graph.is_latent)
        return self.trainer or named

    @property
    def coding(self) -> LabelCoding:
        return LabelCoding(self.labels, self.data.rules, self.graph.constraints)

    @property
    def pieces(self) -> Iterable[Sentences]:
        longest = self.config.train.piece_length
        return self.data.blocks if longest is None else Cut(self.data.blocks, longest)

    def say(self, message: str) -> None:
        if not self.is_trial:
            log.info(message)


class Started(NamedTuple):
    engine: Engine  # ``fit`` changes its weights in place
    dataset: Dataset


def featurise(job: Job) -> tuple[Extractor, Dataset]:
    """The features that the data has, and the data as their ids."""
    config, data = job.config, job.data
    dense = data.encoders.dense_inputs(config, data.blocks, data.dev or (), data.workers)
    lists = {k: with_split_phrases(text, data.splitter) for k, text in job.plan.word_lists.items()}
    inputs = None if job.origin.network is None else job.origin.network.inputs_for(data)
    extractor = Extractor(job.plan.templates, lists, dense=dense, network_input=inputs)
    extractor.measure(data.blocks, data.channels)
    store = Store(config.train.cache_dir)
    if job.optimiser.draws_pieces:  # Any worker may then need any token.
        return extractor, Dataset.encode(data.blocks, extractor, job.coding, store, Workers())
    return extractor, Dataset.encode(job.pieces, extractor, job.coding, store, data.workers)


def start(job: Job, optimises: bool = True) -> Started:
    """The model at its starting weights. Without ``optimises``, it is for a caller's own loop."""
    config, data = job.config, job.data
    device = _fitting_device(job) if optimises else data.workers.device
    extractor, dataset = job.featurised or featurise(job)
    chosen, triggers = _chosen_features(job, extractor, dataset)
    design = build_design(dataset, job.labels, chosen, config.model, job.plan.transitions)
    if not design.sizes():
        raise LDCRFError("the model has no weights: no feature passes the cutoffs")
    earlier, network = job.origin.hand_over(config, extractor, job.labels, job.graph)
    optimiser = job.optimiser if optimises else None
    job.say(check_memory(design, network, dataset, config, optimiser, device))
    check_finishing(design, config.train)
    if not job.is_trial:
        check_lookups(config, job.plan.templates, extractor.template_of)
    if config.stages and optimises:
        earlier = after_stages(config, dataset, job.labels, chosen, job.plan.transitions, device)
    vector = new_vector(design, dataset.counts, config.train, earlier)
    model = Weights.of(design, vector)._replace(network=network)
    layout = replace(data.layout, splitter=data.splitter_for(extractor))
    is_ready_made = layout.inputs is None
    extractor.valued = dataset.valued_features() if is_ready_made else extractor.numeric_features()
    if not (config.model.keep_words or job.is_trial):
        hide_rare_words(extractor, data, job.pieces, dataset.workers)
    names = extractor.names() if triggers else []
    about = {"settings": config.portable(), "triggers": [(names[f], s) for f, s in triggers]}
    engine = Engine(extractor, model, job.labels, layout, about)
    if device != "cpu":
        engine.module.to(device)
    return Started(engine, dataset)


def _chosen_features(
    job: Job, extractor: Extractor, dataset: Dataset
) -> tuple[Array, list[tuple[int, float]]]:
    if job.config.triggers is None:
        return job.plan.chosen(dataset.counts, extractor.template_of), []
    from torch_ldcrf.training.start.triggers import with_triggers  # It imports torch.

    return with_triggers(job.config, job.data, job.plan, extractor, dataset)


def _fitting_device(job: Job) -> str:
    device, algorithm = job.data.workers.device, job.config.train.algorithm
    if device == "cpu":
        return device
    if job.optimiser.stays_on_cpu:
        job.say(f"{algorithm} runs on the CPU, which takes its small steps faster than {device}")
        return "cpu"
    job.say(f"{algorithm} runs on {device}; reading, features and short trials run on the CPU")
    return device


def _task(job: Job, engine: Engine, dataset: Dataset) -> Task:
    """The module is made, and torch imported, only for what needs them."""
    is_plain = engine.extractor.dense is None and engine.held.scorer() is not None
    if is_plain and not job.optimiser.needs_autograd(engine.design, dataset):
        vector = engine.held.vector()
        if vector is not None:
            return Task(engine.design, dataset, job.config.train, vector)
    from torch_ldcrf.training.optimisers.objective import Objective

    return Objective(engine.module, dataset, job.config.train)


def fit(
    job: Job, started: Started, monitor: Monitor, checkpoints: Checkpoints | None = None
) -> loop.Outcome:
    """The optimiser's vectors end with this call, so they never add to the memory of saving."""
    engine, data = started.engine, job.data

    def score_dev() -> float:
        return score(engine, data.dev or (), data.rules).scores()["f1"]

    task = _task(job, engine, replace(started.dataset, workers=data.workers))
    with on_free_cores():  # The task may just have imported torch.
        with refusing_a_bad_start():
            optimiser = job.optimiser(task)
        return loop.fit(optimiser, monitor, None if data.dev is None else score_dev, checkpoints)


def finished(job: Job, started: Started) -> Engine:
    """Shrunk, or else without the weights that are zero, and on the run's device."""
    engine = started.engine
    share = job.config.train.shrink
    is_fine_tuned = engine.extractor.is_fine_tuned
    if share and (is_fine_tuned or not (share is True and has_few_features(engine.weights()))):
        engine = shrunk(engine, share)
        kept = [f"{len(engine.extractor):,} features"] * (len(engine.extractor) > 1)
        kept += ["the encoder"] * is_fine_tuned
        job.say(f"kept {' and '.join(kept) or 'one feature'}, at a byte a weight")
    else:
        engine = engine.compacted()
    if job.data.workers.device != "cpu":
        job.say(engine.place_on(job.data.workers.device))
    return engine
