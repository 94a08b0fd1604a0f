"""Makes PEFT train and save all that stands on the encoder. By itself it knows the classifier."""

from typing import Any

from torch_ldcrf.errors import LDCRFError

OWN_MODULES = ["head", "words"]


def include_own_modules(model: Any, configs: dict[str, Any]) -> None:
    """Add them to each new adapter that trains the classifier. The adapter's file records it."""
    from peft.utils.other import set_additional_trainable_modules

    for name, config in configs.items():
        saved = list(getattr(config, "modules_to_save", None) or ())
        missing = [module for module in OWN_MODULES if module not in saved]
        trains_classifier = config.task_type == "TOKEN_CLS" or "classifier" in saved
        if missing and trains_classifier and not config.inference_mode:
            config.modules_to_save = saved + missing
            set_additional_trainable_modules(model, config, model.config.to_dict(), name)


def merged(model: Any, adapter: str, hub_keys: dict[str, Any]) -> Any:
    """The model with a saved adapter folded into its weights."""
    from peft import PeftModel

    whole = PeftModel.from_pretrained(model, adapter, **hub_keys).merge_and_unload()
    return whole.requires_grad_(True).eval()


def refuse_partial(model: Any) -> None:
    """An adapter with a classifier and no head would be saved without its transitions."""
    with_classifier = getattr(model.classifier, "_modules", {}).get("modules_to_save", ())
    with_head = getattr(model.head, "_modules", {}).get("modules_to_save", ())
    for name in with_classifier:
        if name not in with_head and name in model.classifier.active_adapters:
            raise LDCRFError(
                f"the adapter {name!r} has a classifier, but no transitions to go with it. Train "
                f"it with modules_to_save={OWN_MODULES} in its config. To use it with the "
                "model's own transitions, call merge_and_unload()."
            )
