"""Replace ``import pycrfsuite`` with ``from torch_ldcrf.compat import pycrfsuite``."""

from torch_ldcrf.compat.pycrfsuite._items import ItemSequence
from torch_ldcrf.compat.pycrfsuite._tagger import Tagger
from torch_ldcrf.compat.pycrfsuite._trainer import BaseTrainer, CRFSuiteError, Trainer

CRFSUITE_VERSION = "0.12.2"  # whose model format and parameters these are

__all__ = ["CRFSUITE_VERSION", "BaseTrainer", "CRFSuiteError", "ItemSequence", "Tagger", "Trainer"]
