"""`fit` on changing batches, with validation, and in a moving subspace."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

import psotrain
from psotrain import fit
from psotrain.algorithms import PSORank
from psotrain.nn.data.opening import open_source
from psotrain.nn.data.reader import Reader
from psotrain.nn.methods.subspace import SubspaceSearch
from psotrain.nn.model.network import Network
from psotrain.nn.planning.plan import Stage
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.nn.supervised.task import DataTask
from psotrain.swarm.accounting.budget import Budget
from tests.helpers import mlp, plain_losses, weights_of
from tests.models import MODELS, ROWS

MSE, CE = nn.MSELoss(), nn.CrossEntropyLoss()


def regression(rows=200):
    x = torch.randn(rows, 3)
    return x, (x[:, :1] - x[:, 1:2]).tanh()


class Items(Dataset):
    def __init__(self, x, y, noise=0.0):
        self.x, self.y, self.noise = x, y, noise

    def __len__(self):
        return len(self.x)

    def __getitem__(self, i):
        return self.x[i] + self.noise * torch.randn(3), self.y[i]


class Stream(IterableDataset):
    def __init__(self, x, y):
        self.x, self.y = x, y

    def __iter__(self):
        return zip(self.x, self.y, strict=True)


FORMS = {
    "tensors": lambda x, y: ((x, y), 32),
    "tensor dataset": lambda x, y: (TensorDataset(x, y), 32),
    "dataset": lambda x, y: (Items(x, y), 32),
    "augmented dataset": lambda x, y: (Items(x, y, noise=1e-5), 32),
    "stream": lambda x, y: (Stream(x, y), 32),
    "loader": lambda x, y: (DataLoader(Items(x, y), 32, shuffle=True), None),
    "seeded loader": lambda x, y: (
        DataLoader(Items(x, y), 32, True, generator=torch.Generator()),
        None,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_data_trains_and_resumes_to_the_same_bits(form, tmp_path):
    (x, y), model = (
        regression(),
        mlp(3, 6, 1).insert(1, nn.BatchNorm1d(6)).insert(3, nn.Dropout(0.05)),
    )
    twin, (data, batch_size) = copy.deepcopy(model), FORMS[form](x, y)
    options = {
        "batch_size": batch_size,
        "max_evals": 2100,
        "seed": 1,
        "guide": False,
        "validation": (x[:50], y[:50]),
    }
    before = torch.get_rng_state()
    result = fit(model, data, MSE, **options)
    assert torch.get_rng_state().equal(before)
    assert (result.batch_size, result.evals, model.training) == (32, 2100, True)
    assert result.best_loss == pytest.approx(MSE(model.eval()(x), y).item(), rel=1e-2)
    assert result.best_loss < 0.2 * y.var()

    options["checkpoint"] = tmp_path / "run.pt"
    fit(twin, data, MSE, callback=lambda status: status.generation == 47, **options)
    assert fit(twin, data, MSE, **options).history == result.history
    torch.testing.assert_close(twin.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_an_epoch_has_each_row_once_and_the_next_another_order():
    rows = torch.arange(12.0)[:, None]
    source = open_source((rows, rows), 4, Reader(nn.Linear(1, 1), MSE, rows), seed=0)
    first, second = (torch.cat([source.batch(3 * e + i).target for i in range(3)]) for e in (0, 1))
    assert first.sort(dim=0).values.equal(rows) and second.sort(dim=0).values.equal(rows)
    assert not first.equal(second)


@pytest.mark.parametrize("name", psotrain.list_algorithms())
def test_a_lucky_first_batch_does_not_end_the_training(name):
    (x, y), model = regression(), mlp(3, 4, 1)
    offsets = torch.where(torch.arange(200) < 50, -100.0, 0)[:, None]
    loader = DataLoader(TensorDataset(x, torch.cat([y, offsets], dim=1)), 50)
    before = MSE(model(x), y).item()
    loss_fn = lambda o, t: (o - t[:, :1]).square().mean() + t[:, 1].mean()  # noqa: E731
    is_done = lambda s: s.generation % 10 == 0 and MSE(model(x), y) < 0.25 * before  # noqa: E731
    fit(model, loader, loss_fn, algorithm=name, max_evals=6000, seed=0, callback=is_done)
    assert MSE(model(x), y) < 0.3 * before


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS)
def test_every_kind_of_model_trains_on_minibatches(kind):
    model, inputs, _ = MODELS[kind]()
    target = torch.rand(ROWS, 3) / 10 + 0.8
    before = MSE(model(*inputs), target).item()
    assert (
        fit(
            model, (*inputs, target), MSE, guide=False, batch_size=30, max_evals=700, seed=0
        ).best_loss
        < before
    )


def test_batch_norm_ends_with_the_statistics_of_the_final_weights():
    (x, y), model = regression(), mlp(3, 6, 1).insert(1, nn.BatchNorm1d(6))
    x = x[x[:, 0].argsort()]
    fit(model, (x, y), MSE, batch_size=16, max_evals=600, seed=0)
    torch.testing.assert_close(model[1].running_mean, model[0](x).mean(dim=0))
    torch.testing.assert_close(model[1].running_var, model[0](x).var(dim=0))
    assert model[1].momentum == 0.1
    before = copy.deepcopy(model[1].running_mean)
    fit(model.eval(), (x + 1, y), MSE, max_evals=600, seed=0)
    assert model[1].running_mean.equal(before) and not model[1].training


def test_early_stopping_restores_the_best_weights():
    x, y, model, seen = torch.randn(230, 5), torch.randn(230, 1), mlp(5, 16, 1), []
    held_out, record = (x[30:], y[30:] + 0.5), lambda status: seen.append(status.validation_loss)
    options = {"validation": held_out, "patience": 50, "readout": "search", "callback": record}
    result = fit(model, (x[:30], y[:30] + 0.5), MSE, guide=False, seed=0, **options)
    assert result.stop_reason == "early_stopping" and result.evals < 10_000
    assert result.validation_loss == min(seen) < min(seen[0], seen[-1])
    assert result.validation_loss == pytest.approx(MSE(model(held_out[0]), held_out[1]).item())


def test_time_limit_alone():
    result = fit(mlp(3, 4, 1), regression(), MSE, max_seconds=0.1, batch_size=16)
    assert result.stop_reason == "max_seconds"


def test_a_readout_solved_on_minibatches_is_finally_solved_on_all_rows():
    (x, y), model = regression(), mlp(3, 4, 1)
    fit(model, (x, y), MSE, batch_size=32, readout="solve", max_evals=900, seed=0)
    assert (model(x) - y).mean().abs() < 1e-5


def wide_problem(rows=900):
    """Classes that lie in 10 of 300 dimensions."""
    code = torch.randn(rows, 10)
    return code @ torch.randn(10, 300) / 3 + 0.1 * torch.randn(rows, 300), code[:, :4].argmax(dim=1)


class Wrapped(nn.Sequential):
    pass


@pytest.mark.parametrize("kind", [nn.Sequential, Wrapped])
def test_subspace_gives_the_losses_of_the_whole_model(kind):
    (x, y), model = wide_problem(60), kind(*mlp(300, 20, 20, 4))
    with torch.no_grad():
        setup = TrainingSetup(Network(model), (x, y), CE, seed=0)
        stage = Stage(subspace=("0.weight", "2.weight", "4.weight"), directions=6)
        search = SubspaceSearch(task := DataTask(setup, Budget(999, None)), PSORank(), 8, stage)
        search.start(setup.start)
        for _ in range(7):
            search.step()
    swarm = search.engine.swarm
    assert swarm.dim == 2 * (20 * 6 + 20) + 4 * 6 + 4
    points = torch.stack([task.weights_at(z[None]) for z in swarm.x[0]])
    torch.testing.assert_close(swarm.f[0], plain_losses(model, points, (x,), y, CE))


def test_subspace_is_chosen_where_it_pays_and_resumes(tmp_path):
    data, model = wide_problem(), mlp(300, 16, 4)
    whole, twin, options = (
        copy.deepcopy(model),
        copy.deepcopy(model),
        {"guide": False, "max_evals": 2400, "seed": 0},
    )
    result, without = fit(model, data, CE, **options), fit(whole, data, CE, subspace=0, **options)
    assert (result.subspace, result.batch_size) == (("0.weight",), 512)
    assert (without.subspace, without.batch_size) == ((), None)
    assert result.best_loss < 0.4
    options["checkpoint"] = tmp_path / "run.pt"
    fit(twin, data, CE, callback=lambda status: status.generation == 23, **options)
    fit(twin, data, CE, **options)
    assert weights_of(twin).equal(weights_of(model))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: {"batch_size": 0}, "batch_size"),
        (lambda x, y: {"data": Items(x[:0], y[:0])}, "empty"),
        (lambda x, y: {"data": DataLoader(Items(x[:0], y[:0]))}, "empty"),
        (lambda x, y: {"data": Items(x, y * math.nan)}, "NaN"),
        (lambda x, y: {"data": TensorDataset(x)}, r"\(inputs, targets\)"),
        (
            lambda x, y: {"data": DataLoader(Items(x, y), 8), "batch_size": 4},
            "batch_size of its own",
        ),
        (lambda x, y: {"validation": (x[:, :2], y)}, "validation has inputs shaped"),
        (lambda x, y: {"validation": (x, y[1:])}, "validation has mismatched"),
        (lambda x, y: {"validation": (x, x)}, "validation has targets shaped"),
        (lambda x, y: {"subspace": 50}, "more than 50 inputs"),
        (lambda x, y: {"particles": 10**12}, "GB of memory"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, message):
    (x, y), model = regression(), mlp(3, 4, 1)
    before = weights_of(model)
    with pytest.raises((ValueError, TypeError), match=message):
        fit(model, **{"data": (x, y), "loss_fn": MSE} | change(x, y))
    assert weights_of(model).equal(before)


class Squeezing(nn.Sequential):
    def forward(self, x):
        return super().forward(x).squeeze()


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_the_loss_over_a_loader_is_that_of_all_its_rows(reduction):
    x, model, loss_fn = torch.randn(21, 3), mlp(3, 4, 2), nn.CrossEntropyLoss(reduction=reduction)
    y = (x[:, 0] > 0).long().index_fill(0, torch.arange(10, 20), -100)
    result = fit(model, DataLoader(TensorDataset(x, y), 10), loss_fn, max_evals=90, seed=0)
    assert result.best_loss == pytest.approx(loss_fn(model(x), y).item())


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_last_batch_of_one_row_survives_a_squeeze(outputs):
    x, model = torch.randn(21, 3), Squeezing(*mlp(3, 4, outputs))
    y, loss_fn = (x[:, 0], MSE) if outputs == 1 else ((x[:, 0] > 0).long(), CE)
    result = fit(model, DataLoader(TensorDataset(x, y), 10), loss_fn, max_evals=90, seed=0)
    assert result.best_loss == pytest.approx(loss_fn(model(x), y).item())
