"""The scikit-learn estimators beside `MLPClassifier` and `MLPRegressor`, cross-validated."""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
import typer
from sklearn import datasets, model_selection
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from experiments.common.fashion import dense
from experiments.common.tasks import run_tasks
from psotrain import SwarmClassifier, SwarmRegressor
from psotrain.cli.shell import execute, new_app
from psotrain.study.methods import Method
from psotrain.study.output.results import Row
from psotrain.study.output.tables import Table
from psotrain.support.files import write_text

Data = tuple[np.ndarray, np.ndarray]
METHODS = ("psotrain", "MLP", "MLP, early stopping", "MLP, tuned threshold")

app = new_app()


def bundled(name: str, rare: Callable[[np.ndarray], np.ndarray] | None = None) -> Data:
    x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    return x, y if rare is None else rare(y).astype(int)


def _worst_tenth(y: np.ndarray) -> np.ndarray:
    return y > np.quantile(y, 0.9)


TASKS: dict[str, tuple[Callable[[], Data], str]] = {
    "breast cancer": (partial(bundled, "breast_cancer"), "roc_auc"),
    "digits": (partial(bundled, "digits"), "accuracy"),
    "digits, 8 or not": (partial(bundled, "digits", lambda y: y == 8), "f1"),
    "diabetes, worst tenth": (partial(bundled, "diabetes", _worst_tenth), "f1"),
    "the same": (partial(bundled, "diabetes", _worst_tenth), "balanced_accuracy"),
    "diabetes": (partial(bundled, "diabetes"), "r2"),
    "Friedman 1": (partial(datasets.make_friedman1, 1000, noise=1.0, random_state=0), "r2"),
}


def _synthetic(seed: int, common: float, **options: Any) -> Callable[[], Data]:
    return partial(
        datasets.make_classification, 3000, weights=[common], random_state=seed, **options
    )


def _highest(make: Callable[..., Data], share: float, **options: Any) -> Data:
    x, y = make(2000, random_state=0, **options)
    return x, (y > np.quantile(y, 1 - share)).astype(int)


def _few_tumours() -> Data:
    x, y = bundled("breast_cancer", lambda y: y == 0)
    kept = (y == 0) | (np.arange(len(y)) % 5 == 0)
    return x[kept], y[kept]


RARE_CLASSES: dict[str, Callable[[], Data]] = {
    "digits, 3 or not": partial(bundled, "digits", lambda y: y == 3),
    "breast cancer, a fifth of the malignant": _few_tumours,
    "Friedman 1, highest 5%": partial(_highest, datasets.make_friedman1, 0.05, noise=1.5),
    "clusters, 6% rare": _synthetic(11, 0.94, n_informative=5, n_features=15),
    "clusters, 10% rare": _synthetic(12, 0.9, n_informative=10, n_features=40, flip_y=0.03),
}
"""No rule or number of psotrain's was chosen on these."""
TASKS |= {f"{name} (held out)": (load, "f1") for name, load in RARE_CLASSES.items()}
COSTS = np.array([[0, 1, 3], [4, 0, 8], [12, 60, 0]])


def costs(method: str, quick: bool) -> Row:
    """Return the cost a row, on three overlapping classes, as the median of three seeds."""
    random, found = np.random.default_rng(1), []
    y = random.integers(3, size=23_000)
    x = (
        random.normal(size=(len(y), 4))
        + np.array([[0, 0, 0, 0], [1.6, 0, 0, 0], [0.8, 1.4, 0, 0]])[y]
    )
    for seed in range(1 if quick else 3):
        if method == "psotrain":
            model = SwarmClassifier(
                scoring=lambda true, said: COSTS[true, said].mean(),
                max_evals=60 if quick else None,
                random_state=seed,
            )
            said = model.fit(x[:3000], y[:3000]).predict(x[3000:])
        else:
            torch.manual_seed(seed)
            network, rows = dense(4, 32, 3), (x[:3000], COSTS[y[:3000]].astype(float))
            Method("adam").train(
                network, rows, _expected_cost, 60 if quick else 6000, seed, None, None, 128, 0.2
            )
            said = network(torch.tensor(x[3000:]).float()).argmax(dim=1).numpy()
        found.append(COSTS[y[3000:], said].mean())
    return {"score": float(np.median(found))}


def _expected_cost(output: torch.Tensor, costs: torch.Tensor) -> torch.Tensor:
    return (output.softmax(dim=1) * costs).sum(dim=1).mean()


def build(method: str, scoring: str, quick: bool) -> Any:
    if method == "psotrain":
        swarm = SwarmRegressor if scoring == "r2" else SwarmClassifier
        return swarm(scoring=scoring, max_evals=60 if quick else None, random_state=0)
    kind = MLPRegressor if scoring == "r2" else MLPClassifier
    options: dict[str, Any] = {"max_iter": 2 if quick else 1000, "random_state": 0}
    if method == "MLP, early stopping":  # The default patience of ten epochs is far too short.
        options |= {"early_stopping": True, "validation_fraction": 0.2, "n_iter_no_change": 100}
    model = make_pipeline(StandardScaler(), kind(hidden_layer_sizes=(32,), **options))
    if scoring == "r2":
        return TransformedTargetRegressor(model, transformer=StandardScaler())
    if method == "MLP, tuned threshold":
        return model_selection.TunedThresholdClassifierCV(model, scoring=scoring, cv=3)
    return model


def cross_validated(task: str, method: str, quick: bool) -> Row:
    load, scoring = TASKS[task]
    kind = model_selection.KFold if scoring == "r2" else model_selection.StratifiedKFold
    folds = kind(2 if quick else 5, shuffle=True, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        found = model_selection.cross_validate(
            build(method, scoring, quick), *load(), scoring=scoring, cv=folds, error_score="raise"
        )
    scores = found["test_score"]
    return {"score": scores.mean(), "spread": scores.std()}


def tables(rows: list[Row]) -> str:
    folded = [row for row in rows if "spread" in row]
    found = {(x["task"], x["method"]): "{score:.3f} ± {spread:.3f}".format(**x) for x in folded}
    lines = [
        [task, scoring, *(found.get((task, method), "") for method in METHODS)]
        for task, (_, scoring) in TASKS.items()
    ]
    table = Table(["data", "score", *METHODS], lines, 2).markdown()
    paid = ", ".join(
        f"{row['method']} {row['score']:.2f}" for row in rows if row["task"] == "costs"
    )
    return f"Made by `python -m experiments.estimators`.\n\n{table}\n\nCost a row: {paid}.\n"


@app.command()
def main(
    quick: Annotated[bool, typer.Option("--quick", help="Two folds and a tiny budget.")] = False,
    out: Path = Path("results/estimators"),
) -> None:
    """Print the folds' mean and spread. An interrupted run resumes."""
    runs = (
        ({"task": task, "method": method}, partial(cross_validated, task, method, quick))
        for task, (_, scoring) in TASKS.items()
        for method in METHODS[: 4 if scoring in ("f1", "balanced_accuracy") else 3]
    )
    methods = ("psotrain", "Adam on the expected cost")
    priced = [({"task": "costs", "method": name}, partial(costs, name, quick)) for name in methods]
    rows = run_tasks([*runs, *priced], out, {"quick": quick}, "{task}, {method}: {score:.3f}")
    write_text(out / "report.md", text := f"# Estimators\n\n{tables(rows)}")
    print(text)


if __name__ == "__main__":
    sys.exit(execute(app, "python -m experiments.estimators"))
