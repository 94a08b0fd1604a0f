"""pytorch-crf's layer: replace ``from torchcrf import CRF`` with an import from here."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from torch_ldcrf.decoding import decode
from torch_ldcrf.decoding.viterbi import best_hidden_path
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.lattice.backends.choice import uses_triton
from torch_ldcrf.lattice.tracing import is_exported, uncompiled
from torch_ldcrf.nn import late_errors
from torch_ldcrf.nn.head import LDCRFHead

__all__ = ["CRF"]


class CRF(LDCRFHead):
    """The interface and state dict of ``torchcrf.CRF``, which here accepts any mask.

    With ``states_per_label`` above 1, emissions need ``num_states`` scores per position.
    """

    def __init__(
        self, num_tags: int, batch_first: bool = False, states_per_label: int | Sequence[int] = 1
    ) -> None:
        super().__init__(num_tags, states_per_label)
        self.num_tags, self.batch_first = num_tags, batch_first

    def extra_repr(self) -> str:
        return f"num_tags={self.num_tags}"

    def forward(  # type: ignore[override]
        self, emissions: Tensor, tags: Tensor, mask: Tensor | None = None, reduction: str = "sum"
    ) -> Tensor:
        """The log-likelihood, not the loss."""
        mask = None if mask is None else self._batch_major(mask)
        return -self.loss(self._batch_major(emissions), self._batch_major(tags), mask, reduction)

    @uncompiled
    def decode(self, emissions: Tensor, mask: Tensor | None = None) -> list[list[int]]:  # type: ignore[override]
        """The most probable tags of each sequence, without its masked positions."""
        mask = None if mask is None else self._batch_major(mask)
        if uses_triton(emissions.device) and not is_exported():
            rows = super().decode(self._batch_major(emissions), mask).labels.tolist()
            late_errors.raise_arrived()
            return [[tag for tag in row if tag >= 0] for row in rows]
        with torch.no_grad():
            problem, padding = self._problem("CRF.decode", self._batch_major(emissions), mask)
            latent = problem.lattice.graph.is_latent
            found = decode(problem, "exact") if latent else best_hidden_path(problem)
        labels = found.labels.tolist()
        return [labels[begin:end] for begin, end in pairwise(padding.offsets.tolist())]

    def _batch_major(self, tensor: Tensor) -> Tensor:
        if tensor.dim() < 2:
            raise LDCRFError(f"expected batch and time dimensions, got shape {list(tensor.shape)}")
        return tensor if self.batch_first else tensor.transpose(0, 1)
