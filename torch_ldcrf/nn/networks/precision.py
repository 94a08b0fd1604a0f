"""Which half precision a device has instructions for. Imitating one would be slower."""

import os

import torch

_FIRST_WITH_BFLOAT16 = 8  # the major compute capability, from Ampere on
_FIRST_WITH_FAST_FLOAT16 = 7  # from Volta on
# On a CPU, oneDNN keeps code and buffers for each shape of a product in bfloat16. Batches by length
# have many shapes, and the usual 1,024 entries would take 700 MB. It reads these at its first use.
_SMALLER_CACHES = {"ONEDNN_PRIMITIVE_CACHE_CAPACITY": "128", "LRU_CACHE_CAPACITY": "32"}


def half_precision(device: torch.device) -> torch.dtype | None:
    """For a caller that is about to use it."""
    if device.type == "cuda":
        generation, _ = torch.cuda.get_device_capability(device)
        if generation >= _FIRST_WITH_BFLOAT16:
            return torch.bfloat16
        return torch.float16 if generation >= _FIRST_WITH_FAST_FLOAT16 else None
    # torch has no public test in all the releases that we support.
    has_instructions = getattr(torch.cpu, "_is_avx512_bf16_supported", None)
    if not (has_instructions and has_instructions() and torch.backends.mkldnn.enabled):
        return None
    for name, entries in _SMALLER_CACHES.items():
        os.environ.setdefault(name, entries)
    return torch.bfloat16
