"""``adamw`` for a pretrained encoder: whole sentences, lower rates and mixed precision."""

import os
from collections.abc import Iterator

import numpy as np
import torch

from torch_ldcrf.ragged import Array
from torch_ldcrf.training.optimisers.adamw import AdamW, Rates

# The head starts from nothing, so it learns much faster than the encoder.
_TRANSITION_RATE = 1e-2
_FEATURE_RATE = 3e-2  # in its place beside sparse features, each of which gets few updates
_OUTPUT_FACTOR = 15  # times the encoder's rate
_OUTPUT_RATES = (1e-3, 4e-3)  # the lowest and the highest
_FIRST_WITH_BFLOAT16 = 8  # the major compute capability, from Ampere on
_FIRST_WITH_FAST_FLOAT16 = 7  # from Volta on
# On a CPU, oneDNN keeps code and buffers for each shape of a product in bfloat16. Batches by length
# have many shapes, and the usual 1,024 entries would take 700 MB. It reads these at its first use.
_SMALLER_CACHES = {"ONEDNN_PRIMITIVE_CACHE_CAPACITY": "128", "LRU_CACHE_CAPACITY": "32"}


def mixed_precision(device: torch.device) -> torch.dtype | None:
    """The half precision that the device has instructions for. Imitating one would be slower."""
    if device.type == "cuda":
        generation, _ = torch.cuda.get_device_capability(device)
        if generation >= _FIRST_WITH_BFLOAT16:
            return torch.bfloat16
        return torch.float16 if generation >= _FIRST_WITH_FAST_FLOAT16 else None
    # torch has no public test in all the releases that we support.
    has_instructions = getattr(torch.cpu, "_is_avx512_bf16_supported", None)
    is_usable = has_instructions and has_instructions() and torch.backends.mkldnn.enabled
    return torch.bfloat16 if is_usable else None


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
        device = self.objective.model.device
        precision = mixed_precision(device)
        if precision is not None and device.type == "cpu":
            for name, entries in _SMALLER_CACHES.items():
                os.environ.setdefault(name, entries)
        return precision

    def shares(self) -> int | None:
        return None

    def draw_epoch(self, random: np.random.Generator) -> Iterator[Array]:
        return self.pieces.shuffled(self.settings.batch_size, random)
