"""A run on recordings. Trials choose among a linear model and networks."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from torch_ldcrf.choices import NETWORKS, NO_NETWORK, READINGS, RECORDING_NETWORKS
from torch_ldcrf.config import Config, ModelConfig
from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.errors import LDCRFError, suggest
from torch_ldcrf.features.channels import Channels
from torch_ldcrf.sparse.design import NetworkWeights
from torch_ldcrf.training.data.prepared import Prepared
from torch_ldcrf.training.data.workers import Workers
from torch_ldcrf.training.pipeline import Job
from torch_ldcrf.training.recipes.automatic import describe_keys, is_automatic, with_linear_model
from torch_ldcrf.training.recipes.base import Grid, Recipe
from torch_ldcrf.training.recipes.recordings import candidates
from torch_ldcrf.training.recipes.recordings.folds import count_frames, recording_folds
from torch_ldcrf.training.recipes.recordings.trials import Trials

if TYPE_CHECKING:
    from torch_ldcrf.nn.networks.base import Network

log = logging.getLogger(__name__)


class _OverChannels(NamedTuple):
    """The source of a network that reads channels."""

    model: ModelConfig
    run_length: float
    earlier: Channels | None  # An earlier network's weights were learned for its scaling.

    def inputs_for(self, data: Prepared) -> Channels:
        places = {name: index for index, name in enumerate(data.layout.columns or ())}
        for name in (name for name in self.model.channels or () if name not in places):
            hint = suggest(name, list(places))
            raise LDCRFError(f"model.channels: the data has no column {name!r}. {hint}")
        columns = [places[name] for name in self.model.channels or ()]
        if self.earlier is not None:
            return self.earlier._replace(columns=columns)
        return Channels.measured(data.blocks, columns, self.kinds, self.run_length)

    @property
    def kinds(self) -> list[str]:
        return self.model.inputs or [READINGS]

    def module(self, outputs: int, old: NetworkWeights | None) -> Network:
        if old is not None:
            return NETWORKS[old.name](**old.sizes | {"outputs": outputs})
        kind = NETWORKS[self.model.network or ""]
        return kind.for_data(
            len(self.model.channels or ()), outputs, self.run_length, len(self.kinds)
        )


class Recordings(Recipe):
    @classmethod
    def starting_from(cls, given: Config, earlier: Engine) -> Config:
        network, channels = earlier.weights().network, earlier.extractor.network_input
        if network is None or not isinstance(channels, Channels):
            return given
        names = [(earlier.layout.columns or ())[index] for index in channels.columns]
        states = earlier.design.graph.widest_label
        config = given.by_default_in("model", network=network.name, channels=names, states=states)
        kinds = list(channels.kinds)
        if kinds != [READINGS]:
            config = config.by_default_in("model", inputs=kinds)
        model = config.model
        if (model.network, model.channels, model.inputs or kinds) != (network.name, names, kinds):
            raise LDCRFError(
                f"{given.train.init_from} has the network {network.name!r} on the channels "
                f"{', '.join(names)}. To start from it, leave model.network, model.channels and "
                "model.inputs unset."
            )
        return config

    @classmethod
    def suits(cls, given: Config, data: Prepared) -> bool:
        return given.model.has_network or (bool(data.channels) and is_automatic(given, data.layout))

    def defaults(self) -> Config:
        if self.given.model.has_network:
            return candidates.with_network(self.given, self.data.layout, self.data.survey)
        if not self.suits(self.given, self.data):  # A resumed run has its settings already.
            return self.given
        # Dropping one of a few measurements, as the mini-batch trainer does, would lose too much.
        config = with_linear_model(self.given, self.data, can_be_online=False)
        return config.by_default_in("model", network=NO_NETWORK)

    def job_for(self, config: Config) -> Job:
        old = None if self.origin.earlier is None else self.origin.earlier.extractor.network_input
        scaling = old if isinstance(old, Channels) else None
        source = _OverChannels(config.model, self.data.survey.run_length, scaling)
        network = source if config.model.has_network else None
        return Job(config, self.data, replace(self.origin, network=network))

    def choose(self) -> Job:
        data, config = self.data, self.job.config
        if not candidates.leaves_model_open(self.given, data.layout, data.survey):
            return self.job
        if data.workers.rank == 0:
            configs = candidates.candidates(self.given, config, data.layout, data.survey)
            config = self._best_of(configs)
        return self.job_for(data.workers.gather(config)[0])

    def _best_of(self, configs: dict[str, Config]) -> Config:
        folds, held_out = recording_folds(self.data.blocks, self.data.unseen_dev, self.data.survey)
        if not folds:
            log.info(f"there are no trials, as {held_out} have labels that the others lack")
            return next(iter(configs.values()))
        frames = sum(count_frames(fold.held_out) for fold in folds)
        in_turn = f", in {len(folds)} turns" if len(folds) > 1 else ""
        log.info(f"trials, scored on {frames:,} frames of {held_out}{in_turn}")
        try:
            is_open = candidates.leaves_inputs_open(self.given, self.data.survey)
            return Trials(self.given, folds, self._trial, is_open).choose(configs)
        except LDCRFError as error:  # If the data is the cause, the run will meet it too.
            log.warning(f"the trials were given up, so the first candidate is trained: {error}")
            return next(iter(configs.values()))

    def grid(self) -> Grid:
        """A key of the linear model's trainer would switch the network off."""
        if self.given.model.has_network:
            return {"model.states": [1, 3], "train.learning_rate": [2e-3, 6e-3, 2e-2]}
        if candidates.leaves_model_open(self.given, self.data.layout, self.data.survey):
            return {"model.network": list(RECORDING_NETWORKS), "model.states": [1, 3]}
        return super().grid()

    def _trial(self, config: Config, blocks: list[Sentences]) -> Engine:
        """A quiet run on less data, on the CPU of this process alone."""
        less = replace(self.data, blocks=blocks, dev=None, workers=Workers())
        return self.train(replace(self.job_for(config), data=less, is_trial=True)).engine

    def describe(self, config: Config) -> list[str]:
        """Not the features: the templates of a hundred channels would fill the screen."""
        shown = {
            "model": "network states",
            "train": "algorithm max_iter",
            "decode": "decoder",
        }
        return [describe_keys(config, **shown)]
