"""A scikit-learn classifier that trains on the score itself."""

from typing import Any, Self

import numpy as np
from scipy.special import softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data
from torch import Tensor

from psotrain.nn.estimators import metrics
from psotrain.nn.estimators.base import SwarmEstimator, forms_for_scorers

_MIN_OF_A_RARE_CLASS = 250


class SwarmClassifier(ClassifierMixin, SwarmEstimator):
    """A ReLU network that is trained on the very score that you will judge it by.

    The features are standardised, and a fifth of the rows is held out to stop on.

    Args:
        hidden_layer_sizes: The units of each hidden layer.
        scoring: What to train on: a scorer's name, such as "f1" or "roc_auc"; a
            `scorer(estimator, X, y)`; or a `metric(y_true, y_pred)`. The default is the log loss.
        max_evals: The budget, as in `fit`.
        random_state: Makes the result repeatable.
        guide: As for `fit`. The default is gradient-free, and "backprop" is not.
        algorithm: As for `fit`, such as "ensemble".

    Attributes:
        coefs_: Each layer's weights, for features as they were given. `intercepts_` has the biases.
        method_: What trained it, as `FitResult.method` names it. `plan_` says why.

    Examples:
        >>> x = np.linspace(-1, 1, 40)[:, None]
        >>> y = np.where(x[:, 0] > 0.5, "rare", "usual")
        >>> model = SwarmClassifier(scoring="balanced_accuracy", max_evals=2000, random_state=0)
        >>> model.fit(x, y).predict([[0.9], [0.0]]).tolist()
        ['rare', 'usual']
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        given = X, y
        X, y = validate_data(self, X, y, accept_sparse="csr")
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        x, labels, weights, places = self._rows(X, labels, sample_weight)
        if len(np.unique(labels)) < 2:
            raise ValueError("a classifier needs two classes or more, but y has one class")
        count = len(self.classes_)
        forms = forms_for_scorers(given, places, x, self.classes_[labels])
        self._train(x, labels, weights, count if count > 2 else 1, forms)
        return self

    def predict(self, X: Any) -> np.ndarray:
        chosen = self._logits(X).argmax(axis=1)
        return self.classes_[chosen]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Unless it was trained on the log loss, these rank the rows but are not calibrated."""
        return softmax(self._logits(X), axis=1)

    def decision_function(self, X: Any) -> np.ndarray:
        outputs = self._outputs(X)
        return outputs[:, 0] if outputs.shape[1] == 1 else outputs

    def _logits(self, X: Any) -> np.ndarray:
        outputs = self._outputs(X)
        return np.c_[np.zeros(len(outputs)), outputs] if outputs.shape[1] == 1 else outputs

    def _is_too_rare(self, target: np.ndarray) -> bool:
        counts = np.unique(target, return_counts=True)[1]
        is_rare = counts.min() < min(_MIN_OF_A_RARE_CLASS, counts.max() / 4)
        return is_rare and self.scoring not in (None, "neg_log_loss")

    def _row_losses(self, output: Tensor, y: Tensor) -> Tensor:
        return metrics.log_losses(output, y)

    def _batched(self) -> dict[str, metrics.Score]:
        # scikit-learn's "yes" is the label 1, which need not be the later of the two.
        labels = self.classes_.tolist()
        has_yes_last = len(labels) == 2 and labels[0] != 1
        return metrics.FOR_CLASSES | (metrics.FOR_TWO_CLASSES if has_yes_last else {})
