"""The config of ``LDCRFForTokenClassification``."""

from typing import Any, ClassVar

from transformers import AutoConfig, PreTrainedConfig

from torch_ldcrf.features.encoders.folders import FORMAT_VERSION, MODEL_TYPE, check_version
from torch_ldcrf.storage.migrations.huggingface import MISSING_SETTINGS


class LDCRFConfig(PreTrainedConfig):
    """Describes an encoder and the head on it.

    Args:
        text_config: The encoder's config, or its dict.
        states_per_label: As for ``LDCRFHead``.
        constraints: As for ``LDCRFHead``.
        known_pieces: The size of the vocabulary when the model was made.
        ldcrf_version: The format of the folder that the config comes from.
        window: If set, a row with more pieces than this is read in overlapping windows.
        decoding: Keywords of ``LDCRFHead.decode``, such as ``decoder``, for the model's own path.
        **keys: Those of any config of ``transformers``, such as ``id2label``.

    Raises:
        LDCRFError: The folder was written by a later release.
    """

    model_type = MODEL_TYPE
    sub_configs: ClassVar[dict[str, Any]] = {"text_config": AutoConfig}
    has_no_defaults_at_init = True

    def __init__(
        self,
        text_config: PreTrainedConfig | dict[str, object] | None = None,
        states_per_label: int | list[int] = 2,
        constraints: str | list[list[bool]] | None = "auto",
        known_pieces: int | None = None,
        ldcrf_version: int = FORMAT_VERSION,
        window: int | None = None,
        decoding: dict[str, object] | None = None,
        **keys: object,
    ) -> None:
        check_version(ldcrf_version)
        encoder: Any = text_config
        self.text_config = AutoConfig.for_model(**encoder) if isinstance(encoder, dict) else encoder
        self.ldcrf_version = FORMAT_VERSION
        self.states_per_label = states_per_label
        self.constraints = constraints
        self.window = window
        self.decoding = decoding
        self.known_pieces = known_pieces or getattr(self.text_config, "vocab_size", 0)
        # transformers passes these on to the encoder's config. None would erase what a loaded
        # encoder chose, and it would then build no attention mask. An empty dict changes nothing.
        passed: dict[str, Any] = keys
        for key in ("attn_implementation", "experts_implementation"):
            if passed.get(key) is None:
                passed[key] = {}
        super().__init__(**passed)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(MISSING_SETTINGS | state)
