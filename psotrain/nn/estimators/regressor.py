"""A scikit-learn regressor that trains on the score itself."""

from typing import Any, Self

import numpy as np
import torch
from sklearn.base import RegressorMixin
from sklearn.utils.validation import validate_data
from torch import Tensor

from psotrain.nn.estimators import metrics
from psotrain.nn.estimators.base import SwarmEstimator, forms_for_scorers, standardising

_BEND = 0.1


class SwarmRegressor(RegressorMixin, SwarmEstimator):
    """A ReLU network that is trained on the very score that you will judge it by.

    The features and targets are standardised, and a fifth of the rows is held out to stop on.

    Args:
        hidden_layer_sizes: The units of each hidden layer.
        scoring: What to train on: a scorer's name, such as "neg_median_absolute_error"; a
            `scorer(estimator, X, y)`; or a `metric(y_true, y_pred)`. The default is the MSE.
        max_evals: The budget, as in `fit`.
        random_state: Makes the result repeatable.
        guide: As for `fit`. The default is gradient-free, and "backprop" is not.
        algorithm: As for `fit`, such as "ensemble".

    Attributes:
        coefs_: Each layer's weights, for features as they were given. `intercepts_` has the biases.
            They give standardised targets.
        method_: What trained it, as `FitResult.method` names it. `plan_` says why.

    Examples:
        >>> x = np.linspace(-1, 1, 40)[:, None]
        >>> model = SwarmRegressor(max_evals=2000, random_state=0).fit(x, 500 + 90 * x[:, 0] ** 2)
        >>> model.score(x, 500 + 90 * x[:, 0] ** 2) > 0.9
        True
    """

    _is_positive = False
    """Whether a softplus keeps the predictions above zero, for a score that needs that."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        given, self._is_positive = (X, y), False
        X, y = validate_data(self, X, y, accept_sparse="csr", multi_output=True, y_numeric=True)
        x, y, weights, places = self._rows(X, np.asarray(y, dtype=float), sample_weight)
        columns, self._is_flat = y.reshape(len(y), -1), y.ndim == 1
        self._mean, self._spread = standardising(columns, weights)
        forms = forms_for_scorers(given, places, x, y)
        self._train(x, (columns - self._mean) / self._spread, weights, columns.shape[1], forms)
        return self

    def predict(self, X: Any) -> np.ndarray:
        y = self._outputs(X) * self._spread + self._mean
        if self._is_positive:
            bend = _BEND * self._spread
            y = bend * np.logaddexp(0, y / bend).clip(min=1e-12)
        return y[:, 0] if self._is_flat else y

    def _row_losses(self, output: Tensor, y: Tensor) -> Tensor:
        return (output - y).square().mean(dim=1)

    def _batched(self) -> dict[str, metrics.Score]:
        sizes = torch.tensor(self._spread / self._spread.max(), dtype=torch.float32, device="cpu")

        def in_proportion(score: metrics.Score) -> metrics.Score:
            return lambda output, y, w: score(output * sizes, y * sizes, w)

        return {name: in_proportion(score) for name, score in metrics.FOR_NUMBERS.items()}
