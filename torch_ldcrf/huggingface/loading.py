"""The three things that ``from_pretrained`` opens: an encoder, a saved model and an adapter."""

import json
import logging
import os
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch
from transformers import AutoModel, AutoModelForTokenClassification, AutoTokenizer, PreTrainedConfig
from transformers.utils import find_adapter_config_file, is_peft_available

from torch_ldcrf.features.encoders.pretrained import quietly
from torch_ldcrf.huggingface.config import LDCRFConfig
from torch_ldcrf.nn.head.head_arguments import label_names
from torch_ldcrf.nn.words.piece_kinds import SPECIAL, UNSEEN, kinds_of

Keys = dict[str, Any]

_HEAD_KEYS = (
    "id2label",
    "label2id",
    "num_labels",
    "states_per_label",
    "constraints",
    "window",
    "decoding",
)
_HUB_KEYS = ("cache_dir", "force_download", "local_files_only", "revision", "subfolder", "token")
_OUTPUT_KEYS = ("output_attentions", "output_hidden_states")
log = logging.getLogger(__name__)


def hub_keys(keys: Keys) -> Keys:
    """Those that say where files are found."""
    return {key: keys[key] for key in _HUB_KEYS if key in keys}


def with_both_label_maps(keys: Keys) -> Keys:
    """The labels may be given as a list, or as a dict in one direction."""
    names = label_names(keys.get("id2label") or keys.get("label2id"))
    if names is None:
        return keys
    by_name = {name: number for number, name in enumerate(names)}
    return {**keys, "id2label": dict(enumerate(names)), "label2id": by_name}


def base_of_adapter(name: str, keys: Keys) -> str | None:
    """The model that a PEFT adapter belongs on, if ``name`` is only an adapter."""
    if not is_peft_available() or Path(name, "config.json").is_file():
        return None
    path = find_adapter_config_file(name, **hub_keys(keys))
    if path is None:
        return None
    return str(json.loads(Path(path).read_text("utf-8"))["base_model_name_or_path"])


def is_saved_model(name: str, keys: Keys) -> bool:
    """Whether ``name`` has a head already."""
    settings, _ = PreTrainedConfig.get_config_dict(name, **hub_keys(keys))
    return settings.get("model_type") == LDCRFConfig.model_type


def keys_for_saved_model(name: str, keys: Keys) -> Keys:
    """With a config in place of the keys that change it, or change the encoder's inside it."""
    keys = dict(keys)
    config = deepcopy(keys.pop("config", None)) or name
    if not isinstance(config, PreTrainedConfig):
        config = LDCRFConfig.from_pretrained(config, **hub_keys(keys))
    for key in list(keys):
        if key in _HEAD_KEYS:
            setattr(config, key, keys.pop(key))
        elif key in _OUTPUT_KEYS or (hasattr(config.text_config, key) and not hasattr(config, key)):
            setattr(config.text_config, key, keys.pop(key))
    return {**keys, "config": config}


def on_encoder(model_type: Any, name: str, arguments: tuple[Any, ...], keys: Keys) -> Any:
    """A model with a new head, and the report of ``output_loading_info``."""
    own = {key: keys[key] for key in _HEAD_KEYS if key in keys}
    keys = {"trust_remote_code": False} | {k: v for k, v in keys.items() if k not in own}
    if isinstance(given := keys.get("config"), LDCRFConfig):
        own = {key: getattr(given, key, None) for key in _HEAD_KEYS if key != "num_labels"} | own
        keys["config"] = given.text_config
    encoder, report = AutoModel.from_pretrained(name, *arguments, **keys, output_loading_info=True)
    if "id2label" not in own and own.get("num_labels") in (None, encoder.config.num_labels):
        own = with_both_label_maps({**own, "id2label": encoder.config.id2label})
    model = model_type(LDCRFConfig(encoder.config, name_or_path=name, **own), encoder)
    has_classifier = "classifier.weight" in report["unexpected_keys"]
    is_carried = has_classifier and _carry_classifier(model, name, keys)
    for part in (model.head, model.classifier, model.words):
        part.to(_working_device(encoder))
    weights = model.state_dict()
    missing = {f"model.{key}" for key in report["missing_keys"]} & set(weights)
    new = ("head.",) if is_carried else ("head.", "classifier.")
    missing |= {key for key in weights if key.startswith(new)}
    return model.eval(), {**report, "missing_keys": missing}


def _working_device(encoder: Any) -> Any:
    """Offloaded weights are on ``meta`` between calls, and their hooks know where they run."""
    if encoder.device.type != "meta":
        return encoder.device
    hooks = (getattr(module, "_hf_hook", None) for module in encoder.modules())
    devices = (getattr(hook, "execution_device", None) for hook in hooks)
    return next((device for device in devices if device is not None), encoder.device)


@torch.no_grad()
def _carry_classifier(model: Any, name: str, keys: Keys) -> bool:
    """Give each state its label's row of a stock token classifier, if that has as many labels."""
    settings, _ = PreTrainedConfig.get_config_dict(name, **hub_keys(keys))
    classes = settings.get("architectures") or ()
    if not any(kind.endswith("ForTokenClassification") for kind in classes):
        return False
    trusted = keys["trust_remote_code"]
    with quietly():
        stock = AutoModelForTokenClassification.from_pretrained(
            name, trust_remote_code=trusted, **hub_keys(keys)
        )
    head = model.head
    if stock.classifier.weight.shape != (head.num_labels, model.classifier.in_features):
        return False
    theirs = label_names(stock.config.id2label) or []
    order = map(theirs.index, head.labels) if {*theirs} == {*head.labels} else range(len(theirs))
    rows = torch.tensor(list(order)).repeat_interleave(torch.tensor(head.states_per_label))
    for key, parameter in stock.classifier.named_parameters():
        getattr(model.classifier, key).copy_(parameter[rows])
    return True


def read_vocabulary(model: Any, name: str | os.PathLike[str], tokenizer: Any, keys: Keys) -> None:
    """Note which pieces begin words, from ``tokenizer`` or else from the one beside the encoder."""
    try:
        if tokenizer is None:
            tokenizer = AutoTokenizer.from_pretrained(
                name, trust_remote_code=False, **hub_keys(keys)
            )
    except (OSError, TypeError, ValueError):
        pass
    if tokenizer is not None and len(tokenizer) > len(tokenizer.all_special_ids):
        model.words.kinds.copy_(kinds_of(tokenizer, model.config.known_pieces))
        return
    log.warning(
        f"{name} has no tokenizer, so a piece begins a word unless training shows otherwise. "
        "Pass tokenizer= to from_pretrained, or word_starts= to the model."
    )
    model.words.kinds.fill_(UNSEEN)
    for key in ("pad_token_id", "bos_token_id", "eos_token_id"):
        if isinstance(number := getattr(model.model.config, key, None), int):
            model.words.kinds[number : number + 1] = SPECIAL
