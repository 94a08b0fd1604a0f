"""Loads an encoder from a hub or a folder. No code of its repository is ever run."""

import hashlib
import json
import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from inspect import signature
from typing import Any, NamedTuple

import numpy as np

from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.encoders.folders import MODEL_TYPE
from torch_ldcrf.features.encoders.pieces import INSTALL, Pieces
from torch_ldcrf.features.encoders.windows import Frame, window_batches

_USUAL_LIMIT = 512  # pieces, as in BERT
_TRIED_PIECES = 8  # enough to show whether an encoder pools them
_MOST_LAYERS = 1000  # A damaged file must not take for ever to refuse.
# These keys of a config could name code to fetch and run, or say where it was read.
_UNSAFE_KEY = re.compile(r"_.*|.*_implementation|auto_map|quantization_config|transformers_weights")
# Otherwise a model on CUDA downloads kernels from the hub and runs them, and fails offline.
OWN_KERNELS: dict[str, Any] = {"use_kernels": False}


class Identity(NamedTuple):
    name: str  # on the hub, or the whole path of a folder
    revision: str | None  # the hub's commit
    digest: str  # of the weights


class Pretrained(NamedTuple):
    identity: Identity
    network: Any
    pieces: Pieces
    limit: int  # pieces in a sequence, the special ones included
    tokenizer: Any
    has_decoder: bool  # which ``network`` is without

    @property
    def frame(self) -> Frame:
        return Frame(*self.pieces.special_pieces(), self.limit)


@contextmanager
def quietly() -> Iterator[None]:
    """Without the bars, retries and tables of unused weights that the libraries would print."""
    from transformers.utils import logging as messages

    loggers = [logging.getLogger(name) for name in ("transformers", "huggingface_hub")]
    levels = [logger.level for logger in loggers]
    had_bars = messages.is_progress_bar_enabled()
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    messages.disable_progress_bar()
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        if had_bars:
            messages.enable_progress_bar()


def _digest(network: Any) -> str:
    """Names and order may differ between versions of transformers, so they do not count."""
    used = (p for name, p in network.named_parameters() if not name.startswith("pooler."))
    parts = sorted(hashlib.sha256(p.detach().contiguous().numpy().data).digest() for p in used)
    return hashlib.sha256(b"".join(parts)).hexdigest()


def _commit(name: str, revision: str | None) -> str | None:
    from huggingface_hub import try_to_load_from_cache

    path = not os.path.isdir(name) and try_to_load_from_cache(name, "config.json", None, revision)
    return os.path.basename(os.path.dirname(path)) if isinstance(path, str) else None


def _first_sentence(error: Exception) -> str:
    text = " ".join(str(error).split())
    return re.split(r"(?<=[\w'])\. ", text)[0][:200].removesuffix(".") or type(error).__name__


def _cause(name: str, error: Exception) -> str:
    if "trust_remote_code" in str(error):
        return "it needs code from its repository, which is never run"
    kind = "this folder" if os.path.isdir(name) else "no such folder, and the download"
    return f"{kind} failed to load ({_first_sentence(error)})"


def _loaded(name: str, revision: str | None) -> tuple[Any, dict[str, Any], Any]:
    """The network, the report on its weights, and the tokenizer."""
    import torch
    from transformers import AutoConfig, AutoModel, AutoTokenizer, PreTrainedConfig

    options: dict[str, Any] = {"revision": revision, "trust_remote_code": False}
    of_weights: dict[str, Any] = {"dtype": torch.float32, "output_loading_info": True}
    settings, _ = PreTrainedConfig.get_config_dict(name, **options)
    is_under_our_head = settings.get("model_type") == MODEL_TYPE
    if is_under_our_head:
        options["config"] = AutoConfig.for_model(**_harmless(settings["text_config"]))
        of_weights["key_mapping"] = {r"^model\.": ""}
    network, report = AutoModel.from_pretrained(name, **options, **of_weights, **OWN_KERNELS)
    tokenizer: Any = AutoTokenizer.from_pretrained(name, **options)
    if is_under_our_head and settings.get("window"):
        tokenizer.model_max_length = settings["window"]
    return network, report, tokenizer


def load(name: str, revision: str | None = None) -> Pretrained:
    import torch

    try:
        import transformers  # noqa: F401
    except ImportError:
        raise LDCRFError(f"the encoder {name} needs transformers: {INSTALL}") from None
    name = os.path.abspath(name) if os.path.isdir(name) else name
    try:
        with quietly(), torch.random.fork_rng([]), torch.inference_mode(False):
            network, report, tokenizer = _loaded(name, revision)
    except Exception as error:  # Downloads and damaged files raise errors of many libraries.
        raise LDCRFError(f"the encoder {name}: {_cause(name, error)}") from None
    unused = ("pooler.", "decoder.")
    if missing := sorted(key for key in report["missing_keys"] if not key.startswith(unused)):
        raise LDCRFError(f"the encoder {name} lacks some of its weights, such as {missing[0]}")
    backend = getattr(tokenizer, "backend_tokenizer", None)
    if len(tokenizer) <= len(tokenizer.all_special_ids):
        raise LDCRFError(f"the encoder {name} has no tokenizer.json. Save its tokenizer beside it.")
    if backend is None:
        raise LDCRFError(
            f"the encoder {name} has a slow tokenizer, {type(tokenizer).__name__}, which exists "
            "only as Python code, so a model's file cannot hold it. Use an encoder with a fast "
            "tokenizer, such as XLM-RoBERTa, or train this one as LDCRFForTokenClassification."
        )
    has_decoder = bool(network.config.is_encoder_decoder)
    network = network.get_encoder() if has_decoder else network
    pieces = Pieces(backend.to_str(), tokenizer.unk_token_id or 0)
    try:
        embeddings = network.get_input_embeddings().weight
    except (AttributeError, NotImplementedError):
        raise _unusable(name, network, "has no table of its pieces' embeddings") from None
    if len(pieces) > len(embeddings):
        raise LDCRFError(f"the encoder {name} has fewer embeddings than its tokenizer has pieces")
    # RoBERTa's positions start at 2.
    positions = getattr(network.config, "max_position_embeddings", _USUAL_LIMIT + 2) - 2
    limit = min(tokenizer.model_max_length, positions if positions > 0 else _USUAL_LIMIT)
    limit = min(limit, _USUAL_LIMIT)
    identity = Identity(name, _commit(name, revision), _digest(network))
    return Pretrained(identity, network.eval(), pieces, limit, tokenizer, has_decoder)


def _unusable(name: str, network: Any, cause: str) -> LDCRFError:
    return LDCRFError(
        f"the encoder {name} is a {type(network).__name__}, which {cause}. "
        "Use an encoder of text alone, such as BERT."
    )


def check_gives_vectors(encoder: Pretrained, vectors_of: Callable[[Any, Any, Any], Any]) -> None:
    """Try it on one row. ``vectors_of`` takes the network, the ids and their mask."""
    import torch

    name = encoder.identity.name
    network = encoder.network
    ids = np.full(_TRIED_PIECES, encoder.pieces.unknown)
    batch, *_ = window_batches(ids, np.array([0, len(ids)]), encoder.frame, "cpu", False)
    row = (torch.from_numpy(part).to(network.device) for part in (batch.ids, batch.mask))
    try:
        with quietly(), torch.no_grad():
            shape = vectors_of(network, *row).shape
    except Exception as error:  # Each architecture has its own way to miss another input.
        raise _unusable(name, network, f"fails on plain text ({_first_sentence(error)})") from None
    if shape != (*batch.ids.shape, getattr(network.config, "hidden_size", None)):
        raise _unusable(name, network, "gives no vector for each piece")


def check_can_be_stored(encoder: Pretrained) -> None:
    """A model's file holds an encoder's config and parameters, and no other state."""
    network = encoder.network
    parameters = {name: parameter.detach() for name, parameter in network.named_parameters()}
    try:
        rebuilt(settings_of(network), parameters, network.dtype)
    except ValueError as error:
        raise LDCRFError(
            f"the encoder {encoder.identity.name} cannot be fine-tuned here, as the model's file "
            f"would not open again: {error}. Use the mode frozen, or a model such as BERT."
        ) from None


def _harmless(settings: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _harmless(value) if isinstance(value, dict) else value
        for key, value in settings.items()
        if not _UNSAFE_KEY.fullmatch(key)
    }


def settings_of(network: Any) -> dict[str, Any]:
    """The config of a loaded encoder, as JSON's values."""
    return _harmless(json.loads(network.config.to_json_string(use_diff=False)))


def special_tokens(tokenizer: Any) -> dict[str, str]:
    """By role, as in ``{"pad_token": "[PAD]"}``."""
    return {role: text for role, text in tokenizer.special_tokens_map.items() if type(text) is str}


def without_pooler(network: Any) -> Any:
    """A pooler would get no gradient, which stalls distributed training."""
    if "add_pooling_layer" in signature(type(network).__init__).parameters:
        network.pooler = None
    return network


def rebuilt(settings: dict[str, Any], tensors: dict[str, Any], dtype: Any) -> Any:
    """An encoder from its config and weights alone. Raises ``ValueError`` if they do not fit."""
    import torch

    try:
        from transformers import MODEL_MAPPING, AutoConfig
    except ImportError:
        raise LDCRFError(f"a fine-tuned encoder needs transformers: {INSTALL}") from None
    try:
        with quietly(), torch.random.fork_rng([]), torch.inference_mode(False):
            config = AutoConfig.for_model(**_harmless(settings))
            if getattr(config, "num_hidden_layers", 0) > _MOST_LAYERS:
                raise ValueError("it has too many layers")
            kind: Any = MODEL_MAPPING[type(config)]
            if isinstance(kind, tuple):  # As in ``AutoModel``, the config picks among several.
                named = [one for one in kind if one.__name__ in (config.architectures or ())]
                kind = (named or kind)[0]
            network, report = kind.from_pretrained(
                None,
                config=config,
                state_dict=tensors,
                dtype=dtype,
                output_loading_info=True,
                **OWN_KERNELS,
            )
    except Exception as error:  # as in ``load``
        raise ValueError(
            f"transformers cannot build its encoder: {_first_sentence(error)}"
        ) from None
    if missing := sorted(key for key in report["missing_keys"] if not key.startswith("pooler.")):
        raise ValueError(f"its encoder lacks some weights, such as {missing[0]}")
    return network
