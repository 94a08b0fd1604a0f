"""A latent-dynamic CRF on any encoder of ``transformers``. This import registers its model type."""

from importlib.util import find_spec

from torch_ldcrf.features.encoders.pieces import INSTALL

if find_spec("transformers") is None:
    raise ImportError(f"torch_ldcrf.huggingface needs transformers: {INSTALL}")

from torch_ldcrf.huggingface.model import LDCRFConfig, LDCRFForTokenClassification

__all__ = ["LDCRFConfig", "LDCRFForTokenClassification"]
