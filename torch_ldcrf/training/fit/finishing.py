"""The two changes that are made to the weights once training has ended."""

import torch

from torch_ldcrf.config import TrainConfig
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.nn.model.model import LDCRF
from torch_ldcrf.sparse.design import Design

_SCOPE = "label_pair"


def check_finishing(design: Design, settings: TrainConfig) -> None:
    if not settings.switch_cost:
        return
    pairs = design.transition_wiring(_SCOPE).labels
    if len(design.transitions.get(_SCOPE, ())) < len(pairs):
        raise LDCRFError("train.switch_cost needs a weight for every pair of labels to change")


@torch.no_grad()
def finish(model: LDCRF, settings: TrainConfig) -> None:
    """Subtract ``switch_cost``, and then multiply every score by ``final_scale``."""
    segments = model.segments(model.weights)
    if settings.switch_cost:
        before, after = model.design.transition_wiring(_SCOPE).labels.T
        weights = segments[f"transitions.{_SCOPE}"]
        weights -= settings.switch_cost * torch.from_numpy(before != after).to(weights)
    if settings.final_scale != 1:
        scale_scores(model, settings.final_scale)


@torch.no_grad()
def scale_scores(model: LDCRF, scale: float) -> None:
    last_layer = [] if model.network is None else model.network.output.parameters()
    for weights in [*model.segments(model.weights).values(), *last_layer]:
        weights.mul_(scale)
