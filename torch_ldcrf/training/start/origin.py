"""What a run starts from: the model that ``train.init_from`` names, and a source of a network."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np

from torch_ldcrf.config import Config
from torch_ldcrf.data.labels.labels import LabelSet
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.extractor import Extractor, NetworkInput
from torch_ldcrf.features.templates import Template
from torch_ldcrf.interchange.foreign import IMPORTED
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.ragged import starts_of
from torch_ldcrf.sparse.design import NetworkWeights
from torch_ldcrf.storage.model_files import read_model
from torch_ldcrf.training.data.prepared import Prepared
from torch_ldcrf.training.start.starting_weights import Earlier, old_states

if TYPE_CHECKING:
    from torch_ldcrf.nn.networks.base import Network

_OWN_SHARE = 0.5  # of a state's starting weights. The rest are its label's, which it learns first.


class NetworkSource(Protocol):
    """A recipe whose model has a network supplies one."""

    def inputs_for(self, data: Prepared) -> NetworkInput:
        """What turns sentences into the network's input."""

    def module(self, outputs: int, old: NetworkWeights | None) -> Network:
        """With a random last layer, and in the shape of ``old`` if there is one."""


@dataclass
class Origin:
    """The one value of a run that changes: an encoder that it kept would double the memory."""

    earlier: Engine | None = None
    templates: list[Template] = field(default_factory=list)  # of a model from another tool
    network: NetworkSource | None = None
    digest: str | None = None  # of a pretrained network, which a resumed run must have too
    text_digest: str | None = None  # the same, of unlabelled text

    @classmethod
    def of(cls, config: Config) -> Origin:
        if not config.train.init_from:
            return cls()
        model = read_model(Path(config.train.init_from), encoding=config.data.encoding)
        return cls(model, model.extractor.templates if IMPORTED in model.about else [])

    def hand_over(
        self, config: Config, extractor: Extractor, labels: LabelSet, graph: StateGraph
    ) -> tuple[Earlier | None, NetworkWeights | None]:
        """The weights to start a new model from. This can be called once."""
        earlier = network = None
        if self.earlier is not None:
            earlier = _matched(self.earlier, extractor, labels, config)
        if self.network is not None:
            network = _first_weights(self.network, graph, earlier, config.train.seed)
        self.earlier = self.network = None
        return earlier, network


def with_earlier_templates(config: Config) -> Config:
    """Features of our own choosing would have nothing in common with another tool's model."""
    if config.features or config.model.template or not Origin.of(config).templates:
        return config
    return config.but_in("model", template=config.train.init_from)


def _matched(model: Engine, extractor: Extractor, labels: LabelSet, config: Config) -> Earlier:
    """Its weights, with a new model's features and labels matched to its own by name."""
    known = {label: index for index, label in enumerate(model.labels.inner)}
    label_ids = np.array([known.get(label, -1) for label in labels.inner])
    features = model.extractor.ids_of(extractor)
    if (features < 0).all() and model.extractor.network_input is None:
        raise LDCRFError(
            f"train.init_from: {config.train.init_from} has none of this model's features. "
            "Use the templates that it was trained with, or leave the key unset."
        )
    return Earlier(model.weights(), features, label_ids)


def _first_weights(
    source: NetworkSource, graph: StateGraph, earlier: Earlier | None, seed: int
) -> NetworkWeights:
    """Random weights that follow from the seed, or an earlier model's for the states it had."""
    import torch

    from torch_ldcrf.nn.seeding import seeded

    old = None if earlier is None else earlier.weights.network
    with seeded(seed, cpu := torch.device("cpu")), cpu:
        network = source.module(graph.num_hidden, old)
    weights = network.stored().copied()  # An encoder's would keep its whole file in memory.
    first_of_label = starts_of(graph.states_per_label)[graph.hidden_label]
    for name, array in weights.arrays.items():
        is_output = name.startswith("output.")
        if is_output:
            array[:] = _OWN_SHARE * array + (1 - _OWN_SHARE) * array[first_of_label]
        if earlier is not None and old is not None and not is_output:
            array[:] = old.arrays[name]
        elif earlier is not None and old is not None:
            states = old_states(graph, earlier)
            array[states >= 0] = old.arrays[name][np.compress(states >= 0, states)]
    return weights
