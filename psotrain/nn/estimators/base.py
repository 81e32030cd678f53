"""What the two estimators share: a ReLU network on standardised features."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.preprocessing import StandardScaler
from sklearn.utils import _safe_indexing, check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor, nn

from psotrain.nn.data.splitting import held_out_rows
from psotrain.nn.estimators.metrics import Score
from psotrain.nn.estimators.scorers import Scoring
from psotrain.nn.fit import fit
from psotrain.running.migrations.results import migrated_estimator
from psotrain.support import checks
from psotrain.support.seeding import seeded

_HELD_OUT = 0.2
_MIN_ROWS_TO_HOLD_OUT = 50
_EVALS_FOR_FEW_ROWS = 6000
_PATIENCE = 60


class SwarmEstimator(BaseEstimator):
    def __init__(
        self,
        hidden_layer_sizes: tuple[int, ...] | int = (32,),
        scoring: str | Callable | None = None,
        max_evals: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        guide: bool | str = "auto",
        algorithm: str = "auto",
    ) -> None:
        self.hidden_layer_sizes = hidden_layer_sizes
        self.scoring = scoring
        self.max_evals = max_evals
        self.random_state = random_state
        self.guide = guide
        self.algorithm = algorithm

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated_estimator(state))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _rows(self, x: Any, y: np.ndarray, sample_weight: Any) -> tuple[np.ndarray, ...]:
        """Return each distinct row once, in sorted order, with its total weight and its place.

        So a weight of two is the same as a repeated row, and no row is on both sides of the split.
        """
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        weights = np.full(len(y), weights) if np.isscalar(weights) else weights
        weights = check_array(weights, ensure_2d=False, dtype=float, input_name="sample_weight")
        if weights.shape != (len(y),):
            raise ValueError(
                f"sample_weight has shape {weights.shape}, but there are {len(y)} rows"
            )
        if (weights < 0).any() or not weights.any():
            raise ValueError("sample_weight must not be negative, nor all weights zero")
        x, counts = _dense(x), weights > 0
        _, first, group = np.unique(np.c_[x, y][counts], True, True, axis=0)
        places = np.flatnonzero(counts)[first]
        return x[places], y[places], np.bincount(group.ravel(), weights[counts]), places

    def _train(
        self, x: np.ndarray, target: np.ndarray, weights: np.ndarray, outputs: int, forms: list
    ) -> None:
        """`target` is `y` as the network has it, and `forms` are those that a scorer may get."""
        sizes = [checks.count("hidden_layer_sizes", n) for n in np.ravel(self.hidden_layer_sizes)]
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        with seeded(torch.device("cpu"), seed):
            pairs = pairwise([x.shape[1], *sizes, outputs])
            layers = [nn.Linear(*pair, device="cpu", dtype=torch.float32) for pair in pairs]
        model = nn.Sequential(*[part for layer in layers for part in (layer, nn.ReLU())][:-1])
        mean, std = standardising(x, weights)
        loss_fn, third = self._loss(forms, target, weights)
        groups = np.unique(x, return_inverse=True, axis=0)[1].ravel()
        is_tiny = groups.max() + 1 < _MIN_ROWS_TO_HOLD_OUT
        data: tuple = (x - mean) / std, target, third
        validation: Any = None if is_tiny or self._is_too_rare(target) else _HELD_OUT
        if validation and groups.max() + 1 < len(x):
            is_held = _held_groups(groups, target, weights, seed)[groups]
            data, validation = (tuple(a[side] for a in data) for side in (~is_held, is_held))
        result = fit(
            model,
            data,
            loss_fn,
            algorithm=self.algorithm,
            guide=self.guide,
            max_evals=_EVALS_FOR_FEW_ROWS if is_tiny and self.max_evals is None else self.max_evals,
            validation=validation,
            patience=_PATIENCE if validation else None,
            seed=seed,
            progress=False,
        )
        self.coefs_ = [layer.weight.detach().double().numpy().T for layer in layers]
        self.intercepts_ = [layer.bias.detach().double().numpy() for layer in layers]
        self.coefs_[0] = self.coefs_[0] / std[:, None]
        self.intercepts_[0] = self.intercepts_[0] - mean @ self.coefs_[0]
        self.method_, self.plan_ = result.method, result.plan

    def _loss(self, forms: list, target: np.ndarray, weights: np.ndarray) -> tuple[Callable, Any]:
        """Return the loss, and what it needs to be told of each row."""
        if self.scoring is None:
            return lambda output, y, w: (
                w * self._row_losses(output, y)
            ).mean(), weights / weights.mean()
        if not (isinstance(self.scoring, str) or callable(self.scoring)):
            raise TypeError(f"scoring must be a scorer's name or a function, not {self.scoring!r}")
        if isinstance(self.scoring, str) and (score := self._batched().get(self.scoring)):
            return lambda output, y, w: -score(output, y, w), weights / weights.mean()
        return Scoring(self.scoring, self, forms, target, weights), np.arange(len(target))

    def _is_too_rare(self, target: np.ndarray) -> bool:
        """Whether a score on held-out rows would be too noisy to choose weights by."""
        return False

    def _row_losses(self, output: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    def _batched(self) -> dict[str, Score]:
        raise NotImplementedError

    def _outputs(self, x: Any) -> np.ndarray:
        check_is_fitted(self, "coefs_")
        h = _dense(validate_data(self, x, accept_sparse="csr", reset=False))
        for index, (weight, bias) in enumerate(zip(self.coefs_, self.intercepts_, strict=True)):
            h = (h.clip(min=0) if index else h) @ weight + bias
        return h


def forms_for_scorers(given: tuple[Any, Any], places: np.ndarray, *arrays: np.ndarray) -> list:
    """Return `(X, y)` as a scorer may want them: with those rows of any frames, or as arrays."""
    x, y = (
        _safe_indexing(part, places) if hasattr(part, "iloc") or hasattr(part, "columns") else array
        for part, array in zip(given, arrays, strict=True)
    )
    return [(x, arrays[1]), (x, y), arrays]


def _held_groups(
    groups: np.ndarray, target: np.ndarray, weights: np.ndarray, seed: int
) -> np.ndarray:
    """Rows with the same features stay together: to hold out one of their labels would leave the
    other to be learnt. The groups are taken evenly through their sorted mean targets."""
    first = target.reshape(len(target), -1)[:, 0]
    means = np.bincount(groups, weights * first) / np.bincount(groups, weights)
    return held_out_rows(len(means), _HELD_OUT, seed, torch.from_numpy(means)).numpy()


def standardising(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scaler = StandardScaler().fit(values.reshape(len(values), -1), sample_weight=weights)
    return scaler.mean_.reshape(values.shape[1:]), scaler.scale_.reshape(values.shape[1:])


def _dense(x: Any) -> np.ndarray:
    return np.asarray(x.toarray() if hasattr(x, "toarray") else x, dtype=float)
