"""Makes ``transformers.pipeline`` group pieces into the chunks that the model decoded.

The stock pipeline knows only the prefixes ``B-`` and ``I-``, and finds words only at spaces.
"""

from typing import Any

import torch
from transformers.pipelines import PIPELINE_REGISTRY, TokenClassificationPipeline
from transformers.pipelines.token_classification import AggregationStrategy

from torch_ldcrf.data.labels.tag_sets import guess_scheme
from torch_ldcrf.data.schemes import TagScheme
from torch_ldcrf.huggingface.config import LDCRFConfig


class ChunkPipeline(TokenClassificationPipeline):
    """The stock pipeline, for every model but one of ours whose labels form chunks."""

    model: Any

    def _scheme(self) -> TagScheme | None:
        if not isinstance(self.model.config, LDCRFConfig):
            return None
        names = self.model.head.labels
        scheme = guess_scheme(names)
        return None if scheme is None else TagScheme(names, scheme)

    def gather_pre_entities(
        self, sentence: str, input_ids: Any, *arguments: Any, **keywords: Any
    ) -> list[dict[str, Any]]:
        pieces = super().gather_pre_entities(sentence, input_ids, *arguments, **keywords)
        if self._scheme() is not None:
            ids = torch.as_tensor(input_ids, device=self.model.words.kinds.device)[None]
            starts = self.model.words(ids, torch.ones_like(ids, dtype=torch.bool))[0].tolist()
            for piece in pieces:
                piece["is_subword"] = not starts[piece["index"]]
        return pieces

    def aggregate(
        self, pre_entities: list[dict[str, Any]], aggregation_strategy: AggregationStrategy
    ) -> list[dict[str, Any]]:
        scheme = self._scheme()
        if scheme is None or aggregation_strategy == AggregationStrategy.NONE:
            return super().aggregate(pre_entities, aggregation_strategy)
        # The other strategies settle disputes among a word's pieces, and ours never disagree.
        pieces = super().aggregate(pre_entities, AggregationStrategy.NONE)
        last_word = None
        for piece, given in zip(pieces, pre_entities, strict=True):
            label = int(given["scores"].argmax())
            goes_on = given["is_subword"]
            if not goes_on:
                goes_on = last_word is not None and scheme.continues[last_word, label]
                last_word = label
            if (kind := scheme.label_type[label]) >= 0:
                piece["entity"] = (
                    f"{'I' if goes_on else 'B'}-{scheme.types[kind] or piece['entity']}"
                )
        return self.group_entities(pieces)


def register() -> None:
    """``register_pipeline`` would warn of the change, and forget the task's default model."""
    task = PIPELINE_REGISTRY.supported_tasks["token-classification"]
    stock = TokenClassificationPipeline
    if task["impl"] in (stock, f"{stock.__module__}.{stock.__name__}"):  # Some versions name it.
        task["impl"] = ChunkPipeline
