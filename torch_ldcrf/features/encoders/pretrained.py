"""Loads an encoder from a hub or a folder. No code of its repository is ever run."""

import hashlib
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.features.encoders.pieces import INSTALL, Pieces

_USUAL_LIMIT = 512  # pieces, as in BERT


class Identity(NamedTuple):
    name: str  # on the hub, or the whole path of a folder
    revision: str | None  # the hub's commit
    digest: str  # of the weights


class Pretrained(NamedTuple):
    identity: Identity
    network: Any
    pieces: Pieces
    limit: int  # pieces in a sequence, the special ones included


@contextmanager
def _quietly() -> Iterator[None]:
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


def _cause(name: str, error: Exception) -> str:
    text = " ".join(str(error).split())
    if "trust_remote_code" in text:
        return "it needs code from its repository, which is never run"
    kind = "this folder" if os.path.isdir(name) else "no such folder, and the download"
    first = re.split(r"(?<=[\w'])\. ", text)[0][:200].removesuffix(".")
    return f"{kind} failed to load ({first or type(error).__name__})"


def load(name: str, revision: str | None = None) -> Pretrained:
    import torch

    try:
        from transformers import AutoModel, AutoTokenizer
    except ImportError:
        raise LDCRFError(f"the encoder {name} needs transformers: {INSTALL}") from None
    name = os.path.abspath(name) if os.path.isdir(name) else name
    options: dict[str, Any] = {"revision": revision, "trust_remote_code": False}
    try:
        with _quietly(), torch.random.fork_rng([]), torch.inference_mode(False):
            network, report = AutoModel.from_pretrained(
                name, dtype=torch.float32, output_loading_info=True, **options
            )
            tokenizer: Any = AutoTokenizer.from_pretrained(name, **options)
    except Exception as error:  # Downloads and damaged files raise errors of many libraries.
        raise LDCRFError(f"the encoder {name}: {_cause(name, error)}") from None
    unused = ("pooler.", "decoder.")
    if missing := sorted(key for key in report["missing_keys"] if not key.startswith(unused)):
        raise LDCRFError(f"the encoder {name} lacks some of its weights, such as {missing[0]}")
    backend = getattr(tokenizer, "backend_tokenizer", None)
    if backend is None or len(tokenizer) <= len(tokenizer.all_special_ids):
        raise LDCRFError(f"the encoder {name} has no tokenizer.json. Save its tokenizer beside it.")
    network = network.get_encoder() if network.config.is_encoder_decoder else network
    pieces = Pieces(backend.to_str(), tokenizer.unk_token_id or 0)
    if len(pieces) > len(network.get_input_embeddings().weight):
        raise LDCRFError(f"the encoder {name} has fewer embeddings than its tokenizer has pieces")
    # RoBERTa's positions start at 2.
    positions = getattr(network.config, "max_position_embeddings", _USUAL_LIMIT + 2) - 2
    limit = min(tokenizer.model_max_length, positions if positions > 0 else _USUAL_LIMIT)
    identity = Identity(name, _commit(name, revision), _digest(network))
    return Pretrained(identity, network.eval(), pieces, min(limit, _USUAL_LIMIT))
