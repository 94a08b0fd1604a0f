"""scikit-learn's metrics over the tokens of lists of sequences."""

from collections.abc import Callable, Sequence
from typing import Any

from sklearn import metrics

from torch_ldcrf.compat.sklearn_crfsuite.utils import flatten

Labels = Sequence[Sequence[str]]


def _flat(metric: Callable[..., Any], y_true: Labels, y_pred: Labels, **options: Any) -> Any:
    return metric(flatten(y_true), flatten(y_pred), **options)


def flat_accuracy_score(y_true: Labels, y_pred: Labels) -> Any:
    return _flat(metrics.accuracy_score, y_true, y_pred)


def flat_precision_score(y_true: Labels, y_pred: Labels, **kwargs: Any) -> Any:
    return _flat(metrics.precision_score, y_true, y_pred, **kwargs)


def flat_recall_score(y_true: Labels, y_pred: Labels, **kwargs: Any) -> Any:
    return _flat(metrics.recall_score, y_true, y_pred, **kwargs)


def flat_f1_score(y_true: Labels, y_pred: Labels, **kwargs: Any) -> Any:
    return _flat(metrics.f1_score, y_true, y_pred, **kwargs)


def flat_fbeta_score(y_true: Labels, y_pred: Labels, beta: float, **kwargs: Any) -> Any:
    return _flat(metrics.fbeta_score, y_true, y_pred, beta=beta, **kwargs)


def flat_classification_report(
    y_true: Labels, y_pred: Labels, labels: Sequence[str] | None = None, **kwargs: Any
) -> Any:
    return _flat(metrics.classification_report, y_true, y_pred, labels=labels, **kwargs)


def sequence_accuracy_score(y_true: Labels, y_pred: Labels) -> float:
    """The share of sequences with no mistake."""
    right = sum(list(gold) == list(found) for gold, found in zip(y_true, y_pred, strict=True))
    return right / max(len(y_true), 1)
