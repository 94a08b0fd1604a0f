"""Smaller models that are trained first, each from the one before, to give a run its start.

Rare features under a weak prior learn the training data by heart, and leave hidden states nothing
to explain. A stage without them, or under a strong prior, lets the states find their roles first.
Between stages, a label that gains states splits its old ones.
"""

import logging

import numpy as np

from torch_ldcrf.config import Config, ModelConfig, Stage
from torch_ldcrf.data.labels.labels import LabelSet
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.wiring import SCOPES, arity, is_hidden
from torch_ldcrf.training.data.dataset import Dataset
from torch_ldcrf.training.fit.loop import fit
from torch_ldcrf.training.fit.monitor import Monitor
from torch_ldcrf.training.optimisers import optimiser_for
from torch_ldcrf.training.optimisers.task import refusing_a_bad_start
from torch_ldcrf.training.start.starting_weights import Earlier, new_trainer
from torch_ldcrf.training.start.structure import build_design

# Features on several states are the slowest to train, and add nothing to the states' roles.
_IN_STAGES = np.array([not is_hidden(scope) or arity(scope) == 1 for scope in SCOPES])
log = logging.getLogger(__name__)


def after_stages(
    config: Config,
    data: Dataset,
    labels: LabelSet,
    chosen: Array,
    transitions: str,
    device: str,
) -> Earlier | None:
    """Train each in turn, and give the last. ``chosen`` has the features of the run itself."""
    previous = None
    for number, stage in enumerate(config.stages, 1):
        own = chosen & (data.counts >= stage.min_count)[:, None] & _IN_STAGES
        design = build_design(data, labels, own, _shape(config.model, stage), transitions)
        if not design.sizes():
            raise LDCRFError(f"stage {number} has no weights: no feature passes its min_count")
        settings = config.train.but(
            max_iter=stage.max_iter, patience=0, final_scale=1.0, switch_cost=0.0, state_rate=1.0
        )
        if stage.l2 is not None:
            settings = settings.but(l2=stage.l2, state_l2=None)
        kind = optimiser_for(settings, design.graph.is_latent)
        with refusing_a_bad_start():
            trainer = new_trainer(kind, design, data, settings, device, previous)
            outcome = fit(trainer, Monitor())
        log.info(f"stage {number}: loss {outcome.objective:.2f} at iteration {outcome.iterations}")
        previous = Earlier(trainer.task.arrays())
    return previous


def _shape(own: ModelConfig, stage: Stage) -> ModelConfig:
    most = stage.states or max([own.states, *own.states_by_label.values()])
    return own.but(
        order=min(own.order, stage.order or own.order),
        states=min(own.states, most),
        states_by_label={y: min(count, most) for y, count in own.states_by_label.items()},
    )
