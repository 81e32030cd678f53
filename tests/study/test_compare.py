import copy
import io
import json
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from psotrain import TensorBoard, compare, fit, minimize
from psotrain.study.output.results import read_results
from tests.helpers import mlp, sphere

CE = nn.CrossEntropyLoss()


def classes():
    x = torch.randn(120, 2)
    return x, (x[:, 0] > x[:, 1]).long()


def error_rate(output, target):
    return (output.argmax(dim=1) != target).float().mean()


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [None, 32])
def test_all_methods_start_alike_and_the_model_is_unchanged(batch_size, tmp_path):
    data, model = classes(), mlp(2, 4, 2).insert(1, nn.BatchNorm1d(4))
    before = copy.deepcopy(model.state_dict())
    options = {"validation": classes(), "max_evals": 450, "batch_size": batch_size}
    report = compare(model, data, CE, seeds=[5], metric=error_rate, **options)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert [row["method"] for row in report.rows] == [
        "auto",
        "pso-rank",
        "es",
        "bp",
        "adam",
        "pso-bp",
    ]
    assert all(row["evals"] <= 450 and row["metric"] < 0.25 for row in report.rows)
    alone = fit(model, data, CE, algorithm="es", seed=5, **options)
    assert (report.rows[2]["loss"], report.rows[2]["validation_loss"]) == (
        alone.best_loss,
        alone.validation_loss,
    )
    assert "pso-bp (C)" in str(report)
    report.save(tmp_path)
    assert read_results(tmp_path)[0] == [
        row | {"curves": report.curves[row["method"]][5]} for row in report.rows
    ]
    assert np.array(Image.open(tmp_path / "curves.png")).std() > 0


@pytest.mark.parametrize(
    "loss_fn",
    [
        error_rate,
        lambda o, t: CE(o, t).item(),
        lambda o, t: CE(o.round(), t),
        lambda o, t: o.numpy().std(),
    ],
)
def test_without_a_gradient_backprop_does_not_apply(loss_fn):
    report = compare(mlp(2, 4, 2), classes(), loss_fn, ["pso", "adam"], seeds=2, max_evals=90)
    assert [(row["method"], row["seed"]) for row in report.rows] == [("pso", 0), ("pso", 1)]
    assert "backprop does not apply: adam" in str(report)


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match="did you mean 'adam'"):
        compare(mlp(2, 2), classes(), CE, ["pso", "adamw"])


def test_tensorboard_gets_each_generation(tmp_path):
    with TensorBoard(tmp_path) as log:
        result = fit(
            mlp(2, 20, 2),
            classes(),
            CE,
            guide=False,
            validation=classes(),
            max_evals=90,
            callback=log,
        )
        events = EventAccumulator(str(tmp_path)).Reload()
    assert [(e.step, e.value) for e in events.Scalars("loss/best")] == list(
        zip([30, 60, 90], result.history, strict=True)
    )
    assert len(events.Scalars("loss/validation")) == 3


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_bar_in_a_terminal_and_silence_in_a_pipe(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    minimize(sphere, (0, 1), dim=2, algorithm="pso-rank", max_evals=90)
    assert ("pso-rank" in stream.getvalue() and "loss" in stream.getvalue()) == is_terminal
    assert bool(stream.getvalue()) == is_terminal


def test_features_from_inference_mode_still_have_a_gradient():
    with torch.inference_mode():
        data = classes()
    assert compare(mlp(2, 2), data, CE, ["adam"], seeds=1, max_evals=20).rows[0]["method"] == "adam"


def raw_table(rows=400):
    torch.manual_seed(0)
    z = torch.randn(rows, 3)
    x = z * torch.tensor([12, 20_000, 4]) + torch.tensor([45, 55_000, 26])
    model = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 2))
    return model, (x, (z[:, 0] + z[:, 2] + 0.3 * torch.randn(rows) > 0).long())


@pytest.mark.slow
def test_adam_is_not_handicapped_by_raw_units(tmp_path):
    model, data = raw_table()
    accuracy = lambda output, target: (output.argmax(1) == target).float().mean()  # noqa: E731
    report = compare(
        model, data, nn.CrossEntropyLoss(), ["auto", "adam", "bp"], 2, 0.2, test=0.25,
        metric=accuracy, max_evals=300,
    )  # fmt: skip
    runs = {name: [r for r in report.rows if r["method"] == name] for name in report.curves}
    assert min(row["test_metric"] for row in runs["adam"]) > 0.85
    assert max(row["test_metric"] for row in runs["bp"]) < 0.7
    assert runs["adam"][0]["inputs"] != "as given" and "bp had inputs as given" in str(report)

    ours, theirs = (np.array([row["test_loss"] for row in runs[name]]) for name in ("auto", "bp"))
    t = abs((ours - theirs).mean() / ((ours - theirs).std(ddof=1) / 2**0.5))
    line = next(line for line in str(report).splitlines() if line.startswith("bp "))
    assert line.split()[-1] == f"{1 - 2 * np.arctan(t) / np.pi:.2g}"  # With one degree of freedom.

    report.save(tmp_path, plot_format="svg")
    stored = json.loads((tmp_path / "results.json").read_text())["results"][2]
    assert min(stored["curves"]["validation"]["loss"]) >= stored["validation_loss"] - 1e-6
    assert b"<svg" in (tmp_path / "curves.svg").read_bytes()


def test_seeds_vary_the_start_unless_the_model_is_trained():
    model, data = raw_table()
    loss_fn, test = nn.CrossEntropyLoss(), raw_table(50)[1]
    report = compare(model, data, loss_fn, "adam", 2, test=test, max_evals=100)
    assert report.rows[0]["loss"] != report.rows[1]["loss"]
    model.load_state_dict(report.weights["adam"][1])
    assert loss_fn(model(test[0]), test[1]).item() == pytest.approx(report.rows[1]["test_loss"])
    report = compare(model, data, loss_fn, "adam", 2, max_evals=100)
    assert report.rows[0]["loss"] == report.rows[1]["loss"] and "already trained" in str(report)


def test_a_name_is_the_same_method_as_in_fit():
    torch.manual_seed(0)
    x, model = torch.randn(50, 2), nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 2))
    report = compare(model, (x, x.sin()), nn.MSELoss(), ["pso-rank"], 1, max_evals=500)
    found = fit(model, (x, x.sin()), nn.MSELoss(), algorithm="pso-rank", max_evals=500, seed=0)
    assert (report.rows[0]["ran"], report.rows[0]["loss"]) == (found.method, found.best_loss)


def test_a_validation_curve_begins_at_its_first_check():
    x = 100 * torch.rand(200, 2)
    data = x, 5000 * x[:, :1] + 3e5  # The untrained model's loss is 3e11.
    report = compare(mlp(2, 8, 1), data, nn.MSELoss(), ["pso-rank"], 1, 0.2, max_evals=700)
    curve = report.curves["pso-rank"][0]["validation"]
    assert curve["evals"][0] >= 300 and max(curve["loss"]) < 1e10
