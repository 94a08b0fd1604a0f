"""Lets eli5 explain our estimator with the function that it has for sklearn-crfsuite's."""

import sys
from functools import cache
from importlib import import_module
from importlib.util import find_spec

_ORIGINAL = "sklearn_crfsuite"


@cache
def register(estimator: type) -> None:
    """eli5's module for this imports the original. If that is gone, we stand in meanwhile."""
    is_missing = _ORIGINAL not in sys.modules and find_spec(_ORIGINAL) is None
    if is_missing:
        sys.modules[_ORIGINAL] = sys.modules[__package__]
    try:
        explain = import_module("eli5.sklearn_crfsuite").explain_weights_sklearn_crfsuite
    finally:
        if is_missing:
            del sys.modules[_ORIGINAL]
    import_module("eli5").explain_weights.register(estimator, explain)
