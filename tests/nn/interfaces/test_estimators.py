import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as theirs
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from psotrain import SwarmClassifier, SwarmRegressor
from psotrain.nn.estimators import base, metrics
from psotrain.nn.estimators.scorers import Scoring


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


def numpy_f1(true, said):
    precision, recall = (true * said).sum() / said.sum(), (true * said).sum() / true.sum()
    return 2 * precision * recall / (precision + recall)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scoring", "judge"),
    [
        (numpy_f1, "f1"),
        (lambda true, said: 1 - numpy_f1(true, said), "f1"),
        (theirs.roc_auc_score, "roc_auc"),
    ],
)
def test_a_metric_that_can_be_nan_or_that_ranks(scoring, judge):
    x = np.random.default_rng(0).normal(size=(100, 4))
    y = (x[:, 0] > 0.8).astype(int)
    model = SwarmClassifier((), scoring, 300, random_state=0).fit(x, y)
    assert theirs.get_scorer(judge)(model, x, y) > 0.8


@pytest.mark.parametrize(
    ("metric", "wanted"),
    [
        (theirs.roc_auc_score, "decision_function"),
        (theirs.log_loss, "predict_proba"),
        (lambda a, b: theirs.average_precision_score(a, b), "predict_proba"),
        (theirs.cohen_kappa_score, "predict"),
        (numpy_f1, "predict"),
        (lambda a, b: np.mean(a == b), "predict"),
    ],
)
def test_a_metric_gets_labels_or_scores_as_it_needs(metric, wanted):
    y = np.arange(30) % 3 // 2
    loss = Scoring(metric, saying(SwarmClassifier, y[:, None]), [(y[:, None], y)], y, np.ones(30))
    assert f"response_method='{wanted}'" in repr(loss.scorer)


@pytest.mark.parametrize("metric", [lambda a, b: np.mean(a - b), lambda a, b: 0.0])
def test_an_unclear_direction_is_refused(metric):
    with pytest.raises(ValueError, match="greater_is_better"):
        SwarmRegressor(scoring=metric).fit(np.eye(6), np.arange(6))


@pytest.mark.slow
@pytest.mark.parametrize("features", [5, 7])
def test_rows_with_the_same_features_are_never_split(features):
    random = np.random.default_rng(0)
    x = random.integers(2, size=(5000, features))
    rule = x[:, 0] ^ x[:, 1]
    model = SwarmClassifier(random_state=0).fit(x, rule ^ (random.uniform(size=5000) < 0.2))
    assert (model.predict(x) == rule).mean() > 0.95


@pytest.mark.parametrize(
    "scoring", ["neg_max_error", "neg_mean_poisson_deviance", "neg_mean_squared_log_error"]
)
def test_scorers_that_take_no_weights_or_no_negative_predictions(scoring):
    x = np.linspace(0, 1, 30)[[0, *range(30)], None]
    y = (8 * x[:, 0]).round()
    model = SwarmRegressor((), scoring, 300, random_state=0).fit(x, y)
    assert model.score(x, y) > 0.9 and (model.predict([[-9]]) > 0) == ("max" not in scoring)


def test_a_score_that_needs_every_class():
    x = np.random.default_rng(0).normal(size=(150, 2))
    y = (x[:, 0] > 0) + 0
    y[x[:, 1].argsort()[:2]] = 2
    model = SwarmClassifier((), "roc_auc_ovr", 200, random_state=0).fit(x, y)
    assert theirs.get_scorer("roc_auc_ovr")(model, x, y) > 0.9


@pytest.mark.parametrize("column", [lambda x: x["amount"].to_numpy(), lambda x: x[:, 0]])
def test_a_scorer_gets_the_frame_or_the_array_that_it_reads(column):
    def near_the_amount(model, x, y):
        return -np.abs(model.predict(x) - column(x)).mean()

    x = pd.DataFrame({"amount": np.linspace(9, 0, 30)}, index=np.arange(30) * 7)
    model = SwarmRegressor((), near_the_amount, 450, random_state=0).fit(x, x["amount"] + 1)
    assert model.predict(x) == pytest.approx(x["amount"], abs=0.4)


@pytest.mark.slow
def test_it_stops_before_it_has_learnt_few_noisy_rows_by_heart():
    x, y = load_diabetes(return_X_y=True)
    ours, line = (
        model.fit(x[:300], y[:300]).score(x[300:], y[300:])
        for model in (SwarmRegressor(random_state=0), LinearRegression())
    )
    assert ours > 0.75 * line
