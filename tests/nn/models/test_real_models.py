"""Models and losses as people have them: with units, with state, and with derivatives."""

import copy
import io

import pytest
import snntorch
import torch
from sklearn.datasets import load_diabetes
from sklearn.metrics import r2_score
from torch import nn

from examples.curve import Cooling
from psotrain import SwarmOptimizer, SwarmRegressor, fit
from psotrain.nn.methods.stages import Stages
from tests.helpers import at, mlp, weights_of

MSE, CE = nn.MSELoss(), nn.CrossEntropyLoss()


@pytest.mark.slow
@pytest.mark.parametrize("by", ["fit", "optimizer"])
@pytest.mark.parametrize(
    ("degree", "second", "room"), [(1, 1, 7), (1e6, 1e-4, 7), (1e-6, 1e5, 7), (1e4, 1, 0)]
)
def test_parameters_in_any_units(by, degree, second, room):
    true = [100.0 * degree, 0.05 / second, 20.0 * degree]
    t, model = (
        torch.linspace(0, 100 * second, 50),
        Cooling(60.0 * degree, 0.02 / second, 1.0 * room * degree),
    )
    y = Cooling(*true)(t).detach()
    if by == "fit":
        fit(model, (t, y), MSE, max_evals=6000, seed=0)
    else:
        optimizer = SwarmOptimizer(model.parameters(), seed=0)
        for _ in range(120):
            optimizer.step(lambda: MSE(model(t), y))
    assert weights_of(model).tolist() == pytest.approx(true, rel=0.01)


def test_a_parameter_with_units_beside_a_network():
    class Scaled(nn.Module):
        def __init__(self):
            super().__init__()
            self.net, self.level = mlp(1, 4, 1), nn.Parameter(torch.tensor(3e3))

        def forward(self, x):
            return self.net(x[:, :1]) + self.level * x[:, 1:] / 1e3

    x, model = torch.randn(100, 2), Scaled()
    fit(model, (x, x[:, :1].sin() + 5 * x[:, 1:]), MSE, max_evals=5000, seed=0)
    assert model.level.item() == pytest.approx(5e3, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_solved_readout_survives_fine_tuning_and_a_cast(seed):
    torch.manual_seed(seed)
    x, model = torch.randn(200, 3), mlp(3, 8, 1)
    y = x[:, :1].sin() + 0.5 * x[:, 1:2] * x[:, 2:]
    result = fit(model, (x, y), MSE, guide=False, max_evals=6000, seed=0)
    assert result.method == "pso-rank+cma+readout" and weights_of(model).abs().max() < 50
    assert MSE(copy.deepcopy(model).bfloat16()(x.bfloat16()).float(), y) < 0.01
    MSE(model(x), y).backward()
    torch.optim.Adam(model.parameters(), 0.001).step()
    assert MSE(model(x), y) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("activation", [nn.ReLU, nn.Tanh, None])
def test_few_noisy_rows_generalise(activation):
    x, y = load_diabetes(return_X_y=True)
    if activation is None:
        said = SwarmRegressor(random_state=0).fit(x[:330], y[:330]).predict(x[330:])
    else:
        model = mlp(10, 32, 1, activation=activation)
        fit(model, (x[:330], y[:330]), MSE, validation=0.2, patience=40, seed=0)
        said = model(torch.tensor(x[330:]).float()).numpy(force=True)
    assert r2_score(y[330:], said) > 0.35


def classes():
    x = torch.randn(60, 3)
    return x, x.argmax(dim=1)


@pytest.mark.parametrize("guide", [False, True])
def test_a_callback_sees_the_best_weights_and_changes_nothing(guide):
    (x, y), model, seen = classes(), mlp(3, 6, 3).insert(1, nn.BatchNorm1d(6)), []
    twin, options = copy.deepcopy(model), {"guide": guide, "max_evals": 900, "seed": 0}

    def look(status):
        if status.generation % 2:
            torch.save(model.state_dict(), file := io.BytesIO())
            (viewed := copy.deepcopy(twin)).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
        else:
            viewed = copy.deepcopy(model) if status.generation % 4 else model
        seen.append((CE(viewed(x), y).item(), status.best_loss))
        model.eval()

    assert (
        fit(model, (x, y), CE, callback=look, **options).history
        == fit(twin, (x, y), CE, **options).history
    )
    torch.testing.assert_close(model.state_dict(), twin.state_dict(), rtol=0, atol=0)
    assert all(ours == pytest.approx(best, rel=1e-4) for ours, best in seen) and model.training


def test_a_callback_that_does_not_look_costs_no_weights(monkeypatch):
    calls, candidates = [], Stages.candidates
    monkeypatch.setattr(Stages, "_broken_short_cut", lambda _: "")
    monkeypatch.setattr(Stages, "candidates", lambda s: calls.append(1) or candidates(s))
    fit(
        mlp(3, 3),
        classes(),
        CE,
        algorithm="pso",
        max_evals=600,
        callback=lambda status: status.best_loss < 0,
    )
    assert len(calls) == 1


class Growing(nn.Sequential):
    def __init__(self):
        super().__init__(*mlp(3, 6, 3))
        self.register_buffer("last", torch.zeros(0))

    def forward(self, x):
        self.last = super().forward(x)
        return self.last


class Carrying(nn.Sequential):
    """Keeps its state in a plain attribute, and a log in a list."""

    def __init__(self):
        super().__init__(*mlp(3, 6, 3))
        self.carried, self.log = None, []

    def forward(self, x):
        self.carried = super().forward(x) + (0 if self.carried is None else self.carried)
        self.log.append(self.carried)
        return self.carried


def leaky():
    return nn.Sequential(nn.Linear(3, 12), snntorch.Leaky(0.9, init_hidden=True), nn.Linear(12, 3))


def quantisation_aware():
    from torch.ao import quantization

    model = mlp(3, 6, 3, activation=nn.ReLU)
    model.qconfig = quantization.get_default_qat_qconfig("fbgemm")
    return quantization.prepare_qat(model)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::torch.ao", "ignore::DeprecationWarning")
@pytest.mark.parametrize("guide", [False, "auto"])
@pytest.mark.parametrize("make", [Growing, Carrying, leaky, quantisation_aware])
def test_a_model_that_keeps_state(make, guide, tmp_path):
    (x, y), model = classes(), make()
    options = {"guide": guide, "max_evals": 2000, "seed": 0, "checkpoint": tmp_path / "run.pt"}
    first = fit(model, (x, y), CE, callback=at(4), **options)
    result = fit(model, (x, y), CE, callback=at(10), **options)
    assert result.best_loss < first.best_loss and getattr(model, "log", []) == []
    assert result.best_loss == pytest.approx(CE(copy.deepcopy(model)(x), y).item(), rel=0.02)


def test_a_loss_that_keeps_state_still_works_afterwards():
    from torchmetrics import MeanSquaredError

    x, model, metric, log = torch.randn(40, 3), mlp(3, 4, 1), MeanSquaredError(), []
    for loss_fn in (metric, lambda o, t: metric(o, t) + 0, lambda o, t: log.append(o) or MSE(o, t)):
        result = fit(model, (x, x[:, :1]), loss_fn, max_evals=300, seed=0)
        assert result.best_loss == pytest.approx(MSE(model(x), x[:, :1]).item())
    assert metric.compute() > 0 and all(output.sum().isfinite().item() for output in log)
    metric.reset()
    assert metric(torch.zeros(2), torch.full((2,), 3.0)) == 9


class Slope(nn.Sequential):
    def forward(self, x):
        y = super().forward(x.requires_grad_())
        return torch.autograd.grad(y.sum(), x, create_graph=True)[0]


@pytest.mark.parametrize("by", ["fit", "optimizer"])
def test_a_model_that_differentiates_by_its_input(by):
    x, model = torch.linspace(-2, 2, 30)[:, None], Slope(*mlp(1, 4, 1))
    if by == "fit":
        fit(model, (x, x.cos()), MSE, max_evals=1500, seed=0)
        assert not x.requires_grad
    else:
        optimizer, y = SwarmOptimizer(model.parameters(), seed=0), x.cos()
        for _ in range(50):
            optimizer.step(lambda: MSE(model(x), y))
    assert MSE(model(x), x.cos()) < 0.08 and all(p.grad is None for p in model.parameters())
