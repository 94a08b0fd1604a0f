"""The two changes that are made to the weights once training has ended."""

import numpy as np

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.sparse.design import Design
from torch_ldcrf.training.optimisers.task import Task

_SCOPE = "label_pair"


def check_finishing(design: Design, settings: TrainConfig) -> None:
    if not settings.switch_cost:
        return
    pairs = design.transition_wiring(_SCOPE).labels
    if len(design.transitions.get(_SCOPE, ())) < len(pairs):
        raise LDCRFError("train.switch_cost needs a weight for every pair of labels to change")


def finish(task: Task) -> None:
    """Subtract ``switch_cost``, and then multiply every score by ``final_scale``."""
    settings, sizes = task.settings, task.design.sizes()
    if settings.switch_cost:
        before, after = task.design.transition_wiring(_SCOPE).labels.T
        first = sum(list(sizes.values())[: list(sizes).index(f"transitions.{_SCOPE}")])
        costs = np.float32(settings.switch_cost) * (before != after)
        task.weights[first : first + len(costs)] -= task.placed(costs)
    if settings.final_scale != 1:
        task.scale(settings.final_scale)
