"""What an ``LDCRF``'s state dict needs beside its parameters: an identity, and whole tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ldcrf.errors import LDCRFError

Identity = tuple[bytes, bytes]  # from ``engine.identity``
IDENTITY_KEY = "_extra_state"  # where PyTorch puts what ``get_extra_state`` gives
_PARTS = ("labels or states", "features")
_LEAST_AGREEMENT = 0.9  # Rounding stays above it. An average with another tagger's does not.


def as_signs(identity: Identity | None) -> Tensor:
    """Each bit as 1 or -1, which survives casts and averages. Empty if the identity is unknown."""
    bits = np.unpackbits(np.frombuffer(b"".join(identity or ()), np.uint8))
    return torch.from_numpy(2 * bits.astype(np.float32) - 1)


def refuse_foreign(given: Tensor, identity: Identity | None) -> None:
    if identity is None or given.is_meta or not given.numel():
        return
    own = as_signs(identity)
    found = given.detach().cpu().float()
    agreements = own * found if found.shape == own.shape else torch.zeros_like(own)
    for name, part in zip(_PARTS, agreements.chunk(len(_PARTS)), strict=True):
        if not part.min() > _LEAST_AGREEMENT * part.max().abs():
            raise LDCRFError(
                f"this state dict is from another tagger, with other {name}, or the same in "
                "another order. Keep the tagger itself with Tagger.save, and start from another's "
                f"weights with init_from. To load by position anyway, delete {IDENTITY_KEY!r}."
            )


def give_own_storages(state: dict[str, Any], prefix: str) -> None:
    """safetensors refuses views of one vector. These still share the parameters' memory."""
    for key, value in state.items():
        is_plain = key.startswith(prefix) and type(value) is Tensor and not value.is_meta
        if not is_plain or value.requires_grad:
            continue
        if value.is_contiguous() and value.nbytes < value.untyped_storage().nbytes():
            begin = value.storage_offset() * value.itemsize
            storage = value.untyped_storage()[begin : begin + value.nbytes]
            state[key] = value.new_empty(0).set_(storage, 0, value.shape)
