"""A model's weights: arrays until a torch module is asked for, and from then on its parameters."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING

from torch_ldcrf.data.sentences import Sentences
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.extractor import Extractor
from torch_ldcrf.ragged import Array
from torch_ldcrf.sparse.design import Weights
from torch_ldcrf.sparse.scorer import Scorer

if TYPE_CHECKING:
    import torch

    from torch_ldcrf.nn.model.model import LDCRF
    from torch_ldcrf.nn.model.state_dicts import Identity


class HeldWeights:
    """``is_rounded`` says that an encoder's matrices are bytes, so that half precision will do."""

    def __init__(
        self, weights: Weights | LDCRF, identify: Callable[[], Identity], is_rounded: bool
    ) -> None:
        self._is_rounded = is_rounded
        self._tagging_module: LDCRF | None = None
        self._weights = weights
        self._identify = identify
        self._device = "cpu"  # where the module will be made
        self._scorer: Scorer | None = None
        self._scorer_addresses: list[int] = []
        self._dense: Array | None = None

    def arrays(self) -> Weights:
        return self._weights if isinstance(self._weights, Weights) else self._weights.as_arrays()

    def vector(self) -> Array | None:
        """One array that the weights are views of from now on. None if a module has them."""
        if not isinstance(own := self._weights, Weights):
            return None
        self._weights = Weights.of(own.design, flat := own.flat())._replace(network=own.network)
        self._scorer = None
        return flat

    def module(self) -> LDCRF:
        if isinstance(self._weights, Weights):
            import torch

            from torch_ldcrf.nn.model.model import LDCRF

            self._tagging_module = None
            with torch.inference_mode(False):
                self._weights = LDCRF(self._weights).to(self._device)
        if self._weights.identity is None:
            self._weights.identity = self._identify()
        return self._weights

    def tagging_module(self) -> LDCRF:
        """A rounded encoder has a quicker one, until somebody asks for the module to train it."""
        own = self._weights
        if not (self._is_rounded and isinstance(own, Weights) and own.network):
            return self.module()
        if self._tagging_module is None:
            from torch_ldcrf.nn.model.model import LDCRF
            from torch_ldcrf.nn.networks.transformer import Transformer

            module = LDCRF(own._replace(network=None)).to(self._device)
            module.network = Transformer.for_tagging(own.network, self._device)
            self._tagging_module = module
        return self._tagging_module

    def replace(self, given: torch.nn.Module) -> None:
        own = self.module()
        # A wrapper, such as DistributedDataParallel or torch.compile's, holds the module itself.
        inside = [module for module in given.modules() if type(module) is type(own)]
        if len(inside) != 1:
            raise LDCRFError(f"expected an LDCRF, got {type(given).__name__}")
        module = inside[0]
        same_features = module.indexer.fingerprint == own.indexer.fingerprint
        same_features &= module.identity in (None, own.identity)
        same_features &= (module.network is None) == (own.network is None)
        if not same_features or module.design.sizes() != own.design.sizes():
            raise LDCRFError("this module belongs to another tagger, with other features or labels")
        self._weights = module

    def move_to(self, device: str) -> bool:
        """False if arrays go on being used: summing is quicker than feeding a device."""
        self._device = device
        if isinstance(self._weights, Weights) and self.scorer() is not None:
            return False
        self._tagging_module = None
        self.tagging_module().to(device)
        return True

    def scorer(self) -> Scorer | None:
        """What sums weights without torch. None where the scores have to come from the module."""
        held = self._weights
        addresses = [] if isinstance(held, Weights) else held.addresses()
        needs_module = held.network is not None or held.design.kind == "memm"
        if addresses is None or needs_module or "LDCRF_BACKEND" in os.environ:
            return None
        if self._scorer is None or self._scorer_addresses != addresses:
            self._scorer = Scorer(self.arrays())
            self._scorer_addresses = addresses
        return self._scorer

    def dense_scores(self, extractor: Extractor, scorer: Scorer, block: Sentences) -> Array:
        """What the word vectors add to the scorer's sums."""
        assert extractor.dense is not None
        may_have_changed = not isinstance(self._weights, Weights)  # as a module's parameters can
        if self._dense is None or may_have_changed:
            self._dense = scorer.by_feature(extractor.dense_ids)
        extractor.run_encoder_on("cpu" if may_have_changed else self._device)
        return extractor.dense.scores(block, self._dense)
