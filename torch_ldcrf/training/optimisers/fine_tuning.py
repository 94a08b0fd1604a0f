"""``adamw`` for a pretrained encoder: whole sentences, lower rates and mixed precision."""

from collections.abc import Iterator

import numpy as np
import torch

from torch_ldcrf.nn.networks.precision import half_precision
from torch_ldcrf.nn.networks.transformer import Transformer
from torch_ldcrf.ragged import Array
from torch_ldcrf.training.optimisers.adamw import AdamW, Rates

# The head starts from nothing, so it learns much faster than the encoder.
_TRANSITION_RATE = 1e-2
_FEATURE_RATE = 3e-2  # in its place beside sparse features, each of which gets few updates
_OUTPUT_FACTOR = 15  # times the encoder's rate
_OUTPUT_RATES = (1e-3, 4e-3)  # the lowest and the highest


class FineTuning(AdamW):
    prefers_later = True  # Its rates fall, so the later one has settled more.

    def piece_length(self) -> int:
        return self.settings.piece_length or self.objective.data.longest

    def rates(self) -> Rates:
        rate = self.settings.learning_rate
        assert rate is not None
        lowest, highest = _OUTPUT_RATES
        has_features = len(self.objective.data.counts) > 1  # beside the bias
        sparse = _FEATURE_RATE if has_features else _TRANSITION_RATE
        return Rates(sparse, rate, min(max(_OUTPUT_FACTOR * rate, lowest), highest))

    def precision(self) -> torch.dtype | None:
        model = self.objective.model
        if (half := half_precision(model.device)) is None:
            return None
        assert isinstance(model.network, Transformer)
        # With its cache, autocast would keep a copy of every weight until the trial ends.
        with torch.autocast(model.device.type, half, cache_enabled=False):
            return half if model.network.takes_its_precision() else None

    def shares(self) -> int | None:
        return None

    def draw_epoch(self, random: np.random.Generator) -> Iterator[Array]:
        return self.pieces.shuffled(self.settings.batch_size, random)
