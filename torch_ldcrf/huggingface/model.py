"""The model class and its config."""

from __future__ import annotations

import logging
import os
from inspect import signature
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from transformers import (
    AutoConfig,
    AutoModel,
    AutoModelForTokenClassification,
    AutoTokenizer,
    PreTrainedConfig,
    PreTrainedModel,
)
from transformers.modeling_outputs import TokenClassifierOutput

from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.huggingface.logits import piece_logits
from torch_ldcrf.huggingface.word_starts import SPECIAL, WordStarts, kinds_of
from torch_ldcrf.nn.head import Decoded, LDCRFHead

FORMAT_VERSION = 1  # of what ``save_pretrained`` writes
_OWN_KEYS = ("id2label", "label2id", "num_labels", "states_per_label", "constraints")
_HUB_KEYS = ("cache_dir", "force_download", "local_files_only", "revision", "subfolder", "token")
log = logging.getLogger(__name__)


class LDCRFConfig(PreTrainedConfig):
    """``text_config`` is the encoder's. ``states_per_label`` and ``constraints`` are the head's."""

    model_type = "ldcrf"
    sub_configs: ClassVar[dict[str, Any]] = {"text_config": AutoConfig}
    has_no_defaults_at_init = True

    def __init__(
        self,
        text_config: Any = None,
        states_per_label: int | list[int] = 2,
        constraints: str | list[list[bool]] | None = "auto",
        known_pieces: int | None = None,
        ldcrf_version: int = FORMAT_VERSION,
        **keys: Any,
    ) -> None:
        if ldcrf_version > FORMAT_VERSION:
            raise LDCRFError(f"this model has the format {ldcrf_version}. Upgrade torch-ldcrf.")
        if isinstance(text_config, dict):
            text_config = AutoConfig.for_model(**text_config)
        self.text_config, self.ldcrf_version = text_config, ldcrf_version
        self.states_per_label, self.constraints = states_per_label, constraints
        self.known_pieces = known_pieces or getattr(text_config, "vocab_size", 0)
        super().__init__(**keys)


class LDCRFForTokenClassification(PreTrainedModel):
    """Takes the place of ``AutoModelForTokenClassification``, with a chain over the words.

    Every method takes a tokenizer's output as keywords. A word's first piece is found from
    ``word_starts`` (``[batch, pieces]`` booleans), else from ``labels != -100``, else from the ids.
    """

    config_class = LDCRFConfig
    base_model_prefix = "model"
    supports_gradient_checkpointing = True
    accepts_loss_kwargs = False
    _supports_sdpa = _supports_flash_attn = _supports_flex_attn = True  # The encoder decides.

    def __init__(self, config: LDCRFConfig, encoder: PreTrainedModel | None = None) -> None:
        super().__init__(config)
        own: Any = config.text_config
        self.model: Any = AutoModel.from_config(own) if encoder is None else encoder
        if "add_pooling_layer" in signature(type(self.model).__init__).parameters:
            self.model.pooler = None  # It would get no gradient, which stalls distributed training.
        self.head = LDCRFHead(
            labels={int(number): str(name) for number, name in (config.id2label or {}).items()},
            states_per_label=config.states_per_label,
            constraints=config.constraints,
        )
        rates = (getattr(own, key, None) for key in ("classifier_dropout", "hidden_dropout_prob"))
        self.dropout = nn.Dropout(next((rate for rate in rates if rate is not None), 0.1))
        self.classifier = nn.Linear(own.hidden_size, self.head.num_states, dtype=self.model.dtype)
        self.words = WordStarts(config.known_pieces)
        self.post_init()

    @classmethod
    def from_pretrained(  # type: ignore[override]
        cls, name: str | os.PathLike[str], *arguments: Any, tokenizer: Any = None, **keys: Any
    ) -> LDCRFForTokenClassification:
        """Load a saved model of this class, or put a new head on an encoder.

        Args:
            tokenizer: Shows which pieces begin words. By default it is the encoder's own.
            keys: ``id2label``, ``states_per_label``, ``constraints``, and ``AutoModel``'s keywords.
        """
        place = {key: keys[key] for key in _HUB_KEYS if key in keys}
        if PreTrainedConfig.get_config_dict(name, **place)[0].get("model_type") == "ldcrf":
            return super().from_pretrained(name, *arguments, **keys)
        own = {key: keys.pop(key) for key in _OWN_KEYS if key in keys}
        if "label2id" in own:
            own.setdefault("id2label", {number: y for y, number in own["label2id"].items()})
        if isinstance(own.get("id2label"), list | tuple):
            own["id2label"] = dict(enumerate(own["id2label"]))
        keys.setdefault("trust_remote_code", False)
        encoder = AutoModel.from_pretrained(name, *arguments, **keys)
        if "num_labels" not in own:
            own.setdefault("id2label", encoder.config.id2label)
        if "id2label" in own:
            own["label2id"] = {y: int(number) for number, y in own["id2label"].items()}
        model = cls(LDCRFConfig(encoder.config, name_or_path=os.fspath(name), **own), encoder)
        model._read_vocabulary(name, tokenizer, place)
        for part in (model.head, model.classifier, model.words):
            part.to(encoder.device)
        return model.eval()

    def _read_vocabulary(self, name: Any, tokenizer: Any, place: dict[str, Any]) -> None:
        try:
            if tokenizer is None:
                tokenizer = AutoTokenizer.from_pretrained(name, trust_remote_code=False, **place)
        except (OSError, TypeError, ValueError):
            pass
        if tokenizer is not None and len(tokenizer) > len(tokenizer.all_special_ids):
            self.words.kinds.copy_(kinds_of(tokenizer, self.config.known_pieces))
            return
        log.warning(
            f"{name} has no tokenizer, so without labels every piece counts as a word. "
            "Pass tokenizer= to from_pretrained, or word_starts= to the model."
        )
        for key in ("pad_token_id", "bos_token_id", "eos_token_id"):
            if isinstance(number := getattr(self.model.config, key, None), int):
                self.words.kinds[number : number + 1] = SPECIAL

    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        token_type_ids: Tensor | None = None,
        position_ids: Tensor | None = None,
        inputs_embeds: Tensor | None = None,
        labels: Tensor | None = None,
        word_starts: Tensor | None = None,
        return_dict: bool | None = None,
        **others: Any,
    ) -> Any:
        """``loss`` is the mean over words, and the argmax of ``logits`` is the decoded path."""
        emissions, starts, is_text, encoded = self._read(
            input_ids,
            attention_mask,
            labels,
            word_starts,
            token_type_ids=token_type_ids,
            position_ids=position_ids,
            inputs_embeds=inputs_embeds,
            **others,
        )
        loss: Any = None
        if labels is not None:
            known = labels.masked_fill(starts & (labels == -100), -1)
            loss = self.head.loss(emissions, known, starts, "sum") / starts.sum().clamp(min=1)
        # Marginals with gradients are slow, and only a caller's own loss needs them.
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.training and loss is None):
            marginals = self.head(emissions, starts).marginals
            path = self.head.decode(emissions.detach(), starts).labels
            logits: Any = piece_logits(self.head.labels or [], marginals, path, starts, is_text)
        output = TokenClassifierOutput(
            loss, logits, encoded.get("hidden_states"), encoded.get("attentions")
        )
        return output.to_tuple() if return_dict is False else output

    def decode(self, decoder: str = "exact", **inputs: Any) -> Decoded:
        """As ``LDCRFHead.decode``: labels stand at first pieces, and -100 at all others."""
        return self.head.decode(*self.emissions(**inputs), decoder)

    def nbest(self, n: int = 5, **inputs: Any) -> Decoded:
        return self.head.nbest(*self.emissions(**inputs), n)

    def marginals(self, **inputs: Any) -> Tensor:
        """``[batch, pieces, labels]`` probabilities at first pieces, and zeros at all others."""
        return self.head(*self.emissions(**inputs)).marginals

    def emissions(self, **inputs: Any) -> tuple[Tensor, Tensor]:
        """The scores and the mask that the methods of ``head`` take."""
        return self._read(**inputs)[:2]

    def _read(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        labels: Tensor | None = None,
        word_starts: Tensor | None = None,
        **others: Any,
    ) -> tuple[Tensor, Tensor, Tensor, Any]:
        """The emissions, the first pieces, all pieces of words, and the encoder's output."""
        network = self.model.get_encoder() if self.model.config.is_encoder_decoder else self.model
        taken = signature(type(network).forward).parameters
        shown = ("output_hidden_states", "output_attentions")
        given = {k: v for k, v in others.items() if v is not None and (k in taken or k in shown)}
        encoded = network(input_ids=input_ids, attention_mask=attention_mask, **given)
        emissions = self.classifier(self.dropout(encoded[0]))
        attended = torch.ones_like(emissions[..., 0]) if attention_mask is None else attention_mask
        starts = is_text = attended = attended.bool()
        if input_ids is not None:
            is_text = self.words.is_text(input_ids, attended)
        if word_starts is not None or labels is not None:
            starts = attended & (labels != -100 if word_starts is None else word_starts.bool())
            if self.training and input_ids is not None:
                self.words.observe(input_ids, attended, starts)
        elif input_ids is not None:
            starts = self.words(input_ids, attended)
        return emissions, starts, is_text, encoded


AutoConfig.register(LDCRFConfig.model_type, LDCRFConfig)
AutoModelForTokenClassification.register(LDCRFConfig, LDCRFForTokenClassification)
