"""Replace ``import sklearn_crfsuite`` with ``from torch_ldcrf.compat import sklearn_crfsuite``."""

from importlib.util import find_spec

if find_spec("sklearn") is None:
    raise ImportError("this module needs scikit-learn: pip install scikit-learn")

from torch_ldcrf.compat.sklearn_crfsuite import metrics, scorers, trainer, utils
from torch_ldcrf.compat.sklearn_crfsuite.estimator import CRF

__all__ = ["CRF", "metrics", "scorers", "trainer", "utils"]
