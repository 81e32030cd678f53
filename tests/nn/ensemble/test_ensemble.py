"""Black boxes: weights go in, outputs come back, and every call counts."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear
from torch import nn
from torch.nn import functional

import psotrain
from psotrain.nn.ensemble.losses import CalledLoss, CrossEntropy
from tests.helpers import mlp, weights_of

X = np.random.default_rng(0).uniform(-1, 1, (60, 2))
Y = np.sin(2 * X[:, :1]) * X[:, 1:]


def network(w, x):
    return np.tanh(x @ w[:16].reshape(2, 8) + w[16:24]) @ w[24:32, None] + w[32]


class Device(nn.Module):
    def __init__(self, run=network, size=33):
        super().__init__()
        start = np.random.default_rng(1).normal(0, 0.4, size)
        self.w, self.run, self.calls = nn.Parameter(torch.tensor(start).float()), run, 0

    def forward(self, x):
        self.calls += 1
        return self.run(self.w.detach().numpy().astype(float), x.numpy().astype(float))

    def error(self, run=network):
        return np.sqrt(np.mean((run(self.w.detach().numpy(), X) - Y) ** 2))


def trained(model, loss=functional.mse_loss, max_calls=800, **options):
    return psotrain.fit(model, (X, Y), loss, max_calls=max_calls, seed=0, **options)


def test_auto_picks_it_and_says_why_and_the_trials_are_few():
    result = trained(model := Device(), max_calls=1200)
    assert result.method == "ensemble" and "no layer" in str(result.plan)
    assert "swarm" not in str(result.plan) and model.error() < 2e-3
    assert (result.calls, result.stop_reason) == (model.calls, "max_calls")
    assert 1170 <= result.calls <= 1200 and result.calls - result.evals <= 36


@pytest.mark.parametrize("bounds", [None, (-0.5, 0.5)])
def test_a_linear_box_ends_where_scipy_does(bounds):
    basis = np.random.default_rng(2).normal(size=(60, 30)) / 8

    def linear(w, x):
        assert bounds is None or np.abs(w).max() <= 0.5
        return (basis @ w)[: len(x), None]

    model = Device(linear, 30)
    result = trained(model, bounds=bounds)
    expected = lsq_linear(basis, Y[:, 0], bounds or (-np.inf, np.inf))
    assert result.best_loss == pytest.approx(2 * expected.cost / 60, rel=2e-3)


@pytest.mark.parametrize(
    "loss",
    [
        nn.L1Loss(),
        nn.HuberLoss(delta=0.1),
        lambda output, y: np.sqrt(np.mean((output.numpy() - y.numpy()) ** 2)),
        lambda output, y: 1e7 + (output - y).double().square().sum(dim=1),
    ],
)
def test_any_loss(loss):
    trained(model := Device(), loss)
    assert model.error() < 0.01


def test_outputs_of_any_nesting():
    def run(w, x):
        y = torch.tensor(network(w, x))
        return {"field": [torch.complex(y, -y)], "flags": y > 0}

    trained(model := Device(run), lambda output, y: (output["field"][0].real - y).square().mean())
    assert model.error() < 0.01


def noisy(w, x, random=np.random.default_rng(3)):  # noqa: B008
    return network(w, x) + 0.02 * random.normal(size=(len(x), 1))


def rounded(w, x):
    return network(np.round(w * 128) / 128, x)


def stuck(w, x):
    return network(np.where(np.arange(33) % 7, w, 0.3), x)


def failing(mark):
    """For about one set of weights in ten, but not the first."""
    return lambda w, x: network(w, x) + (mark if int(1e6 * w[0]) % 10 == 0 else 0)


@pytest.mark.parametrize(
    ("run", "true"),
    [
        (noisy, network),
        (rounded,) * 2,
        (stuck,) * 2,
        *((failing(x), network) for x in (np.nan, 1e9)),
    ],
)
def test_it_needs_no_tuning_on_a_faulty_device(run, true):
    trained(model := Device(run))
    assert model.error(true) < 0.025


@pytest.mark.parametrize(
    ("inputs", "targets", "units"),
    [(1000, 1, 1), (1, 1000, 1), (1, 1e-4, 1), (1, 1, 1e-6), (1, 1, np.logspace(-3, 3, 33))],
)
def test_raw_units(inputs, targets, units):
    model = Device(lambda w, x: network(w / units, x))
    model.w.data *= torch.tensor(units)
    result = psotrain.fit(model, (inputs * X, targets * Y), nn.MSELoss(), max_calls=1200, seed=0)
    assert result.best_loss**0.5 < 0.03 * targets * Y.std()


def test_it_gets_out_of_a_local_minimum():
    """The frequency starts one dip away from the right one."""
    model = Device(lambda w, x: np.sin(w[0] * 24 * x[:, :1]), 1)
    nn.init.constant_(model.w, 0.65)
    y = np.sin(24 * X[:, :1])
    assert psotrain.fit(model, (X, y), nn.MSELoss(), max_calls=1500, seed=0).best_loss < 1e-6


def test_many_rows_go_in_fresh_batches(monkeypatch):
    monkeypatch.setattr("psotrain.nn.planning.ensemble_rules._MAX_SLOPES", 100)
    x = torch.rand(3000, 2)
    options = {"algorithm": "ensemble", "max_evals": 600, "seed": 0}
    result = psotrain.fit(mlp(2, 8, 2), (x, x.square()), nn.MSELoss(), **options)
    assert "fresh batches" in str(result.plan) and result.best_loss < 1e-3


def test_workers_give_the_same_run_and_threads_are_refused():
    expected, found = (trained(Device(), max_calls=200, workers=each) for each in (None, 2))
    assert found.best_x.equal(expected.best_x) and found.calls == expected.calls
    with ThreadPoolExecutor(2) as pool, pytest.raises(ValueError, match="threads"):
        trained(Device(), workers=pool.map)


class Counted(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.norm = mlp(2, 4, 1), nn.BatchNorm1d(2)
        self.count = [].append

    def forward(self, x):
        self.count(None)
        return self.body(self.norm(x)).numpy(force=True)


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "pso"},
        {"algorithm": "cma-es", "batch_size": 16},
        {"algorithm": "ensemble", "validation": 0.3},
        {"guide": True},
    ],
)
@pytest.mark.filterwarnings("ignore:This run has learnt nothing")
def test_max_calls_is_a_hard_limit_for_every_method(options):
    result = trained(model := Counted(), max_calls=400, **options)
    assert 300 < len(model.count.__self__) <= result.calls <= 400


def test_calls_go_on_counting_in_a_resumed_run(tmp_path):
    first = trained(Device(), max_calls=200, checkpoint=tmp_path / "run.pt")
    second = trained(model := Device(), max_calls=500, checkpoint=tmp_path / "run.pt")
    assert model.calls < 330 < second.calls <= 500 and second.best_loss < first.best_loss


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_calls": 5}, "max_calls=5 is too few"),
        ({"max_calls": 0}, "max_calls"),
        ({"algorithm": "ensemble+guide"}, "cannot go with"),
        ({"algorithm": "ensemble", "readout": "solve"}, "not with readout"),
        ({"algorithm": "ensemble", "particles": 1}, "particles"),
    ],
)
def test_bad_input_is_refused_and_leaves_the_model_whole(options, words):
    with pytest.raises(ValueError, match=words):
        trained(model := Device(), **options)
    assert weights_of(model).equal(weights_of(Device()))


def test_evolve_matches_a_trajectory_by_its_residuals():
    def path(rate, start):
        return np.cumprod(np.full(20, 1 - rate[0])) * start + rate[1]

    def misses(model):
        return path(model.w.detach().numpy(), 3) - path([0.1, 0.7], 3)

    result = psotrain.evolve(
        model := Device(size=2), misses, residuals=True, max_rollouts=400, seed=0
    )
    assert result.method == "ensemble" and model.w.tolist() == pytest.approx([0.1, 0.7], abs=1e-4)
    assert result.best_loss == pytest.approx(np.mean(misses(model) ** 2), abs=1e-10)
    with pytest.raises(ValueError, match="residuals=True"):
        psotrain.evolve(model, lambda m: misses(m).sum(), algorithm="ensemble")


def test_a_losss_quadratic_is_autograds():
    logits, labels = torch.randn(12).double(), torch.tensor([2, 0, -100, 1])
    changes, point = torch.randn(5, 12).double(), torch.zeros(1)

    def total(x):
        return functional.cross_entropy(x.view(4, 3), labels, reduction="sum")

    slopes = changes @ torch.func.grad(total)(logits)
    curvature = changes @ torch.func.hessian(total)(logits) @ changes.T
    (known := CrossEntropy(labels)).move_to(logits, point)
    assert known.slopes(changes, point).allclose(slopes)
    assert (known.weighted(changes) @ known.weighted(changes).T).allclose(curvature)
    (called := CalledLoss(lambda x, _: torch.vmap(total)(x), 0)).move_to(logits, point)
    found = called.slopes(changes, point.expand(5, 1)) * called.curvature
    assert found.allclose(slopes, atol=0.02)


def test_the_estimators_and_compare_take_it():
    regressor = psotrain.SwarmRegressor((8,), max_evals=500, random_state=0, algorithm="ensemble")
    assert regressor.fit(X, Y[:, 0]).score(X, Y[:, 0]) > 0.95 and regressor.method_ == "ensemble"
    methods = ["ensemble", "lbfgs"]
    rows = psotrain.compare(mlp(2, 8, 1), (X, Y), nn.MSELoss(), methods, 1, max_evals=600).rows
    assert [row["ran"] for row in rows] == methods
    assert all(row["loss"] < 1e-3 and row["evals"] <= 600 for row in rows)


def test_it_goes_on_after_any_number_of_stalls():
    x = torch.randn(30, 1)
    data = x, 2 * x + torch.randn(30, 1)
    result = psotrain.fit(nn.Linear(1, 1), data, nn.MSELoss(), algorithm="ensemble", max_evals=6000)
    best = torch.linalg.lstsq(ones := torch.cat([x, 0 * x + 1], dim=1), data[1]).solution
    least = float((ones @ best - data[1]).square().mean())
    assert result.best_loss == pytest.approx(least, rel=1e-4)
    assert result.generations > 64 * 9  # So many stalls once overflowed an integer.
