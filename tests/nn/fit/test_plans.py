"""What a user is told, and the starts and budgets that must not stall a run."""

import logging
import pickle

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from examples import digits
from psotrain import SwarmClassifier, explain, fit
from psotrain.cli.main import main
from tests.helpers import at, mlp, weights_of
from tests.models import Sign
from tests.nn.guide.test_guide import CE, MSE, Mixing, classes, error_rate


@pytest.mark.parametrize("options", [{}, {"guide": False}, {"algorithm": "cso", "batch_size": 9}])
def test_explain_gives_the_plan_of_fit_and_changes_nothing(options, caplog):
    model, data = mlp(5, 8, 3).insert(1, nn.BatchNorm1d(8)), classes()
    nn.init.zeros_(model[0].weight)
    before, state = {k: x.clone() for k, x in model.state_dict().items()}, torch.get_rng_state()
    plan = explain(model, data, CE, max_evals=200, **options)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert model.training and torch.get_rng_state().equal(state)
    with caplog.at_level(logging.INFO, "psotrain"):
        result = fit(model, data, CE, max_evals=200, seed=0, **options)
    assert result.plan == plan == pickle.loads(pickle.dumps(plan)) and plan.method == result.method
    assert caplog.messages == [str(plan)]


def test_explain_refuses_what_fit_would():
    with pytest.raises(TypeError, match="max_eval"):
        explain(mlp(5, 3), classes(), CE, max_eval=5)
    with pytest.raises(ValueError, match="least squares"):
        explain(mlp(5, 3), classes(), CE, readout="solve")


def test_a_stage_that_ends_early_or_never_runs_shows_in_the_plan():
    options = {"data": classes(), "loss_fn": error_rate, "max_evals": 9000, "seed": 0}
    plan = fit(mlp(5, 4, 3), validation=0.2, patience=4, **options).plan
    assert "validation loss stopped falling" in plan.notes[0] and "1. 70%" not in str(plan)
    assert fit(mlp(5, 4, 3), callback=at(2), **options).plan.notes == (
        "The run stopped before stage 2.",
    )


def test_a_costly_fallback_warns_once_at_the_callers_line():
    with pytest.warns(UserWarning, match="rows that are independent.*guide=False") as caught:
        fit(Mixing(*mlp(5, 200, 3)), classes(), CE, max_evals=200, seed=0)
    assert [warning.filename for warning in caught] == [__file__]


def test_the_estimators_and_the_command_line_give_their_plans(tmp_path, capsys):
    x, y = classes(60)
    classifier = SwarmClassifier(max_evals=100, random_state=0).fit(x.numpy(), y.numpy())
    assert classifier.plan_.method == classifier.method_ == "pso-rank+guide"
    words = f"autoencode --ratios 32 --methods pso+readout --max-evals 30 --out {tmp_path}"
    assert main(words.split()) == 0
    assert "which least squares solves" in capsys.readouterr().err


@pytest.mark.parametrize("max_evals", [100, 300, 1999])
def test_a_small_budget_is_no_cliff(max_evals):
    (train, (x, y)), model = digits.load(), mlp(64, 48, 10, activation=Sign)
    fit(model, train, CE, max_evals=max_evals, seed=0)
    assert error_rate(model(x), y) < 0.08


@pytest.mark.slow
@pytest.mark.parametrize(
    ("value", "widths", "activation", "options"),
    [
        (0.0, (8,), nn.Tanh, {}),
        (0.0, (8,), nn.Tanh, {"guide": False, "max_evals": 9000}),
        (0.0, (16,) * 5, nn.Tanh, {}),
        (0.0, (16, 16), nn.ReLU, {}),
        (0.0, (16, 16), lambda: nn.Sequential(nn.LayerNorm(16), nn.Tanh()), {}),
        (0.5, (8,), nn.Tanh, {}),
        (1.0, (16, 16, 16), nn.ReLU, {}),
    ],
)
def test_zero_and_equal_weights_train(value, widths, activation, options):
    x, model = torch.randn(200, 4), mlp(4, *widths, 1, activation=activation)
    for parameter in model.parameters():
        nn.init.constant_(parameter, value)
    y, options = (x[:, :1] * x[:, 1:2]).tanh(), {"max_evals": 6000} | options
    result = fit(model, (x, y), MSE, readout="search", seed=0, **options)
    assert result.best_loss < 0.15 * y.var() and "random values of 0.weight" in str(result.plan)


def test_an_adapter_that_starts_at_zero_keeps_what_the_model_knows():
    class Adapted(nn.Module):
        def __init__(self):
            super().__init__()
            self.base, self.adapter = nn.Linear(6, 6).requires_grad_(False), mlp(6, 2, 6)
            nn.init.zeros_(self.adapter[2].weight), nn.init.zeros_(self.adapter[2].bias)

        def forward(self, x):
            return self.base(x) + self.adapter(x)

    x, model = torch.randn(200, 6), Adapted()
    y = model.base(x) + 0.2 * x[:, :1].tanh()
    before, result = MSE(model(x), y), fit(model, (x, y), MSE, max_evals=1500, seed=0)
    assert result.history[0] < 1.1 * before and result.best_loss < 0.05 * before


def test_a_constant_that_is_no_layers_is_the_users_own_start():
    class Scaled(nn.Sequential):
        def forward(self, x):
            return super().forward(x) * (self.density.sqrt().sum() + self.offsets.sum())

    model = Scaled(*mlp(5, 3))
    model.density, model.offsets = (
        nn.Parameter(torch.full((4, 4), 0.5)),
        nn.Parameter(torch.zeros(2, 2)),
    )
    assert "random values" not in str(explain(model, classes(), CE))


def test_a_loader_of_tiny_batches_trains_on_a_small_budget():
    (x, y), model = classes(2100), mlp(5, 3)
    result = fit(model, DataLoader(TensorDataset(x, y), 4), CE, max_evals=500, seed=0)
    assert result.method == "pso-rank+guide" and result.best_loss < 0.9


@pytest.mark.parametrize("step", [1, 100])
def test_a_rounded_price_is_learnt_though_no_probe_reaches_its_first_step(step):
    def lost(output, most):
        price = (output[:, 0] / step).round() * step
        return -price * (price <= most)

    x = torch.rand(300, 1)
    most = 10_000 + 20_000 * x[:, 0]
    result = fit(mlp(1, 16, 1), (x, most), lost, max_evals=1500, seed=0)
    assert result.best_loss < -0.85 * most.mean()  # The best fixed price earns 0.56 of it.


@pytest.mark.parametrize("level", [0, 1])
def test_a_run_that_has_learnt_nothing_says_so(level):
    model = mlp(5, 4, 3)
    before = weights_of(model)
    with pytest.warns(RuntimeWarning, match=f"learnt nothing: the loss is still {level}"):
        result = fit(model, classes(), lambda o, t: o.sum() * 0 + level, max_evals=200, seed=0)
    assert "learnt nothing" in result.plan.notes[-1] and weights_of(model).equal(before)


def test_so_does_one_that_has_learnt_only_the_mean():
    x, model = torch.randn(50, 2), mlp(2, 3, 1, activation=nn.ReLU)
    nn.init.constant_(model[0].bias, -1e6).requires_grad_(False)
    with pytest.warns(RuntimeWarning, match="the same output for every row"):
        fit(model, (x, x[:, :1] + 2), MSE, readout="search", max_evals=400, seed=0)


def test_a_small_budget_takes_parts_of_a_loaders_large_batches():
    """Only the last rows of each batch show the second class."""
    x, y = torch.randn(512, 6), (torch.arange(512) >= 384).long()
    x[:, 0] += 6 * y
    result = fit(mlp(6, 128, 2), DataLoader(TensorDataset(x, y), 512), CE, max_evals=150, seed=0)
    assert result.method == "pso-rank+guide" and result.best_loss < 0.05


def test_inputs_and_targets_given_apart_are_told_to_be_a_pair():
    with pytest.raises(TypeError, match=r"fit\(model, \(x, y\), loss_fn\)"):
        fit(mlp(2, 2), torch.randn(9, 2), torch.randn(9, 2))
