"""Turns any scorer or metric of scikit-learn's kind into a loss, one particle at a time."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import get_scorer, make_scorer
from sklearn.utils import _safe_indexing
from torch import Tensor

from psotrain.nn.data.form import Signature

_WANTED_BY_NAME = {
    **dict.fromkeys(["y_prob", "y_proba", "probas_pred", "log_loss"], "predict_proba"),
    **dict.fromkeys(["y_score", "pred_decision"], "decision_function"),
}
_SURE = 4.0
"""The logit of a prediction in the trials."""


def _is_metric(function: Callable) -> bool:
    """Whether it takes `(y, predicted)`, where a scorer takes `(estimator, X, y)`."""
    takes = Signature.of(function)
    return 2 in (takes.fewest, takes.most) and takes.names[1].lower() != "x"


class Scoring:
    """A loss of `(output, target, rows)`, where `rows` are the numbers of rows of `x` and `y`.

    Args:
        forms: `(x, y)` in each form that a scorer may be written for, the likelier first.
        target: `y` as the network has it.
    """

    def __init__(
        self, scoring: str | Callable, estimator: Any, forms: list[tuple[Any, Any]],
        target: np.ndarray, weights: np.ndarray,
    ) -> None:  # fmt: skip
        self.estimator, self.target, self.weights = estimator, target, weights
        self.has_classes, self.everything = is_classifier(estimator), np.arange(len(target))
        self.scorer: Callable = get_scorer(scoring) if isinstance(scoring, str) else scoring
        self.weighing, (self.x, self.y) = "", forms[-1]
        metric = self.scorer if _is_metric(self.scorer) else None
        if metric is not None:
            self.scorer = make_scorer(metric, response_method=self._response(metric))
        if not self.has_classes:
            estimator._is_positive = self._needs_positive_predictions()
        if metric is not None and not self._is_higher_better(metric):
            self.scorer = make_scorer(
                metric, response_method=self._response(metric), greater_is_better=False
            )
        for form in forms:
            self.x, self.y = form
            with suppress(Exception):  # Training shows the last form's error, if all have one.
                self._score(self._outputs(target), self.everything)
                break
        if np.ptp(weights):
            self._choose_weighing()

    def __call__(self, output: Tensor, target: Tensor, rows: Tensor) -> float:
        chosen, outputs = rows.numpy(), output.double().numpy()
        if not np.isfinite(outputs).all():
            return math.inf
        lacking = self._of_other_classes(chosen)
        with suppress(ValueError) if len(lacking) else nullcontext():
            if not math.isnan(score := self._score(outputs, chosen)) or not len(lacking):
                return -score
        # Some scores need every class. So the batch gets a row of each, with no opinion on it.
        return -self._score(np.pad(outputs, ((0, len(lacking)), (0, 0))), np.r_[chosen, lacking])

    def _score(self, outputs: np.ndarray, rows: np.ndarray) -> float:
        options = {"sample_weight": self.weights[rows]} if self.weighing == "by argument" else {}
        if self.weighing == "by repeats":
            times = self.weights[rows].astype(int)
            rows, outputs = rows.repeat(times), outputs.repeat(times, axis=0)
        x, y = (
            a[rows] if isinstance(a, np.ndarray) else _safe_indexing(a, rows)
            for a in (self.x, self.y)
        )
        particle = copy.copy(self.estimator)

        def known_outputs(asked: Any) -> np.ndarray:
            if asked is not x:
                raise ValueError("a scorer may predict only for the X that it is given")
            return outputs

        particle._outputs = known_outputs
        with warnings.catch_warnings(action="ignore"):  # Such as of one that never says "yes".
            try:
                return float(self.scorer(particle, x, y, **options))
            except ZeroDivisionError:
                return math.nan

    def _tried(self, outputs: np.ndarray) -> float:
        with suppress(ValueError):
            return self._score(outputs, self.everything)
        return math.nan

    def _outputs(self, said: np.ndarray) -> np.ndarray:
        """Return the outputs of a network that predicts `said`."""
        if not self.has_classes:
            return said
        count = len(self.estimator.classes_)
        logits = _SURE * (2.0 * (said[:, None] == np.arange(count)) - 1)
        return logits[:, 1:] if count == 2 else logits

    def _of_other_classes(self, rows: np.ndarray) -> np.ndarray:
        if not self.has_classes:
            return rows[:0]
        classes, first = np.unique(self.target, return_index=True)
        return first[~np.isin(classes, self.target[rows])]

    def _response(self, metric: Callable) -> str:
        """Return the method whose results the metric wants: labels, unless it only ranks."""
        if not self.has_classes:
            return "predict"
        count = len(self.estimator.classes_)
        for name in (Signature.of(metric).names[1], getattr(metric, "__name__", "")):
            if name in _WANTED_BY_NAME:
                is_ranking = name == "y_score" and count > 2  # The AUC then needs probabilities.
                return "predict_proba" if is_ranking else _WANTED_BY_NAME[name]
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            right, wrong = self.target.astype(float), next(self._mistakes()).astype(float)
            best, worse, *squashed = (
                metric(self.y, said) for said in (right, wrong, 0.2 + right / 9, 0.2 + wrong / 9)
            )
            if count == 2 and best != worse and np.allclose([best, worse], squashed):
                return "predict_proba"
        return "predict"

    def _mistakes(self) -> Iterator[np.ndarray]:
        """Yield predictions that are wrong in several ways."""
        random, target = np.random.default_rng(0), self.target
        order = np.argsort(target.reshape(len(target), -1)[:, 0], kind="stable")
        for step in (3, 7, 1):
            if self.has_classes:
                said = target.copy()
                said[order[::step]] = (said[order[::step]] + 1) % len(self.estimator.classes_)
                said[order[-1]] = (target[order[-1]] + 1) % len(self.estimator.classes_)
                yield said
            else:
                yield from (
                    target + random.normal(size=target.shape) / step * 2,
                    target[random.permutation(len(target))],
                )
        yield from () if self.has_classes else (target + 0.5, target - 0.5)

    def _is_higher_better(self, metric: Callable) -> bool:
        """A metric does not say, so see what it makes of perfect and of wrong predictions."""
        best = self._score(self._outputs(self.target), self.everything)
        gaps = np.array([best - self._tried(self._outputs(said)) for said in self._mistakes()])
        rounding = 1e-9 * np.nan_to_num(np.abs(gaps), posinf=0).max()
        if (is_higher := bool((gaps > rounding).any())) != bool((gaps < -rounding).any()):
            return is_higher
        raise ValueError(
            f"it is unclear whether {getattr(metric, '__name__', 'scoring')} is best high or low: "
            "pass sklearn.metrics.make_scorer(metric, greater_is_better=True or False)"
        )

    def _needs_positive_predictions(self) -> bool:
        """As a Poisson deviance does. The estimator then makes no others."""
        estimator = self.estimator
        scales = 1 + np.linspace(0, 1, len(self.target))[:, None]
        size = np.abs(estimator._mean) + 9 * estimator._spread + 2
        with suppress(Exception):
            above, below = (
                self._tried((sign * size * scales - estimator._mean) / estimator._spread)
                for sign in (1, -1)
            )
            return math.isfinite(above) and math.isnan(below)
        return False

    def _choose_weighing(self) -> None:
        """A scorer may accept `sample_weight`, and hand it to a metric that does not."""
        self.weighing = "by argument"
        try:
            self._tried(self._outputs(self.target))
        except TypeError as error:
            self.weighing = "by repeats"
            if (self.weights != self.weights.round()).any():
                words = "sample_weight needs a scoring function that takes sample_weight"
                raise ValueError(words) from error
