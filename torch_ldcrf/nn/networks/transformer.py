"""A pretrained encoder as a tagger's network. Each word is scored at its first piece."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from torch_ldcrf.features.encoders import pretrained
from torch_ldcrf.features.encoders.piece_inputs import NO_PIECE
from torch_ldcrf.features.encoders.windows import Frame, window_batches
from torch_ldcrf.lattice.transfers import upload
from torch_ldcrf.nn.networks.arranged_linear import use_arranged_linears
from torch_ldcrf.nn.networks.base import Network
from torch_ldcrf.nn.networks.precision import half_precision
from torch_ldcrf.nn.networks.quick_dropout import use_quick_dropout
from torch_ldcrf.ragged import Array, starts_of
from torch_ldcrf.sparse.design import ENCODER, NetworkWeights

_DROPOUT = 0.1  # as in BERT's own classifier
_INITIAL_DEVIATION = 0.02  # likewise
_LARGE_TABLE = 1 << 20  # weights. A smaller one, as of characters, costs little to train.


def last_layer(encoder: Any, ids: Tensor, mask: Tensor) -> Tensor:
    """``[rows, width, size]`` vectors of ``[rows, width]`` pieces."""
    vectors: Tensor = encoder(input_ids=ids, attention_mask=mask)[0]
    return vectors


def scores_in_windows(
    score: Callable[[Tensor, Tensor], Tensor],
    ids: Array,
    offsets: Array,
    frame: Frame,
    device: torch.device,
) -> Tensor:
    """Score every piece of some sequences, in memory that does not follow their length.

    Args:
        score: From ``[rows, width]`` ids and their mask to ``[rows, width, outputs]``.
        ids: The pieces of all the sequences, without the special ones. There is at least one.
        offsets: Where each sequence begins among them, and where the last one ends.
        frame: The special pieces, and the encoder's limit.
        device: Where the encoder is.

    Returns:
        ``[pieces, outputs]``.
    """
    needs_gradient = torch.is_grad_enabled()
    batches = list(window_batches(ids, offsets, frame, device, needs_gradient))
    batches.reverse()  # The fullest one comes last.
    parts = []
    for batch in batches:
        rows = upload(batch.ids, device), upload(batch.mask, device)
        # The backward pass starts with the last batch, and computes each of the others again.
        is_recomputed = needs_gradient and batch is not batches[-1]
        scores = checkpoint(score, *rows, use_reentrant=False) if is_recomputed else score(*rows)
        parts.append(scores.flatten(0, 1)[upload(batch.cells, device)])
    order = np.concatenate([batch.pieces for batch in batches]).argsort()
    return torch.cat(parts)[upload(order, device)]


class _Output(nn.Module):
    """A linear layer, and what each state scores at the start and the end of a sequence."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(_INITIAL_DEVIATION * torch.randn(outputs, inputs))
        self.bias = nn.Parameter(torch.zeros(outputs))
        self.start = nn.Parameter(torch.zeros(outputs))
        self.end = nn.Parameter(torch.zeros(outputs))

    def forward(self, vectors: Tensor) -> Tensor:
        # Half precision would round the scores by more than the transitions differ.
        with torch.autocast(vectors.device.type, enabled=False):
            return functional.linear(vectors.to(self.weight.dtype), self.weight, self.bias)

    def with_ends(self, scores: Tensor, offsets: Array) -> Tensor:
        bounds = upload(np.unique(offsets), scores.device)  # A batch may have empty sentences.
        shape = len(bounds) - 1, len(self.bias)
        scores = scores.index_add(0, bounds[:-1], self.start.expand(shape))
        return scores.index_add(0, bounds[1:] - 1, self.end.expand(shape))


class Transformer(Network):
    """An encoder of ``transformers`` under a linear layer.

    A large table of word embeddings stays as it is. It is often half of the weights, and a corpus
    would move only the rows that it has, away from the others.

    Args:
        encoder: A loaded model, which becomes a part of this one.
        outputs: The hidden states.
        frame: The encoder's special pieces and limit.
    """

    name = "transformer"
    output: _Output

    def __init__(self, encoder: Any, outputs: int, frame: Frame) -> None:
        super().__init__()
        self.sizes = {"encoder": pretrained.settings_of(encoder), "outputs": outputs}
        self.sizes["frame"] = list(frame)
        self.encoder = pretrained.without_pooler(encoder)
        for parameter in self._fixed_parameters():
            parameter.requires_grad_(False)
        self.sizes["fixed"] = sum(parameter.numel() for parameter in self._fixed_parameters())
        use_quick_dropout(self.encoder)
        self.output = _Output(encoder.config.hidden_size, outputs)

    @classmethod
    def restored(cls, weights: NetworkWeights, dtype: torch.dtype = torch.float32) -> Transformer:
        """``dtype`` is the encoder's. In float32 it shares its arrays, which may take gigabytes."""
        tensors = {name: torch.from_numpy(array) for name, array in weights.arrays.items()}
        names = [name for name in tensors if name.startswith(ENCODER)]
        own = {name.removeprefix(ENCODER): tensors.pop(name) for name in names}
        encoder = pretrained.rebuilt(weights.sizes["encoder"], own, dtype)
        frame = Frame.of_network(weights.sizes)
        if frame.limit <= len(frame.before) + len(frame.after):
            raise ValueError("the encoder has no room for words")
        with torch.device("meta"):
            network = cls(encoder, weights.sizes["outputs"], frame)
        output = {name.removeprefix("output."): tensor.clone() for name, tensor in tensors.items()}
        try:
            network.output.load_state_dict(output, assign=True)
        except RuntimeError:
            raise ValueError("the network's weights do not fit its sizes") from None
        return network

    @classmethod
    def for_tagging(cls, weights: NetworkWeights, device: str) -> Transformer:
        """In bfloat16, if the device has that and the encoder's operations take it."""
        if half_precision(torch.device(device)) is torch.bfloat16:
            network = cls.restored(weights, torch.bfloat16).to(device).eval()
            use_arranged_linears(network.encoder)
            if network.takes_its_precision():
                return network
        return cls.restored(weights).to(device).eval()

    def takes_its_precision(self) -> bool:
        """Try one word. FNet fails in half precision, and the first DeBERTa under autocast."""
        try:
            with torch.no_grad():
                self(torch.zeros(1, 1, dtype=torch.int32), np.arange(2))
        except RuntimeError:
            return False
        return True

    def _fixed_parameters(self) -> list[nn.Parameter]:
        embeddings = self.encoder.get_input_embeddings().parameters()
        return [parameter for parameter in embeddings if parameter.numel() >= _LARGE_TABLE]

    def trained_parameters(self) -> Iterator[nn.Parameter]:
        fixed = set(self._fixed_parameters())
        return (parameter for parameter in self.parameters() if parameter not in fixed)

    def forward(self, inputs: Tensor, offsets: Array) -> Tensor:
        if not len(inputs):
            return self.output.bias.expand(0, -1)
        rows = inputs.numpy(force=True)
        first_pieces = starts_of((rows != NO_PIECE).sum(1))
        device = self.output.bias.device
        frame = Frame.of_network(self.sizes)
        ids = rows[rows != NO_PIECE]
        scores = scores_in_windows(self._padded, ids, first_pieces[offsets], frame, device)
        return self.output.with_ends(scores[upload(first_pieces[:-1], device)], offsets)

    def _padded(self, ids: Tensor, mask: Tensor) -> Tensor:
        if self.encoder.training != self.adds_noise:
            self.encoder.train(self.adds_noise)
        vectors = last_layer(self.encoder, ids, mask)
        return self.output(functional.dropout(vectors, _DROPOUT, self.adds_noise))
