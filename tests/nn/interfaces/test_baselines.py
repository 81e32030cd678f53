import copy

import pytest
import torch
from torch import nn

from psotrain import compare
from psotrain.nn.baselines.backprop import Descent, Rule
from psotrain.nn.baselines.straight_through import StraightThrough
from psotrain.nn.baselines.tuning import tune
from psotrain.nn.model.network import Network
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.nn.supervised.validation import Validation
from psotrain.study.methods import BASELINES, Method
from psotrain.swarm.accounting.budget import Budget
from tests.helpers import mlp, weights_of
from tests.models import Sign


def prepare(model, x, y):
    return TrainingSetup(Network(model), (x, y), nn.MSELoss(), seed=0)


def test_bp_is_gradient_descent_with_momentum():
    model, x, y = nn.Linear(3, 1, bias=False), torch.randn(20, 3), torch.randn(20, 1)
    w, velocity = weights_of(model), 0
    descent = Descent(
        setup := prepare(model, x, y),
        Rule("bp", 0.1, 0.9),
        Budget(60, None),
        Validation(setup, None),
    )
    for step in range(1, 6):
        descent.advance()
        velocity = 0.9 * velocity + 2 * x.T @ (x @ w - y[:, 0]) / 20
        w = w - 0.1 * min(step / 3, 1) * velocity  # It warms up for a tenth of its 30 steps.
    torch.testing.assert_close(weights_of(model), w)
    assert descent.status().evals == 10


@pytest.mark.slow
@pytest.mark.parametrize("name", BASELINES)
@pytest.mark.parametrize("loss_fn", [nn.MSELoss(), nn.L1Loss()])
def test_each_baseline_trains_within_its_budget(name, loss_fn):
    x, model = torch.randn(60, 3), mlp(3, 6, 1)
    y, twin = x[:, :1].sin(), copy.deepcopy(model)
    before = loss_fn(model(x), y).item()
    result, settings, _ = Method(name).train(model, (x, y), loss_fn, 401, 0, False)
    assert result.best_loss == pytest.approx(loss_fn(model(x), y).item(), rel=1e-5)
    assert result.best_loss < 0.25 * before
    assert (390 if name == "perturbed" else 400) <= result.evals <= 401  # Its steps cost more.
    assert settings["learning_rate"] > 0
    assert all(p.grad is None for p in model.parameters())
    if isinstance(loss_fn, nn.L1Loss):
        return  # That the seed decides the result is shown once for each method.
    Method(name).train(twin, (x, y), loss_fn, 401, 0, False)
    assert weights_of(twin).equal(weights_of(model))


@pytest.mark.parametrize("size", [0.01, 1000])
def test_the_learning_rate_follows_the_curvature(size):
    model, x = nn.Linear(8, 8, bias=False), size * torch.randn(50, 8)
    before = weights_of(model)
    rule, _ = tune(prepare(model, x, 3 * x), "bp", 4000)
    curvature = 2 / 8 * torch.linalg.eigvalsh(x.T @ x / 50).max()
    assert 0.01 < rule.learning_rate * curvature < 4  # Momentum descent diverges from 2 + 2m.
    assert weights_of(model).equal(before)


@pytest.mark.parametrize(
    ("step", "slopes"),
    [
        (torch.sign, [0, 0.5, 0.5]),
        (lambda x: (x * 1).sign_(), [0, 0.5, 0.5]),
        (torch.Tensor.round, [1, 1, 1]),
        (lambda x: torch.floor(4 * x), [4, 4, 4]),
    ],
)
def test_straight_through_keeps_a_steps_value_and_gives_it_a_slope(step, slopes):
    x = torch.tensor([-2.6, -0.3, 1.2], requires_grad=True)
    with StraightThrough(window=2.0):
        y = step(x)
    assert y.equal(step(x.detach()))
    assert torch.autograd.grad(y.sum(), x)[0].tolist() == slopes


def test_ste_reaches_the_layer_that_adam_cannot():
    x, model = torch.randn(200, 5), mlp(5, 8, 2, activation=Sign)
    data, loss_fn = (x, (x[:, 0] > x[:, 1]).long()), nn.CrossEntropyLoss()
    report = compare(model, data, loss_fn, ["adam", "ste"], 1, max_evals=200)
    adam, ste = report.rows
    assert ste["loss"] < adam["loss"] / 4 and ste["window"] > 0
    assert report.notes[0] == "No gradient reaches 0.weight, 0.bias in adam: the rest is trained."
    assert "'ste'" in compare(model, data, loss_fn, ["adam"], 1, max_evals=20).notes[1]
