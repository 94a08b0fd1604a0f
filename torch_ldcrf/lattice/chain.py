"""The distribution over labellings, for padded batches."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.utils._pytree import register_pytree_node

from torch_ldcrf.lattice import ops
from torch_ldcrf.lattice.backends import reference
from torch_ldcrf.lattice.padding import IGNORE, Padding, check_label_type
from torch_ldcrf.lattice.scores import Lattice, Scores
from torch_ldcrf.lattice.tracing import uncompiled


# ``DistributedDataParallel`` looks into a dataclass for the tensors of an output.
@dataclass(init=False, eq=False, repr=False)
class LatentChain:
    """P(labels | x) for a batch: the sum over the hidden paths that spell those labels.

    Call an ``LDCRFHead`` to get one. Masked positions are left out of the chain, and results come
    back at the original positions. Everything but ``sample`` is differentiable.

    Args:
        lattice: The scores without their padding, which the head supplies.
        padding: Where they stood in the batch.

    Examples:
        >>> chain = head(emissions)
        >>> chain.log_prob(gold).exp().round(decimals=2).tolist()
        [1.0]
        >>> chain.sample([5]).shape
        torch.Size([5, 1, 3])
    """

    lattice: Lattice
    padding: Padding

    def __init__(self, lattice: Lattice, padding: Padding) -> None:
        self.lattice = lattice
        self.padding = padding
        self._dtype = lattice.scores.emissions.dtype

    @cached_property
    @uncompiled
    def log_partition(self) -> Tensor:
        """``[batch]``: log Z; zero for a row with no positions."""
        return ops.log_mass(self.lattice).to(self._dtype)

    @cached_property
    @uncompiled
    def marginals(self) -> Tensor:
        """``[batch, time, labels]``; zero where masked."""
        return self.padding.unpack(ops.label_marginals(self.lattice), 0)

    @cached_property
    @uncompiled
    def state_marginals(self) -> Tensor:
        """``[batch, time, states]``; zero where masked."""
        return self.padding.unpack(ops.state_marginals(self.lattice), 0)

    @uncompiled
    def log_prob(self, labels: Tensor) -> Tensor:
        """Log-probability of each labelling, summed over its hidden paths.

        Args:
            labels: ``[batch, time]`` label ids, where -1 is any label and -100 drops the position;
                or ``[batch, time, labels]`` booleans, the set allowed at each position.

        Returns:
            ``[batch]``; ``-inf`` where the constraints forbid the labelling.

        Raises:
            LDCRFError: ``labels`` has the wrong shape, or an id that is no label's.
        """
        chain = self._without_ignored(labels)
        gold = chain.padding.gold(labels, self.lattice.graph.num_labels)
        return -ops.log_mass(chain.lattice, True, gold).to(self._dtype)

    @uncompiled
    def restrict(self, labels: Tensor) -> LatentChain:
        """Condition the chain on what is known of the labels.

        Args:
            labels: As for ``log_prob``.

        Returns:
            The chain over the labellings that agree with ``labels``.

        Raises:
            LDCRFError: As for ``log_prob``.
        """
        chain = self._without_ignored(labels)
        num_labels = self.lattice.graph.num_labels
        allowed = chain.padding.gold(labels, num_labels).allowed(num_labels)
        return LatentChain(chain.lattice.restrict(allowed), chain.padding)

    @uncompiled
    def sample(
        self, sample_shape: Sequence[int] = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw labellings.

        Args:
            sample_shape: How many to draw for each row, as in ``torch.distributions``.
            generator: The source of randomness. By default it is torch's own.

        Returns:
            ``[*sample_shape, batch, time]`` label ids, with -100 where masked.
        """
        states = reference.sample_states(self.lattice, math.prod(sample_shape), generator)
        labels = self.lattice.graph.tensor("state_label", states.device)[states]
        padded = self.padding.unpack(labels.T, IGNORE).movedim(-1, 0)
        return padded.reshape(*sample_shape, *self.padding.shape)

    @uncompiled
    def entropy(self) -> Tensor:
        """Measure how unsure the chain is.

        Returns:
            ``[batch]``: the entropy of the hidden path in nats, which bounds that of the labels.
        """
        return reference.entropy(self.lattice).to(self._dtype)

    def _without_ignored(self, labels: Tensor) -> LatentChain:
        check_label_type(labels, self.padding.shape, self.lattice.graph.num_labels)
        if labels.dim() == 3 or labels.dtype == torch.uint8:
            return self
        kept = self.padding.pack(labels) != IGNORE
        if kept.all():
            return self
        padding = Padding(self.padding.shape, self.padding.unpack(kept, False))
        emissions = self.lattice.scores.emissions
        local = self.lattice.scores.local
        lattice = self.lattice.with_scores(
            emissions=emissions[kept], local=None if local is None else local[kept]
        )
        return LatentChain(replace(lattice, offsets=padding.offsets), padding)


# A wrapper that hooks into a module's outputs takes them apart and rebuilds them in this way.
register_pytree_node(
    LatentChain,
    lambda chain: (list(chain.lattice.scores), chain),
    lambda scores, old: LatentChain(replace(old.lattice, scores=Scores(*scores)), old.padding),
)
