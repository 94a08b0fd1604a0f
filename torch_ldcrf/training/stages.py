"""Smaller models that are trained first, each from the one before, to give a run its start.

Rare features under a weak prior learn the training data by heart, and leave hidden states nothing
to explain. A stage without them, or under a strong prior, lets the states find their roles first.
Between stages, a label that gains states splits its old ones.
"""

import logging
from dataclasses import dataclass

import numpy as np
import torch

from torch_ldcrf.config import Config, Stage
from torch_ldcrf.data.labels import LabelSet
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.nn.model import LDCRF
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.design import Weights
from torch_ldcrf.sparse.wiring import SCOPES, arity, is_hidden
from torch_ldcrf.training.dataset import Dataset
from torch_ldcrf.training.loop import fit
from torch_ldcrf.training.monitor import Monitor
from torch_ldcrf.training.objective import Objective
from torch_ldcrf.training.optimisers import optimiser_for
from torch_ldcrf.training.starting_weights import add_weights_from, part_new_states
from torch_ldcrf.training.structure import build_design, build_graph

# Features on several states are the slowest to train, and add nothing to the states' roles.
_IN_STAGES = np.array([not is_hidden(scope) or arity(scope) == 1 for scope in SCOPES])
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stages:
    config: Config
    data: Dataset
    labels: LabelSet
    chosen: Array  # [features, scopes], of the run itself
    transitions: str

    def lead_to(self, model: LDCRF) -> None:
        """Give the model its starting weights."""
        previous = None
        for number, stage in enumerate(self.config.stages, 1):
            smaller = self._model(stage, model.device)
            if not smaller.design.sizes():
                raise LDCRFError(f"stage {number} has no weights: no feature passes its min_count")
            self._start(smaller, previous)
            settings = self.config.train.but(
                max_iter=stage.max_iter, patience=0, final_scale=1.0, state_rate=1.0
            )
            if stage.l2 is not None:
                settings = settings.but(l2=stage.l2, state_l2=None)
            optimiser = optimiser_for(settings, smaller.graph.is_latent)
            outcome = fit(optimiser(Objective(smaller, self.data, settings)), Monitor())
            log.info(
                f"stage {number}: loss {outcome.objective:.2f} at iteration {outcome.iterations}"
            )
            previous = smaller.as_arrays()
        self._start(model, previous)

    def _model(self, stage: Stage, device: torch.device) -> LDCRF:
        own = self.config.model
        most = stage.states or max([own.states, *own.states_by_label.values()])
        shape = own.but(
            order=min(own.order, stage.order or own.order),
            states=min(own.states, most),
            states_by_label={y: min(count, most) for y, count in own.states_by_label.items()},
        )
        chosen = self.chosen & (self.data.counts >= stage.min_count)[:, None] & _IN_STAGES
        design = build_design(
            self.data, build_graph(shape, self.labels), chosen, shape, self.transitions
        )
        return LDCRF(Weights.zeros(design)).to(device)

    def _start(self, model: LDCRF, previous: Weights | None) -> None:
        settings, counts = self.config.train, self.data.counts
        if previous is not None:
            add_weights_from(
                model, previous, np.arange(len(counts)), np.arange(model.graph.num_labels)
            )
        part_new_states(model, previous.design if previous else None, counts, settings)
