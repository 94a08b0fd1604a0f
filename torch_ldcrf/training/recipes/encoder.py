"""The encoder that a run fine-tunes: a pretrained one, or that of an earlier model."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch

from torch_ldcrf.config import Config
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.engine.engine import Engine
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.encoders import pretrained
from torch_ldcrf.features.encoders.piece_inputs import PieceInputs
from torch_ldcrf.features.encoders.windows import Frame, window_batches
from torch_ldcrf.nn.networks.base import Network
from torch_ldcrf.nn.networks.transformer import Transformer, last_layer
from torch_ldcrf.nn.words.word_starts import WordStarts
from torch_ldcrf.sparse.design import NetworkWeights
from torch_ldcrf.training.data.prepared import Prepared
from torch_ldcrf.training.start.feature_plan import check_encoder

_WORD_START_TOKENS = 50_000  # enough to learn which marks a corpus keeps inside its words


class Encoder(NamedTuple):
    network: Any  # a model of ``transformers``
    frame: Frame
    inputs: PieceInputs

    @classmethod
    def of(cls, config: Config, earlier: Engine | None, layout: Layout) -> Encoder:
        check_encoder(config, layout)
        if earlier is not None and isinstance(
            inputs := earlier.extractor.network_input, PieceInputs
        ):
            own = earlier.module.network
            assert isinstance(own, Transformer)
            return cls(own.encoder, Frame.of_network(own.sizes), inputs)
        assert config.model.encoder is not None
        found = pretrained.load(config.model.encoder, config.model.encoder_revision)
        if found.has_decoder:
            raise LDCRFError(
                f"the encoder {config.model.encoder} is half of a model with a decoder, which "
                "cannot be fine-tuned here. Use the mode frozen, or a model such as BERT."
            )
        pretrained.check_gives_vectors(found, last_layer)
        pretrained.check_can_be_stored(found)
        word_starts = WordStarts.of_vocabulary(found.tokenizer).as_arrays()
        special_tokens = pretrained.special_tokens(found.tokenizer)
        inputs = PieceInputs(found.identity, found.pieces, special_tokens, word_starts)
        return cls(found.network, found.frame, inputs)

    def module(self, outputs: int, old: NetworkWeights | None) -> Network:
        return Transformer(self.network, outputs, self.frame)

    def inputs_for(self, data: Prepared) -> PieceInputs:
        """With what the training data shows of where its words begin."""
        finder = WordStarts.of_arrays(self.inputs.word_starts)
        block = next(iter(data.blocks))
        block = block.select(np.arange(0, len(block), block.tokens // _WORD_START_TOKENS + 1))
        assert block.labels is not None
        starts, ids = self.inputs.pieces.of(block.columns[0].strings())
        is_first = np.zeros(len(ids), bool)
        is_first[starts[:-1]] = True
        is_outside = np.repeat(
            np.array(data.rules.filtered(block.labels).strings()) == "O", np.diff(starts)
        )
        for batch in window_batches(ids, starts[block.offsets], self.frame, "cpu", False):
            flags = np.zeros((2, batch.ids.size), bool)
            flags[:, batch.cells] = is_first[batch.pieces], is_outside[batch.pieces]
            is_kept = np.isin(np.arange(batch.ids.size), batch.cells)
            rows = (a.reshape(batch.ids.shape) for a in (batch.ids, is_kept, *flags))
            finder.observe(*map(torch.from_numpy, rows))
        return self.inputs._replace(word_starts=finder.as_arrays())
