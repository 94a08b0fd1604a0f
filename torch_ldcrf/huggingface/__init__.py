"""A latent-dynamic CRF on any encoder of ``transformers``. This import registers its model type."""

from importlib.util import find_spec

from torch_ldcrf.features.encoders.pieces import INSTALL

if find_spec("transformers") is None:
    raise ImportError(f"torch_ldcrf.huggingface needs transformers: {INSTALL}")

from transformers import AutoConfig, AutoModelForTokenClassification

from torch_ldcrf.huggingface import pipeline as _pipeline
from torch_ldcrf.huggingface.config import LDCRFConfig
from torch_ldcrf.huggingface.model import LDCRFForTokenClassification

__all__ = ["LDCRFConfig", "LDCRFForTokenClassification"]

AutoConfig.register(LDCRFConfig.model_type, LDCRFConfig)
AutoModelForTokenClassification.register(LDCRFConfig, LDCRFForTokenClassification)
_pipeline.register()
