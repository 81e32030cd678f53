import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as theirs
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from psotrain import SwarmClassifier, SwarmRegressor
from psotrain.nn.estimators import base, metrics


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("kind", [SwarmClassifier, SwarmRegressor])
def test_scikit_learns_own_checks(kind):
    check_estimator(kind(hidden_layer_sizes=(8,), max_evals=50, random_state=0))


def saying(kind, outputs):
    """An estimator whose network gives `outputs`, for scikit-learn's own scorers to judge."""
    model = kind()
    model.classes_ = np.arange(max(outputs.shape[1], 2))
    model._mean, model._spread, model._is_flat, model._outputs = 0, 1, False, lambda x: outputs
    return model


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(seed=st.integers(0, 999), columns=st.sampled_from([1, 3]))
def test_batched_scores_are_scikit_learns(seed, columns):
    random = np.random.default_rng(seed)
    outputs = random.normal(size=(2, 12, columns)).round(seed % 2)  # With many ties.
    weights, numbers = random.uniform(0.1, 2, 12), random.normal(size=(12, columns))
    labels = random.permutation(12) % max(columns, 2)
    for_classes = metrics.FOR_CLASSES | (metrics.FOR_TWO_CLASSES if columns == 1 else {})
    for kind, scores, y in (
        (SwarmClassifier, for_classes, labels),
        (SwarmRegressor, metrics.FOR_NUMBERS, numbers),
    ):
        for name, score in scores.items():
            found = torch.vmap(score, (0, None, None))(*map(torch.tensor, (outputs, y, weights)))
            expected = theirs.get_scorer(name)(
                saying(kind, outputs[1]), None, y, sample_weight=weights
            )
            assert float(found[1]) == pytest.approx(expected, abs=1e-6), name


def overlapping(rows):
    """One row in eight is rare, and no threshold separates it."""
    random = np.random.default_rng(rows)
    y = random.uniform(size=rows) < 1 / 8
    return random.normal(size=(rows, 2)) + y[:, None] * [1.0, 0], y


def test_it_is_trained_on_the_score_that_is_named():
    (x, y), test = overlapping(1500), overlapping(5000)
    plain, balanced = (
        SwarmClassifier((4,), scoring, 2500, random_state=0).fit(x, y)
        for scoring in (None, "balanced_accuracy")
    )
    score = theirs.get_scorer("balanced_accuracy")
    assert score(plain, *test) < 0.58 and score(balanced, *test) > 0.66  # The best is 0.69.
    assert balanced.method_ == "pso-rank+guide"


@pytest.mark.parametrize(
    "scoring",
    [
        "neg_median_absolute_error",
        theirs.median_absolute_error,
        lambda true, said: -np.median(np.abs(true - said)),
        lambda model, x, y: -np.abs(model.predict(x) - y).mean(),
    ],
)
def test_any_scorer_or_metric_in_either_direction(scoring):
    x = np.linspace(0, 1, 40)[:, None].repeat(1 + (np.arange(40) < 3), axis=0)
    model = SwarmRegressor((), scoring, max_evals=450, random_state=0).fit(x, 70 + 9 * x[:, 0])
    assert model.predict([[0.5]]) == pytest.approx(74.5, abs=0.7)


def test_frames_strings_pickles_and_grid_searches():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 2)) * [1, 1e4], columns=["a", "b"])
    y = np.where(x["b"] > 0, "up", "down")
    pipeline = make_pipeline(StandardScaler(), SwarmClassifier(max_evals=2000, random_state=0))
    grid = {"swarmclassifier__scoring": [None, "f1"]}
    search = pickle.loads(pickle.dumps(GridSearchCV(pipeline, grid, cv=2).fit(x, y)))
    assert search.best_score_ > 0.85 and set(search.predict(x)) == {"up", "down"}


def test_sample_weights_count():
    x, y = np.zeros((2, 1)), np.array([0.0, 10])
    model = SwarmRegressor(max_evals=2000, random_state=0).fit(x, y, sample_weight=[0.1, 0.4])
    assert model.predict(x[:1]) == pytest.approx(8, abs=0.05)


def test_it_stops_early_on_its_own(monkeypatch):
    results, fit, random = [], base.fit, np.random.default_rng(0)
    monkeypatch.setattr(base, "fit", lambda *a, **k: results.append(fit(*a, **k)) or results[0])
    SwarmRegressor(random_state=0).fit(random.normal(size=(80, 5)), random.normal(size=80))
    assert results[0].stop_reason == "early_stopping"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scoring": "f2"}, "not a valid scoring value"),
        ({"scoring": "f1"}, "multiclass"),
        ({"hidden_layer_sizes": (0,)}, "hidden_layer_sizes"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        SwarmClassifier(**options).fit(np.eye(6), np.arange(6) % 3)
