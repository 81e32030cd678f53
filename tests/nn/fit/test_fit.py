import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from psotrain import fit
from tests.helpers import below, mlp, weights_of
from tests.models import MODELS, ROWS

MSE = nn.MSELoss()


def regression(rows=80):
    x = torch.randn(rows, 3)
    return x, (x[:, :1] * x[:, 1:2]).tanh() + 0.3 * x[:, 2:]


def loss_of(model, x, y, loss_fn=MSE):
    with torch.no_grad():
        return float(loss_fn(model(x), y))


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS)
def test_every_kind_of_model_trains_without_autograd(kind, monkeypatch):
    model, inputs, path = MODELS[kind]()
    target = torch.rand(ROWS, 3) / 10 + 0.8
    frozen = {n: p.clone() for n, p in model.named_parameters() if not p.requires_grad}
    modes = [module.training for module in model.modules()]
    before = MSE(model(*inputs), target).item()

    def refuse(tensor):
        raise AssertionError("autograd recorded a graph")

    with torch.autograd.graph.saved_tensors_hooks(refuse, refuse):
        result = fit(model, (inputs, target), MSE, guide=False, max_evals=900, seed=0)
    assert result.best_loss < 0.95 * before
    assert result.evaluator == (path or result.evaluator)
    assert result.evals <= 900
    if kind != "dropout":
        assert result.best_loss == pytest.approx(MSE(model(*inputs), target).item(), rel=1e-5)
    assert all(model.get_parameter(name).equal(value) for name, value in frozen.items())
    assert [module.training for module in model.modules()] == modes
    assert all(p.grad is None for p in model.parameters())


@pytest.mark.slow
@pytest.mark.parametrize("readout", ["search", "solve"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_result_describes_the_model(readout, dtype):
    (x, y), model = regression(), mlp(3, 8, 1).to(dtype)
    result = fit(
        model, (x.double().numpy(), y.numpy()), MSE, readout=readout, max_evals=9000, seed=0
    )
    assert (result.readout, result.evals, result.best_x.dtype) == (readout, 9000, dtype)
    assert result.best_x.equal(weights_of(model))
    assert result.best_loss == pytest.approx(loss_of(model, x.to(dtype), y.to(dtype)), rel=1e-5)
    assert result.best_loss == pytest.approx(result.history[-1], rel=1e-3)
    assert result.best_loss < 0.1 * y.var()


class Clipped(nn.Sequential):
    def forward(self, x):
        return super().forward(x).clamp_(-99, 99)


class Squeezed(nn.Sequential):
    def forward(self, x):
        return super().forward(x).squeeze(1)


class Transposed(nn.Module):
    def __init__(self):
        super().__init__()
        self.out = nn.Linear(3, 1)

    def forward(self, x):
        return self.out((x * self.out.weight).tanh())


@pytest.mark.parametrize(
    ("make", "loss_fn", "expected"),
    [
        (lambda: mlp(3, 4, 1), functional.mse_loss, "solve"),
        (lambda: Squeezed(*mlp(3, 4, 1)), MSE, "solve"),
        (lambda: mlp(3, 4, 1), nn.L1Loss(), "search"),
        (lambda: mlp(3, 4, 1).append(nn.Tanh()), MSE, "search"),
        (lambda: mlp(3, 4, 1).insert(2, nn.Dropout()), MSE, "search"),
        (lambda: Clipped(*mlp(3, 4, 1)), MSE, "search"),
        (Transposed, MSE, "search"),
        (lambda: mlp(3, 4).append(nn.Linear(4, 1).requires_grad_(False)), MSE, "search"),
    ],
)
def test_auto_solves_only_where_that_is_exact(make, loss_fn, expected):
    assert fit(make(), regression(), loss_fn, guide=False, max_evals=60).readout == expected


def test_a_lone_linear_layer_is_solved_outright():
    (x, y), model = regression(), nn.Linear(3, 1)
    assert fit(model, (x, y), MSE).evals == 1
    expected = np.linalg.lstsq(np.c_[x, np.ones(len(x))], y.numpy())[0]
    np.testing.assert_allclose(weights_of(model), expected[:, 0], atol=1e-5)


def test_solve_with_another_loss_ranks_by_that_loss():
    (x, y), model = regression(), mlp(3, 8, 1)
    result = fit(model, (x, y), nn.L1Loss(), readout="solve", max_evals=900, seed=0)
    assert result.history[-1] == pytest.approx(loss_of(model, x, y, nn.L1Loss()), rel=1e-4)


def test_a_loss_that_reads_the_weights_sees_each_particles():
    (x, y), model = regression(), mlp(3, 4, 1)

    def penalised(output, target):
        return MSE(output, target) + weights_of(model).square().sum()

    size = weights_of(model).norm()
    result = fit(model, (x, y), penalised, max_evals=1500, seed=0)
    assert result.evaluator == "loop"
    assert weights_of(model).norm() < size / 3


@pytest.mark.parametrize("readout", ["search", "auto"])
@pytest.mark.parametrize("activation", [nn.Tanh, nn.ReLU])
@pytest.mark.parametrize(("x_size", "y_size"), [(3000, 1), (1, 3000), (3000, 3000), (1e-3, 1e-3)])
def test_raw_data_of_any_size_trains(readout, activation, x_size, y_size):
    unit = torch.rand(100, 3)
    x, y = x_size * (unit + 1), y_size * (2 + unit[:, 0] - unit[:, 1] ** 2)
    model = mlp(3, 8, 1, activation=activation)
    fit(
        model,
        (x, y),
        MSE,
        guide=False,
        readout=readout,
        max_evals=6000,
        seed=0,
        callback=below(0.04 * y.var()),
    )
    assert loss_of(model, x, y[:, None]) < 0.05 * y.var()


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss_fn",
    [
        MSE,
        nn.HuberLoss(),
        lambda o, t: (o - t).square().mean(),
        lambda o, t: (o.squeeze(1) - t).square().mean(),
        lambda o, t: np.mean((o.numpy() - t.numpy()) ** 2),
    ],
)
def test_flat_targets_are_never_broadcast(loss_fn):
    x, model = torch.randn(50, 2), mlp(2, 4, 1)
    fit(model, (x, x[:, 0]), loss_fn, max_evals=3000, seed=0)
    assert loss_of(model, x, x[:, :1]) < 0.05


def with_nan(tensor):
    return tensor.index_fill(0, torch.tensor(7), math.nan)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m, x, y: {"data": (x[:0], y[:0])}, "empty"),
        (lambda m, x, y: {"data": (x, y[:-1])}, "80 rows of inputs, but 79 targets"),
        (lambda m, x, y: {"data": (with_nan(x), y)}, "inputs .* NaN .* row 7"),
        (lambda m, x, y: {"data": (x, with_nan(y))}, "targets .* NaN .* row 7"),
        (lambda m, x, y: {"data": (x, x)}, r"output has shape \[80, 1\].*\[80, 3\]"),
        (lambda m, x, y: {"data": x}, "must be"),
        (lambda m, x, y: {"data": (x[:, :2], y)}, "cannot take rows of torch.float32"),
        (lambda m, x, y: {"data": (x, (y, y))}, "one tensor of targets"),
        (lambda m, x, y: {"data": list(zip(x, y, strict=True))}, "list of pairs"),
        (lambda m, x, y: {"model": m.requires_grad_(False)}, "no trainable weights"),
        (lambda m, x, y: {"model": nn.LazyLinear(1)}, "lazy"),
        (lambda m, x, y: {"loss_fn": lambda o, t: (o - t).T}, "scalar"),
        (lambda m, x, y: {"loss_fn": nn.MSELoss}, r"nn.MSELoss\(\)"),
        (lambda m, x, y: {"readout": "slove"}, "did you mean 'solve'"),
        (lambda m, x, y: {"model": m.append(nn.Tanh()), "readout": "solve"}, "end in a plain"),
        (lambda m, x, y: {"device": "cuda:99"}, "not available"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, message):
    (x, y), model = regression(), mlp(3, 4, 1)
    before = weights_of(model)
    with pytest.raises((ValueError, TypeError), match=message):
        fit(**{"model": model, "data": (x, y), "loss_fn": MSE} | change(model, x, y))
    assert weights_of(model).equal(before)


class Logits(dict):
    @property
    def logits(self):
        return self["logits"]


class Wrapping(nn.Sequential):
    def forward(self, x):
        return Logits(logits=super().forward(x))


@pytest.mark.slow
def test_an_output_in_a_dict_gets_matched_and_scaled_targets():
    x, model = torch.randn(50, 2), Wrapping(*mlp(2, 4, 1))
    y = 5000 + 1000 * x[:, 0]
    fit(model, (x, y), lambda o, t: (o.logits - t).square().mean(), max_evals=3000, seed=0)
    assert (model(x).logits[:, 0] - y).square().mean() < 0.05 * y.var()


@pytest.mark.parametrize(
    ("loss_fn", "make"),
    [
        (nn.PoissonNLLLoss(), lambda x: (5 + x / 3).exp().round()),
        (nn.BCEWithLogitsLoss(), lambda x: x > 0),
        (lambda o, t: (torch.arange(50)[:, None] * (o - t).square()).mean(), lambda x: x),
    ],
)
def test_awkward_losses_get_flat_targets_matched_too(loss_fn, make):
    x, model = torch.randn(50, 2), mlp(2, 4, 1)
    result = fit(model, (x, make(x[:, 0])), loss_fn, max_evals=60, seed=0)
    assert result.best_loss == pytest.approx(loss_of(model, x, make(x[:, :1]).float(), loss_fn))


@pytest.mark.parametrize("readout", ["search", "solve"])
def test_sequences_of_raw_targets(readout):
    x, model = torch.randn(30, 5, 4), mlp(4, 6, 1)
    y = 5000 + 1000 * x[..., 0]
    result = fit(model, (x, y), MSE, readout=readout, max_evals=4000, seed=0)
    assert result.history[-1] == pytest.approx(result.best_loss, rel=0.05)
    assert loss_of(model, x, y[..., None]) < 0.05 * y.var()


def test_an_autocast_around_the_call_changes_nothing():
    data, model, twin = regression(), mlp(3, 4, 1), mlp(3, 4, 1)
    twin.load_state_dict(model.state_dict())
    with torch.autocast("cpu"):
        fit(model, data, MSE, max_evals=300, seed=0)
    assert weights_of(model).equal(fit(twin, data, MSE, max_evals=300, seed=0).best_x)


class TwoHeads(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding(5, 3, padding_idx=0)
        self.used, self.other = nn.Linear(3, 1), nn.Linear(3, 1)

    def forward(self, ids):
        return self.used(self.embed(ids))


def test_an_unused_head_and_a_padding_row_stay():
    model, ids = TwoHeads(), torch.arange(20) % 5
    other = weights_of(model.other)
    assert fit(model, (ids, ids.float()), MSE, max_evals=900, seed=0).best_loss < 0.01
    assert weights_of(model.other).equal(other) and not model.embed.weight[0].any()


def test_lists_of_rows_are_read_as_one_input():
    (x, y), model = regression(), nn.Linear(3, 1)
    result = fit(model, (list(x.numpy()), list(y.numpy())), MSE)
    assert result.best_loss == pytest.approx(loss_of(model, x, y))


def test_a_model_that_overwrites_its_input_is_refused():
    x, y = regression()
    before = x.clone()
    with pytest.raises(ValueError, match="in place"):
        fit(mlp(3, 1).insert(0, nn.LeakyReLU(inplace=True)), (x, y), MSE)
    assert x.equal(before)


def test_reframing_keeps_the_best_loss_and_resumes(tmp_path):
    (x, y), model, twin = regression(), mlp(3, 4, 1), mlp(3, 4, 1)
    twin.load_state_dict(model.state_dict())
    options = {"guide": False, "readout": "search", "max_evals": 9000, "seed": 0}
    result = fit(model, (x, y), MSE, **options)
    assert list(result.history) == sorted(result.history, reverse=True)
    assert result.history[-1] == pytest.approx(loss_of(model, x, y), rel=1e-4)
    options["checkpoint"] = tmp_path / "run.pt"
    fit(twin, (x, y), MSE, callback=lambda status: status.generation == 260, **options)
    assert fit(twin, (x, y), MSE, **options).best_x.equal(result.best_x)
