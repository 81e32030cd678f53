"""Gauss-Newton steps in the guide."""

import numpy as np
import pytest
import torch
from torch import nn

import psotrain
from psotrain.nn.fit import planned
from psotrain.nn.planning.settings import GuideSettings
from tests.helpers import at, mlp


class Arm(nn.Module):
    """A skip connection, a product of its own, a loose gain, and a simulator at the end."""

    def __init__(self):
        super().__init__()
        self.first, self.w = nn.Linear(2, 12), nn.Parameter(torch.randn(12, 2) / 4)
        self.gain = nn.Parameter(torch.ones(2))

    def forward(self, x):
        return (x * self.gain + self.first(x).tanh() @ self.w).cumsum(dim=1).sin()


def rows(count=400, noise=0.0, inputs=2):
    x = 2 * torch.rand(count, inputs) - 1
    y = torch.stack([(2 * x[:, 0]).sin() * x[:, 1], x[:, 0] * x[:, 0]], dim=1) / 2
    return x, y + noise * torch.randn_like(y)


def error(model, inputs=2):
    x, y = rows(1000, inputs=inputs)
    return float((model(x) - y).detach().square().mean().sqrt())


@pytest.mark.parametrize("guide", [True, "backprop"])
def test_the_kernel_is_that_of_the_rows_own_gradients(guide):
    model, (x, y) = Arm().double(), (part.double() for part in rows())
    with planned(model, (x, y), nn.MSELoss(), guide=guide, seed=0) as (_, task, stages):
        (newton := stages.first.guide).calibrate()
        newton._measure(1, 64)
        batch = task.rows(0)[:20]
        *factors, roots, kernel = newton._equations(batch, 0)
    losses = (model(batch.inputs[0]) - batch.target).square().mean(dim=1)
    assert roots.allclose((2 * losses).sqrt(), rtol=1e-3)
    slopes = torch.stack([torch.autograd.grad(x, model.w, retain_graph=True)[0] for x in losses])
    found = factors[3][:, :-1, None] * factors[2][:, None] * roots[:, None, None]
    assert (found - slopes).norm() < 0.01 * slopes.norm()
    pairs = zip(factors[::2], factors[1::2], strict=True)
    whole = torch.cat([(d[:, :, None] * x[:, None]).flatten(1) for d, x in pairs], dim=1)
    assert kernel.allclose(whole @ whole.T)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "loss"),
    [
        (Arm, nn.MSELoss()),
        (Arm, nn.L1Loss()),
        (Arm, lambda output, y: 1000 * (output - y).square().mean() - 5),
        # A loss that leaves torch gets these steps only from a last linear layer.
        (lambda: mlp(2, 12, 2), lambda output, y: np.square((output - y).numpy()).sum(axis=1)),
    ],
)
def test_it_ends_far_below_the_first_order_step(make, loss):
    errors, data = [], rows()
    for guide in ("auto", GuideSettings(newton=False)):
        torch.manual_seed(0)
        result = psotrain.fit(model := make(), data, loss, guide=guide, max_evals=3000, seed=0)
        assert ("Gauss-Newton" in str(result.plan)) == (guide == "auto")
        errors.append(error(model))
    assert errors[0] < errors[1] / 2


def test_few_noisy_rows_are_not_learnt_by_heart():
    model, data = mlp(5, 32, 2), rows(120, noise=0.2, inputs=5)
    result = psotrain.fit(model, data, nn.MSELoss(), max_evals=4000, seed=0)
    assert "by heart" in str(result.plan) and error(model, 5) < 0.2


def test_wide_layers_keep_the_first_order_step():
    assert "Gauss-Newton" not in str(psotrain.explain(mlp(2, 128, 2), rows(), nn.MSELoss()))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.last = nn.GRU(1, 4, batch_first=True), nn.Linear(4, 2)

    def forward(self, x):
        return self.last(self.cell(x[..., None])[0][:, -1])


@pytest.mark.parametrize(
    ("make", "outputs", "why"),
    [
        (lambda: mlp(5, 12, 8), 8, "many outputs"),
        (lambda: mlp(5, 12, 2).insert(1, nn.BatchNorm1d(12)), 2, "statistics"),
        (Recurrent, 2, "recurrent"),
    ],
)
def test_the_ensemble_takes_over_where_one_equation_for_a_row_says_too_little(make, outputs, why):
    x, y = rows(200, inputs=5)
    data = x, y.repeat(1, outputs // 2)
    plan = psotrain.explain(make(), data, nn.MSELoss())
    assert plan.method == "ensemble" and why in str(plan)
    assert psotrain.explain(make(), data, nn.MSELoss(), max_evals=300).method == "pso-rank+guide"


def test_and_hands_back_once_it_learns_noise_by_heart_even_in_a_resumed_run(tmp_path):
    def run(**options):
        torch.manual_seed(0)
        model = mlp(5, 24, 6)
        return model, psotrain.fit(model, data, nn.MSELoss(), max_evals=2400, seed=0, **options)

    (x, y), (fresh, truth) = rows(60, inputs=5), rows(500, inputs=5)
    data = x, y.repeat(1, 3) + 0.3 * torch.randn(60, 6)
    (model, result), (unguarded, _) = run(), run(algorithm="ensemble")
    errors = [(m(fresh) - truth.repeat(1, 3)).detach().square().mean() for m in (model, unguarded)]
    assert "by heart" in str(result.plan) and errors[0] < errors[1] / 2
    for generation in (6, 40):
        path = tmp_path / f"{generation}.pt"
        run(checkpoint=path, callback=at(generation))
        assert run(checkpoint=path)[1].best_x.equal(result.best_x)
