"""What a model needs from its network, and how one is stored."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_ldcrf.lattice.transfers import upload
from torch_ldcrf.nn.seeding import seeded
from torch_ldcrf.nn.weights_in_use import weights_in_use
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.design import NetworkWeights


class Network(nn.Module):
    """Maps each token's inputs to a score for each hidden state.

    A network is its parameters and its ``sizes``, from which ``restored`` builds it. Its last
    layer is ``output``, whose parameters have a row for each hidden state.
    """

    name: ClassVar[str]  # in ``choices.NETWORKS``
    sizes: dict[str, Any]
    output: nn.Module

    def forward(self, inputs: Tensor, offsets: Array) -> Tensor:
        """From inputs on any device to ``[tokens, hidden states]``. Sequences stay apart."""
        raise NotImplementedError

    def with_seed(self, seed: int, device: torch.device) -> AbstractContextManager[None]:
        """Within this, dropout follows from the seed, and leaves the caller's generator alone."""
        return seeded(seed, device)

    @property
    def adds_noise(self) -> bool:
        """Whether to apply dropout. Tagging takes no gradients, so it never depends on the mode."""
        return self.training and torch.is_grad_enabled()

    def trained_parameters(self) -> Iterator[nn.Parameter]:
        """Those that our trainer moves. The ones of ``output`` come last."""
        return self.parameters()

    def stored(self) -> NetworkWeights:
        arrays = {name: p.float().cpu().numpy() for name, p in weights_in_use(self).items()}
        return NetworkWeights(self.name, self.sizes, arrays)

    @classmethod
    def restored(cls, weights: NetworkWeights) -> Network:
        """Raises ``ValueError`` if the arrays do not fit. Nothing is allocated before that."""
        try:
            with torch.device("meta"):
                network = cls(**weights.sizes)
            tensors = {name: torch.tensor(array) for name, array in weights.arrays.items()}
            network.load_state_dict(tensors, assign=True)
        except RuntimeError:
            raise ValueError("the network's weights do not fit its sizes") from None
        return network


class SmallNetwork(Network):
    """Trained in shares. Each copy draws its own noise, so that other threads need not wait."""

    _random: np.random.Generator | None = None

    @contextmanager
    def with_seed(self, seed: int, device: torch.device) -> Iterator[None]:
        self._random = np.random.default_rng(seed)
        try:
            yield
        finally:
            del self._random

    def uniform(self, shape: tuple[int, ...]) -> Array:
        """Draws from 0 to 1. In a caller's own loop, they follow torch's seed."""
        if self._random is None:
            return torch.rand(shape, device="cpu", dtype=torch.float32).numpy()
        return self._random.random(shape)

    def dropped(self, values: Tensor, chance: float) -> Tensor:
        """Dropout, where noise is due."""
        if not (self.adds_noise and chance):
            return values
        if self._random is None:
            return nn.functional.dropout(values, chance)
        is_kept = (self.uniform(tuple(values.shape)) >= chance).view(np.uint8)
        return values * upload(is_kept, values.device).to(values.dtype).div_(1 - chance)
