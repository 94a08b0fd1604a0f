"""The model class."""

import os
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from transformers import (
    AutoModel,
    PreTrainedConfig,
    PreTrainedModel,
    PreTrainedTokenizerBase,
    initialization,
)
from transformers.modeling_outputs import TokenClassifierOutput

from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.encoders.pretrained import OWN_KERNELS, without_pooler
from torch_ldcrf.features.encoders.windows import Frame
from torch_ldcrf.huggingface import adapters, loading
from torch_ldcrf.huggingface.config import LDCRFConfig
from torch_ldcrf.huggingface.encoder_inputs import WithEncoderInputs, encoding_part, input_names
from torch_ldcrf.huggingface.logits import Words, first_pieces, piece_logits
from torch_ldcrf.key_uses import ignored
from torch_ldcrf.lattice.transfers import upload
from torch_ldcrf.nn.head.checks import as_booleans, checked_labels, checked_mask
from torch_ldcrf.nn.head.head import Decoded, LDCRFHead
from torch_ldcrf.nn.networks.transformer import last_layer, scores_in_windows
from torch_ldcrf.nn.words.word_starts import WordStarts
from torch_ldcrf.ragged import starts_of
from torch_ldcrf.storage.migrations.huggingface import MISSING_WEIGHTS

_IGNORED = -100  # the label of a piece that begins no word
_USUAL_DROPOUT = 0.1  # as in BERT's own classifier
_ALWAYS_PASSED = ("output_hidden_states", "output_attentions")  # encoders take them as **kwargs


def _label_names(config: PreTrainedConfig) -> dict[int, str]:
    return {int(number): str(name) for number, name in (config.id2label or {}).items()}


def _flags(mask: Tensor, like: Tensor, name: str) -> Tensor:
    return as_booleans(checked_mask(mask, like, name), name)


class LDCRFForTokenClassification(PreTrainedModel):
    """Takes the place of ``AutoModelForTokenClassification``, with a chain over the words.

    Every method takes a tokenizer's output as keywords. A word's first piece is found from
    ``word_starts`` (``[batch, pieces]`` booleans), else from ``labels != -100``, else from the ids.

    Args:
        config: The labels, the head's settings and the encoder's config.
        encoder: A loaded encoder. By default one is made from the config, with random weights.
    """

    config_class = LDCRFConfig
    base_model_prefix = "model"
    supports_gradient_checkpointing = True
    accepts_loss_kwargs = True
    _supports_sdpa = _supports_flash_attn = _supports_flex_attn = True  # The encoder decides.
    _keys_to_ignore_on_load_missing = MISSING_WEIGHTS
    _constraints: Any = "auto"  # those that the head has

    def __init__(self, config: LDCRFConfig, encoder: PreTrainedModel | None = None) -> None:
        super().__init__(config)
        own: Any = config.text_config
        self.model = without_pooler(AutoModel.from_config(own) if encoder is None else encoder)
        self.head = LDCRFHead(
            labels=_label_names(config),
            states_per_label=config.states_per_label,
            constraints=config.constraints,
        )
        self._constraints = config.constraints
        rates = (getattr(own, key, None) for key in ("classifier_dropout", "hidden_dropout_prob"))
        self.dropout = nn.Dropout(next((r for r in rates if r is not None), _USUAL_DROPOUT))
        self.classifier = nn.Linear(own.hidden_size, self.head.num_states, dtype=self.model.dtype)
        self.words = WordStarts(config.known_pieces)
        self.post_init()

    @classmethod
    def from_pretrained(  # type: ignore[override]
        cls,
        name: str | os.PathLike[str],
        *arguments: object,
        tokenizer: PreTrainedTokenizerBase | None = None,
        **keys: object,
    ) -> Self | tuple[Self, dict[str, object]]:
        """Put a new head on an encoder, or load a saved model or PEFT adapter of this class.

        Args:
            name: A folder, or a model's name on the Hugging Face hub.
            *arguments: Those of ``AutoModel.from_pretrained``.
            tokenizer: Shows which pieces begin words. By default it is the encoder's own.
            **keys: ``id2label`` (a dict or a list), ``states_per_label``, ``constraints``,
                ``window``, ``decoding``, and the keywords of ``AutoModel.from_pretrained``.

        Returns:
            The model, in evaluation mode. With ``output_loading_info=True``, a pair of the model
            and the report on its weights.

        Raises:
            LDCRFError: The labels or the head's settings do not fit each other.
            OSError: ``name`` cannot be found, as in ``transformers``.
        """
        name = os.fspath(name)
        keys = OWN_KERNELS | loading.with_both_label_maps(keys)
        wants_report = keys.pop("output_loading_info", False)
        if (base := loading.base_of_adapter(name, keys)) is not None:
            for_base = {k: v for k, v in keys.items() if k not in ("revision", "subfolder")}
            loaded: Any = cls.from_pretrained(
                base, *arguments, tokenizer=tokenizer, output_loading_info=True, **for_base
            )
            model, report = loaded
            model = adapters.merged(model, name, loading.hub_keys(keys))
        elif loading.is_saved_model(name, keys):
            passed = loading.keys_for_saved_model(name, keys)
            loaded = super().from_pretrained(name, *arguments, output_loading_info=True, **passed)
            model, report = loaded
            if tokenizer is not None:
                loading.read_vocabulary(model, name, tokenizer, keys)
        else:
            model, report = loading.on_encoder(cls, name, arguments, keys)
            loading.read_vocabulary(model, name, tokenizer, keys)
        return (model, report) if wants_report else model

    @property
    def num_labels(self) -> int:
        """The size of the last axis of ``logits``."""
        return self.head.num_labels

    @WithEncoderInputs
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
        num_items_in_batch: Tensor | int | None = None,
        **others: object,
    ) -> TokenClassifierOutput | tuple[Tensor, ...]:
        """Score and decode a batch.

        Args:
            input_ids: ``[batch, pieces]`` ids from the tokenizer.
            attention_mask: ``[batch, pieces]``, with 0 for padding.
            token_type_ids: ``[batch, pieces]``, for the encoders that take them.
            position_ids: ``[batch, pieces]``, likewise.
            inputs_embeds: ``[batch, pieces, width]`` vectors, in place of ``input_ids``.
            labels: ``[batch, pieces]`` ids at first pieces, -1 if unknown, and -100 at the others.
            word_starts: ``[batch, pieces]`` booleans, for words that you have split yourself.
            return_dict: If false, the result is a tuple.
            num_items_in_batch: What the summed loss is divided by. ``Trainer`` passes the words of
                all accumulated batches. By default it is the words of this one.
            **others: Further inputs of the encoder, such as ``bbox``.

        Returns:
            A ``TokenClassifierOutput``. Its ``loss`` is the mean over words, and the argmax of its
            ``[batch, pieces, labels]`` ``logits`` is the decoded path. In training mode with
            ``labels``, that is the path of ``bhp``, which needs no search.

        Raises:
            LDCRFError: The constraints forbid a row's labels, or a mask is not 0 and 1.
        """
        emissions, words, encoded = self._read(
            input_ids,
            attention_mask,
            labels,
            word_starts,
            token_type_ids=token_type_ids,
            position_ids=position_ids,
            inputs_embeds=inputs_embeds,
            **others,
        )
        starts = words.starts
        loss: Any = None
        if labels is not None:
            known = labels.masked_fill(starts & (labels == _IGNORED), -1)
            count = starts.sum() if num_items_in_batch is None else num_items_in_batch
            count = count.sum().clamp(min=1) if isinstance(count, Tensor) else max(count, 1)
            loss = self.head.loss(emissions, known, starts, "sum") / count
        if self.training and loss is not None:  # A search would make the host wait for a GPU.
            marginals, path = self.head._marginals_and_path(emissions, starts)
        else:
            # Marginals with gradients are slow, and only a caller's own loss needs them.
            with torch.set_grad_enabled(torch.is_grad_enabled() and self.training):
                marginals = self.head(emissions, starts).marginals
            path = self.head.decode(emissions.detach(), starts, **self._decoding()).labels
        logits: Any = piece_logits(self.head.labels or [], marginals, path, words)
        output = TokenClassifierOutput(
            loss, logits, encoded.get("hidden_states"), encoded.get("attentions")
        )
        as_dict = self.config.return_dict if return_dict is None else return_dict
        return output if as_dict else output.to_tuple()

    def decode(self, decoder: str | None = None, **inputs: Tensor) -> Decoded:
        """Find one labelling for each row.

        Args:
            decoder: A name from ``docs/decoders.md``. By default it is that of ``config.decoding``,
                or ``exact``.
            **inputs: The tokenizer's output, and any other keywords of ``forward``.

        Returns:
            As ``LDCRFHead.decode``. Labels stand at first pieces, and -100 at all others.
        """
        return self.head.decode(*self.emissions(**inputs), **self._decoding(decoder))

    def _decoding(self, decoder: str | None = None) -> dict[str, Any]:
        """The config may hold options of another decoder than the one that is used."""
        keys: dict[str, Any] = {"decoder": "exact", **(self.config.decoding or {})}
        keys["decoder"] = decoder or keys["decoder"]
        idle = ignored(keys, keys["decoder"])
        return {key: value for key, value in keys.items() if key not in idle}

    def nbest(self, n: int = 5, **inputs: Tensor) -> Decoded:
        """Find the most probable distinct labellings of each row.

        Args:
            n: How many to find.
            **inputs: The tokenizer's output, and any other keywords of ``forward``.

        Returns:
            As ``LDCRFHead.nbest``, with the labels where ``decode`` puts them.
        """
        return self.head.nbest(*self.emissions(**inputs), n)

    def marginals(self, **inputs: Tensor) -> Tensor:
        """Find the probability of each label for each word.

        Args:
            **inputs: The tokenizer's output, and any other keywords of ``forward``.

        Returns:
            ``[batch, pieces, labels]`` probabilities at first pieces, and zeros at all others.
        """
        return self.head(*self.emissions(**inputs)).marginals

    def emissions(self, **inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Run the encoder and the classifier, for the methods of ``head``.

        Args:
            **inputs: The tokenizer's output, and any other keywords of ``forward``.

        Returns:
            ``[batch, pieces, head.num_states]`` scores, and a mask of the first pieces.
        """
        emissions, words, _ = self._read(**inputs)
        return emissions, words.starts

    def _read(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        labels: Tensor | None = None,
        word_starts: Tensor | None = None,
        **others: Any,
    ) -> tuple[Tensor, Words, Any]:
        """The emissions, the words, and the encoder's output."""
        self._follow_config()
        adapters.refuse_partial(self)
        network = encoding_part(self.model)
        taken = (*input_names(type(network)), *_ALWAYS_PASSED)
        others["return_dict"] = True
        given = {key: value for key, value in others.items() if value is not None and key in taken}
        shaped = others["inputs_embeds"][..., 0] if input_ids is None else input_ids
        attended = torch.ones_like(shaped, dtype=torch.bool)
        if attention_mask is not None:
            attended = _flags(attention_mask, shaped, "attention_mask")
        if word_starts is not None:
            word_starts = _flags(word_starts, shaped, "word_starts")
        if labels is not None:
            labels = checked_labels(labels, shaped, self.num_labels)
        words = self._words(input_ids, attended, labels, word_starts)
        if self.config.window is not None and shaped.shape[1] > self.config.window:
            return self._in_windows(input_ids, attended, given), words, {}
        encoded = network(input_ids=input_ids, attention_mask=attention_mask, **given)
        # An encoder of pages appends the patches of the image to the pieces.
        emissions = self.classifier(self.dropout(encoded[0][:, : shaped.shape[1]]))
        return emissions, words, encoded

    def _in_windows(self, ids: Tensor | None, attended: Tensor, others: dict[str, Any]) -> Tensor:
        """The emissions of rows with more pieces than the encoder takes, with zeros around text.

        The windows overlap, and each gets the special pieces that stand around the longest row.
        """
        others.pop("return_dict", None)
        unused = [key for key, value in others.items() if torch.as_tensor(value).any()]
        if ids is None or unused:
            name = "inputs_embeds" if ids is None else unused[0]
            raise LDCRFError(f"{name} cannot go with a row that is longer than config.window")

        def score(ids: Tensor, mask: Tensor) -> Tensor:
            vectors = last_layer(encoding_part(self.model), ids, mask)
            return self.classifier(self.dropout(vectors))

        is_text, _ = self.words.text_and_gaps(ids, attended)
        pieces, real, text = (tensor.numpy(force=True) for tensor in (ids, attended, is_text))
        has_begun = np.logical_or.accumulate(text, 1)
        goes_on = np.logical_or.accumulate(text[:, ::-1], 1)[:, ::-1]
        inside = has_begun & goes_on & real
        longest = inside.sum(1).argmax()
        before, after = (pieces[longest, (real & ~side)[longest]] for side in (has_begun, goes_on))
        frame = Frame(before.tolist(), after.tolist(), self.config.window or 0)
        offsets = starts_of(inside.sum(1))
        scores = scores_in_windows(score, pieces[inside], offsets, frame, ids.device)
        whole = scores.new_zeros(inside.size, scores.shape[1])
        whole = whole.index_copy(0, upload(np.flatnonzero(inside), ids.device), scores)
        return torch.unflatten(whole, 0, inside.shape)

    def _words(
        self, ids: Tensor | None, attended: Tensor, labels: Tensor | None, starts: Tensor | None
    ) -> Words:
        if starts is None and labels is not None:
            starts = labels != _IGNORED
        if starts is not None:
            starts = attended & starts
        if ids is None:
            return Words(attended if starts is None else starts, attended, attended & False)
        if starts is None:
            starts = self.words(ids, attended)
        elif self.training:
            self.words.observe(ids, attended, starts, self._is_outside(labels, starts))
        return Words(starts, *self.words.text_and_gaps(ids, attended))

    def _is_outside(self, labels: Tensor | None, starts: Tensor) -> Tensor:
        """The pieces of the words that are labelled O."""
        names = self.head.labels or []
        if labels is None or "O" not in names:
            return torch.zeros_like(starts)
        return labels.gather(1, first_pieces(starts)) == names.index("O")

    def _follow_config(self) -> None:
        """Scripts often name the labels after loading, and a saved model would use those names."""
        by_id = _label_names(self.config)
        constraints = self.config.constraints
        names = [by_id[number] for number in sorted(by_id)]
        if self.head.labels not in (None, names) or constraints is not self._constraints:
            self.head._rename(names, constraints)
            self._constraints = constraints

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if isinstance(module, WordStarts):
            initialization.zeros_(module.cuts)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "peft_config":  # PEFT sets it once it has put its layers in.
            adapters.include_own_modules(self, value)
