"""Trains a model's sparse features and its recurrent network apart, and then mixes their scores.

Each half is a CRF of its own, and never sees the other's scores. So they make different mistakes,
which is where the gain comes from. An iteration is one epoch of each. The model's weights are

    (1 - share) · the sparse half + share · the network's half
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from torch_ldcrf.config import USUAL_SHARE, TrainConfig
from torch_ldcrf.features.bags import Bags
from torch_ldcrf.lattice.graph import StateGraph
from torch_ldcrf.nn.model.model import LDCRF
from torch_ldcrf.ragged import Array, starts_of
from torch_ldcrf.sparse.design import Weights
from torch_ldcrf.sparse.wiring import is_hidden
from torch_ldcrf.training.data.workers import Workers
from torch_ldcrf.training.optimisers import optimiser_for
from torch_ldcrf.training.optimisers.adamw import AdamW, Rates
from torch_ldcrf.training.optimisers.base import Optimiser, State
from torch_ldcrf.training.optimisers.objective import Objective

_UPDATES_PER_EPOCH = 150
_FEWEST_UPDATES = 15  # in an epoch, however small its batches then are
_BATCH_TOKENS = (400, 1000)  # Smaller batches are mostly overhead, and larger ones learn slowly.
_LONGEST_PIECE = 100  # tokens. With longer ones, a batch would have too few rows to be quick.
_RATES = Rates(sparse=2e-2, network=1e-2, output=1e-2)
_OUTPUT = "output."


class _NetworkTrainer(AdamW):
    def piece_length(self) -> int:
        return self.settings.piece_length or _LONGEST_PIECE

    def rates(self) -> Rates:
        return _RATES

    def draw_epoch(self, random: np.random.Generator) -> Iterator[Array]:
        fewest, most = _BATCH_TOKENS
        tokens = self.objective.data.tokens
        usual = min(max(tokens // _UPDATES_PER_EPOCH, fewest), most)
        return self.pieces.by_length(min(usual, tokens // _FEWEST_UPDATES + 1), random)


def _network_half(whole: Weights, scale: float) -> Weights:
    """With one state for each label, since two halves would give hidden states two meanings."""
    design, network = whole.design, whole.network
    assert network is not None
    graph = design.graph
    firsts = starts_of(graph.states_per_label)[:-1]
    arrays = {
        name: array[firsts] * scale if name.startswith(_OUTPUT) else array
        for name, array in network.arrays.items()
    }
    design = design._replace(
        graph=StateGraph.build([1] * graph.num_labels, graph.constraints, graph.order),
        tables={},
        transitions={s: columns for s, columns in design.transitions.items() if not is_hidden(s)},
    )
    network = network._replace(sizes=network.sizes | {"outputs": len(firsts)}, arrays=arrays)
    return Weights.zeros(design)._replace(network=network)


class Apart(Optimiser):
    """Every worker trains the whole sparse half, as that is quick. They share the network's."""

    default_iterations = 20
    is_online = True
    draws_pieces = True
    prefers_later = True  # The network's rates fall, so the later one has settled more.
    saved = ()

    @classmethod
    def vectors(cls, settings: TrainConfig) -> int:
        return 1 + optimiser_for(settings, latent=False).vectors(settings)

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        model, data, settings = objective.model, objective.data, self.settings
        self.share = settings.network_share or USUAL_SHARE
        whole = model.as_arrays()
        # The halves of an earlier model start so that their mix is that model.
        scales = (1 / (1 - self.share), 1 / self.share) if settings.init_from else (1.0, 1.0)
        sparse = LDCRF(Weights.of(whole.design, whole.flat() * np.float32(scales[0])))
        alone = replace(data, workers=Workers())
        self._sparse = optimiser_for(settings, model.graph.is_latent)(
            Objective(sparse, alone, settings)
        )
        network = LDCRF(_network_half(whole, scales[1])).to(model.device)
        parts = [part._replace(bags=Bags.empty(len(part.labels))) for part in data.parts]
        # With a margin, the network made more errors, alone and in the mix.
        own = settings.but(dropout=0.0, rare_dropout=0.0, margin=0.0, miss_cost=0.0)
        self._network = _NetworkTrainer(Objective(network, replace(data, parts=parts), own))

    def step(self) -> None:
        for _ in self.paused_step():
            pass

    def paused_step(self) -> Iterator[float]:
        yield from self._network.paused_step()
        self._sparse.step()
        self.value = (1 - self.share) * self._sparse.value + self.share * self._network.value
        self.gradient_norm = self._network.gradient_norm

    @torch.no_grad()
    def publish(self) -> None:
        model = self.objective.model
        sparse, other = (half.objective.model for half in (self._sparse, self._network))
        model.weights[: len(sparse.weights)].copy_(sparse.weights).mul_(1 - self.share)
        segments = model.segments(model.weights)
        for name, segment in other.segments(other.weights).items():
            segments[name].add_(segment, alpha=self.share)
        assert model.network is not None
        assert other.network is not None
        labels = model.graph.hidden_label.tolist()
        for name, trained in other.network.named_parameters():
            is_output = name.startswith(_OUTPUT)
            own = model.network.get_parameter(name)
            own.copy_(self.share * trained[labels] if is_output else trained)

    def state(self) -> State:
        return super().state() | {"sparse": self._sparse.state(), "network": self._network.state()}

    def restore(self, state: State) -> None:
        super().restore(state)
        own = state["sparse"].items()  # This half stays on the CPU.
        self._sparse.restore({k: v.cpu() if torch.is_tensor(v) else v for k, v in own})
        self._network.restore(state["network"])
