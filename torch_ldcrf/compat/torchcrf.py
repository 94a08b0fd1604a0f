"""pytorch-crf's layer: replace ``from torchcrf import CRF`` with an import from here."""

import re
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from torch_ldcrf.decoding import decode
from torch_ldcrf.decoding.viterbi import best_hidden_path
from torch_ldcrf.errors import LDCRFError, suggest
from torch_ldcrf.lattice.backends.choice import uses_triton
from torch_ldcrf.lattice.padding import described, is_dense
from torch_ldcrf.lattice.scores import Scores
from torch_ldcrf.lattice.tracing import is_exported, uncompiled
from torch_ldcrf.nn.head import late_errors
from torch_ldcrf.nn.head.head import LDCRFHead
from torch_ldcrf.nn.head.reduction import REDUCTIONS

__all__ = ["CRF"]


class CRF(LDCRFHead):
    """The interface and state dict of ``torchcrf.CRF``, whose mask may here have holes.

    Args:
        num_tags: How many tags there are.
        batch_first: Whether the batch is the first axis of every tensor, and not the second.
        states_per_label: Hidden states for each tag. Above 1, emissions need ``num_states``
            scores for each position.

    Raises:
        LDCRFError: A count is not positive.
    """

    _has_second_derivative = True

    def __init__(
        self, num_tags: int, batch_first: bool = False, states_per_label: int | Sequence[int] = 1
    ) -> None:
        if isinstance(num_tags, int) and num_tags < 1:
            raise LDCRFError(f"invalid number of tags: {num_tags}. num_tags must be positive.")
        super().__init__(num_tags, states_per_label)
        self.num_tags = num_tags
        self.batch_first = batch_first

    def extra_repr(self) -> str:
        """The size, for ``print(crf)``."""
        return f"num_tags={self.num_tags}"

    def forward(  # type: ignore[override]
        self, emissions: Tensor, tags: Tensor, mask: Tensor | None = None, reduction: str = "sum"
    ) -> Tensor:
        """Compute the log-likelihood of tags. To train, minimise its negative.

        Args:
            emissions: ``[seq_length, batch_size, num_tags]`` scores, or batch first.
            tags: ``[seq_length, batch_size]`` tag ids, or batch first.
            mask: Of that shape and any type, with 1 at the real positions and 0 at the others.
            reduction: ``"sum"``, ``"mean"``, ``"token_mean"`` or ``"none"``.

        Returns:
            A scalar or, with ``"none"``, ``[batch_size]``.

        Raises:
            LDCRFError: A tensor or a parameter has the wrong shape or type, a tag is out of range,
                or the mask has other values than 0 and 1.
        """
        self._check(emissions, mask, tags=tags)
        if reduction not in REDUCTIONS:
            raise LDCRFError(
                f"invalid reduction: {reduction}. {suggest(str(reduction), REDUCTIONS)}"
            )
        mask = None if mask is None else self._batch_major(mask)
        emissions, tags = self._batch_major(emissions), self._batch_major(tags)
        try:
            return -self.loss(emissions, tags, mask, reduction)
        except LDCRFError as error:
            raise self._in_callers_terms(error) from None

    @uncompiled
    def decode(self, emissions: Tensor, mask: Tensor | None = None) -> list[list[int]]:  # type: ignore[override]
        """Find the most probable tags.

        Args:
            emissions: As for ``forward``.
            mask: As for ``forward``.

        Returns:
            For each sequence, the tag ids of its real positions.

        Raises:
            LDCRFError: As for ``forward``.
        """
        self._check(emissions, mask)
        emissions = self._batch_major(emissions)
        mask = None if mask is None else self._batch_major(mask)
        try:
            if not uses_triton(emissions.device) or is_exported():
                return self._through_hooks(self._best_tags, emissions, mask)
            rows = super().decode(emissions, mask).labels.tolist()
            late_errors.raise_pending()
        except LDCRFError as error:
            raise self._in_callers_terms(error) from None
        return [[tag for tag in row if tag >= 0] for row in rows]

    def _best_tags(self, scores: Scores, mask: Tensor | None) -> list[list[int]]:
        with torch.no_grad():
            problem, padding = self._problem("CRF.decode", scores, mask)
            latent = problem.lattice.graph.is_latent
            found = decode(problem, "exact") if latent else best_hidden_path(problem)
        labels = found.labels.tolist()
        return [labels[begin:end] for begin, end in pairwise(padding.offsets.tolist())]

    def _batch_major(self, tensor: Tensor) -> Tensor:
        return tensor if self.batch_first else tensor.transpose(0, 1)

    def _check(self, emissions: Tensor, mask: Tensor | None, **others: Tensor) -> None:
        if mask is not None:
            others["mask"] = mask
        for name, tensor in [("emissions", emissions), *others.items()]:
            if not is_dense(tensor):
                raise LDCRFError(f"expected {name} as a tensor, got {described(tensor)}")
        axes = "batch_size, seq_length" if self.batch_first else "seq_length, batch_size"
        if emissions.dim() != 3:
            raise LDCRFError(
                f"emissions must have dimension of 3, got {emissions.dim()}. "
                f"Its shape is ({axes}, num_tags)."
            )
        if emissions.shape[2] != self.num_states:
            name = "num_tags" if self.num_states == self.num_tags else "num_states"
            raise LDCRFError(
                f"expected last dimension of emissions is {self.num_states}, "
                f"got {emissions.shape[2]}. Its shape is ({axes}, {name})."
            )
        if not emissions.is_floating_point():
            raise LDCRFError(f"expected emissions as floats, got {emissions.dtype}")
        for name, tensor in others.items():
            are_sets = (
                name == "tags"
                and tensor.shape[2:] == (self.num_tags,)
                and tensor.dtype == torch.bool
            )
            if (tensor.shape[:2] if are_sets else tensor.shape) != emissions.shape[:2]:
                raise LDCRFError(
                    f"the first two dimensions of emissions and {name} must match, got "
                    f"{tuple(emissions.shape[:2])} and {tuple(tensor.shape)}. They are ({axes})."
                )

    def _in_callers_terms(self, error: LDCRFError) -> LDCRFError:
        """The head speaks of labels, and of rows that are sequences."""
        order = r"\1, \2" if self.batch_first else r"\2, \1"
        text = re.sub(r"row (\d+), position (\d+): (?=label)", rf"tags[{order}]: ", str(error))
        return LDCRFError(text.replace("row ", "sequence ").replace("label", "tag"))
