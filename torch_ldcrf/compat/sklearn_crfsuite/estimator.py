"""The estimator."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from torch_ldcrf.compat.sklearn_crfsuite.arguments import config_from
from torch_ldcrf.compat.sklearn_crfsuite.metrics import flat_accuracy_score
from torch_ldcrf.data.tokens import as_lists
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.inspection.weights import named_weights
from torch_ldcrf.model_files import stored
from torch_ldcrf.tagger import Tagger, engine_of
from torch_ldcrf.training.runs import train


def _objects(rows: list[Any]) -> Any:
    array = np.empty(len(rows), object)
    for index, row in enumerate(rows):
        array[index] = row
    return array


class CRF(BaseEstimator):
    """``sklearn_crfsuite.CRF``, with three more arguments. ``docs/migrating.md`` has the details.

    Args:
        states_per_label: Hidden states: one count, or a dict of the labels that have more than 1.
        decoder: Any decoder of ``Tagger``.
        device: ``"cpu"`` or ``"cuda"``.
    """

    def __init__(
        self,
        algorithm: str | None = None,
        min_freq: float | None = None,
        all_possible_states: bool | None = None,
        all_possible_transitions: bool | None = None,
        c1: float | None = None,
        c2: float | None = None,
        max_iterations: int | None = None,
        num_memories: int | None = None,
        epsilon: float | None = None,
        period: int | None = None,
        delta: float | None = None,
        linesearch: str | None = None,
        max_linesearch: int | None = None,
        calibration_eta: float | None = None,
        calibration_rate: float | None = None,
        calibration_samples: int | None = None,
        calibration_candidates: int | None = None,
        calibration_max_trials: int | None = None,
        pa_type: int | None = None,
        c: float | None = None,
        error_sensitive: bool | None = None,
        averaging: bool | None = None,
        variance: float | None = None,
        gamma: float | None = None,
        verbose: bool = False,
        model_filename: str | None = None,
        keep_tempfiles: bool = False,
        trainer_cls: Any = None,
        states_per_label: int | dict[str, int] = 1,
        decoder: str = "exact",
        device: str = "cpu",
    ) -> None:
        for name, value in dict(locals()).items():
            if name != "self":
                setattr(self, name, value)

    def fit(
        self,
        X: Iterable[Any],
        y: Iterable[Any],
        X_dev: Iterable[Any] | None = None,
        y_dev: Iterable[Any] | None = None,
    ) -> CRF:
        """Train on sequences of feature dicts. With ``verbose``, the dev data's F1 is printed."""
        if (X_dev is None) != (y_dev is None):
            raise LDCRFError("pass both X_dev and y_dev, or neither")
        config, (sentences, labels) = config_from(self.get_params()), as_lists(X, y)
        dev = (X_dev, y_dev) if self.verbose and X_dev is not None else None
        self._tagger = train(
            sentences, labels, dev=dev, config=config, verbose=bool(self.verbose), format="crfsuite"
        )
        metrics = self._tagger.metrics
        self.n_iter_, self.objective_ = metrics["iterations"], metrics["objective"]
        classes = map(str, dict.fromkeys(chain.from_iterable(labels)))
        engine_of(self._tagger).about["classes"] = list(classes)
        if self.model_filename:
            self._tagger.save(self.model_filename)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return self.tagger_ is not None

    @property
    def tagger_(self) -> Tagger | None:
        """The ``torch_ldcrf.Tagger``, or None before ``fit``."""
        if (
            "_tagger" not in vars(self)
            and self.model_filename
            and Path(self.model_filename).exists()
        ):
            self._tagger = Tagger.load(self.model_filename, self.device)
        return vars(self).get("_tagger")

    def _fitted(self) -> Tagger:
        if self.tagger_ is None:
            raise NotFittedError("this CRF is not fitted yet: call fit first")
        return self.tagger_

    def predict(self, X: Iterable[Any]) -> Any:
        """An object array with the list of labels of each sequence."""
        return _objects(self._fitted().tag(list(X), self.decoder))

    def predict_single(self, xseq: Any) -> list[str]:
        return self._fitted().tag([xseq], self.decoder)[0]

    def predict_marginals(self, X: Iterable[Any]) -> Any:
        """For each token, a dict from label to probability."""
        tagger, classes = self._fitted(), self.classes_ or []
        order = [tagger.labels.index(label) for label in classes]
        tables = (table[:, order].tolist() for table in tagger.marginals(list(X)))
        return _objects(
            [[dict(zip(classes, row, strict=True)) for row in table] for table in tables]
        )

    def predict_marginals_single(self, xseq: Any) -> list[dict[str, float]]:
        return self.predict_marginals([xseq])[0]

    def score(self, X: Iterable[Any], y: Any) -> float:
        """Token accuracy."""
        return float(flat_accuracy_score(y, self.predict(X)))

    @property
    def classes_(self) -> list[str] | None:
        tagger = self.tagger_
        return (
            None
            if tagger is None
            else list(engine_of(tagger).about.get("classes") or tagger.labels)
        )

    @property
    def attributes_(self) -> list[str] | None:
        return None if self.tagger_ is None else engine_of(self.tagger_).extractor.names()

    @property
    def num_attributes_(self) -> int | None:
        return None if self.tagger_ is None else len(engine_of(self.tagger_).extractor)

    @property
    def size_(self) -> int | None:
        """The bytes of the model's arrays."""
        return (
            None
            if self.tagger_ is None
            else sum(a.nbytes for a in stored(engine_of(self.tagger_))[1].values())
        )

    @property
    def state_features_(self) -> dict[tuple[str, str], float] | None:
        """``{(attribute, label): weight}``. Hidden states' residuals are under ``label.k``."""
        if self.tagger_ is None:
            return None
        return {
            (w.feature, w.target[0]): w.value
            for w in named_weights(engine_of(self.tagger_))
            if w.feature is not None
        }

    @property
    def transition_features_(self) -> dict[tuple[str, ...], float] | None:
        """``{(from, to): weight}``."""
        if self.tagger_ is None:
            return None
        return {
            w.target: w.value
            for w in named_weights(engine_of(self.tagger_), top=0)
            if w.feature is None
        }
