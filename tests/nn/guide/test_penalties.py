"""`fit` on a loss with a penalty on the weights."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from psotrain import explain, fit
from tests.helpers import mlp, weights_of
from tests.nn.guide.test_any_loss import brief, cosines, misses, reaching
from tests.nn.guide.test_guide import classes

PENALTIES = {
    "L2": lambda w: 0.1 * w.square().sum(),
    "L1": lambda w: 0.03 * w.abs().sum(),
    "both": lambda w: 0.1 * w.square().sum() + 0.03 * w.abs().sum(),
    "a norm": lambda w: 0.3 * w.norm(),
    "group lasso": lambda w: 0.1 * w.norm(dim=0).sum(),
    "toward one": lambda w: 0.05 * (w - 1).square().sum(),
    "toward signs": lambda w: 0.1 * (w.square() - 1).square().sum(),
    "orthogonal": lambda w: 0.1 * (w @ w.T - torch.eye(len(w))).square().sum() if w.ndim > 1 else 0,
}


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("in_numpy", [False, True])
def test_so_it_is_with_a_penalty(name, in_numpy):
    model, data = mlp(3, 6, 2).double(), [x.double() for x in reaching(24)]

    def loss(output, goal, xp=np if in_numpy else torch):
        return misses(output, goal, xp).mean() + sum(map(PENALTIES[name], model.parameters()))

    assert min(cosines(model, data, loss, lambda o, g: loss(o, g, torch))) > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("form", ["ridge", "no usual form"])
def test_a_penalised_regression_ends_at_the_closed_form(form):
    x, model = torch.randn(100, 60), nn.Linear(60, 1, bias=False)
    y, mix = x[:, :1] + x[:, 1:2], torch.eye(60) if form == "ridge" else torch.randn(60, 60) / 8

    def loss(output, target):
        return functional.mse_loss(output, target) + (model.weight @ mix).square().sum()

    best = torch.linalg.solve(x.T @ x / 100 + mix @ mix.T, x.T @ y / 100)
    least = functional.mse_loss(x @ best, y) + (best.T @ mix).square().sum()
    result = fit(model, (x, y), loss, max_evals=4000, seed=0)
    assert result.method == "pso-rank+guide" and result.best_loss < 1.03 * least
    assert ("no usual form" in str(result.plan)) == (form != "ridge")


def test_a_loss_that_raises_while_its_penalty_is_measured_leaves_the_model_whole():
    model, calls = mlp(3, 16, 2), []

    def failing(output, goal):
        calls.append(len(goal))
        if calls.count(2) > 40:
            raise OSError("the licence has run out")
        return misses(output, goal) + float(model[0].weight.norm())

    before = weights_of(model)
    with pytest.raises(OSError, match="licence"):
        fit(model, reaching(), failing, seed=0)
    assert weights_of(model).equal(before)


def test_no_surrogate_sets_a_smooth_penalty_on_a_smooth_loss_aside():
    model = mlp(5, 16, 3)

    def penalised(output, label):
        rows = functional.cross_entropy(output, label, reduction="none").numpy()
        return rows + float(model[0].weight.norm())

    assert "100% of the budget: the guide follows your loss and its" in str(
        explain(model, classes(), penalised)
    )


@brief
def test_a_summed_simulator_that_fails_on_a_row_keeps_its_noise_its_penalty_and_its_size():
    (x, y), model = reaching(31), mlp(3, 8, 2)

    def summed(output, goal, noise=0.0):
        each = misses(output, goal) + noise * np.random.normal(size=len(goal))
        return np.where((goal == y.max()).numpy(), np.nan, each).sum()

    assert "one row at a time" in str(explain(model, (x, y), lambda o, g: summed(o, g, 0.01)))
    penalised = explain(
        mlp(3, 2).append(model := mlp(2, 20, 2)),
        (x, y),
        lambda o, g: summed(o, g) + model[0].weight.norm(),
    )
    assert "and its penalty" in str(penalised)
    found = fit(model := mlp(3, 8, 2), (x, y), summed, guide=True, max_evals=600, seed=0).best_loss
    others = misses(model(x).detach(), y)[y != y.max()].sum()
    assert others < found < 10 * others + 5
