"""Makes PEFT train and save all that stands on the encoder. By itself it knows the classifier."""

from typing import Any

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


def lacks_own_modules(model: Any) -> list[str]:
    """The adapters that have their own classifier, but not their own head."""
    with_classifier = getattr(model.classifier, "_modules", {}).get("modules_to_save", ())
    with_head = getattr(model.head, "_modules", {}).get("modules_to_save", ())
    return [name for name in with_classifier if name not in with_head]
