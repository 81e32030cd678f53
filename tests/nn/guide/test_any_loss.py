"""`fit` on losses that leave torch or tie their rows together."""

import copy
from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from psotrain import SwarmClassifier, compare, explain, fit
from psotrain.nn.data.targets import row_shape_for_any_loss
from psotrain.nn.fit import planned
from tests.helpers import at, mlp, weights_of, with_numbers
from tests.nn.guide.test_guide import classes, refuse

brief = with_numbers(UPDATES=(40, 4000), CALLS=64)
in_short_rounds = with_numbers(GUIDE_SHARE=(0, 0))


def reaching(rows=200):
    """The goals of a simulator that no stand-in suits: it has two inputs and one output."""
    x = torch.randn(rows, 3)
    return x, (x[:, 0].tanh() * x[:, 1].tanh() + x[:, 2].tanh()) / 2


def misses(output, goal, xp=np):
    if xp is np:
        output, goal = output.numpy(), goal.numpy()
    return (xp.sin(output[:, 0]) + output[:, 1] / 2 - goal) ** 2


def std(output, goal, xp=np):
    return misses(output, goal, xp).std() + misses(output, goal, xp).mean() ** 0.5


KINDS = {  # A loss, the same in torch, and what the plan says of it.
    "rows": (misses, lambda o, g: misses(o, g, torch).mean(), "all probes at once"),
    "mean": (
        lambda o, g: misses(o, g).mean(),
        lambda o, g: misses(o, g, torch).mean(),
        "one row at a time",
    ),
    "sum": (
        lambda o, g: misses(o, g).sum(),
        lambda o, g: misses(o, g, torch).sum(),
        "one row at a time",
    ),
    "squeezed": (
        lambda o, g: misses(o.squeeze(), g).mean(),
        lambda o, g: misses(o, g, torch).mean(),
        "one row at a time",
    ),
    "tied, in NumPy": (
        lambda o, g: misses(o, g).mean() ** 0.5,
        lambda o, g: misses(o, g, torch).mean() ** 0.5,
        "ties its rows",
    ),
    "tied, in torch": (
        lambda o, g: std(o, g, torch),
        lambda o, g: std(o, g, torch),
        "ties its rows",
    ),
    "tied, by rows": (
        lambda o, g: misses(o - o.mean(dim=0) / 2, g),
        lambda o, g: misses(o - o.mean(dim=0) / 2, g, torch).mean(),
        "ties its rows",
    ),
}


def cosines(model, data, loss_fn, twin_loss):
    """Return the cosine between the guide's direction and autograd's, for each parameter."""
    twin_loss(model(data[0]), data[1]).backward()
    numbers = with_numbers(PROBES=(64, 64), CALLED_PROBES=64)
    with numbers, planned(model, data, loss_fn, guide=True, seed=0) as (_, _, stages):
        guide = stages.make(stages.choices.stages[-1], True).guide
        guide.calibrate()
        found = guide.estimator.directions(guide.draw(guide.setup.source)[:24], 0, guide.random)
        guide.estimator.add_penalty(found, 24, guide.random)
    return [
        functional.cosine_similarity(direction.flatten(), gradient.flatten(), dim=0, eps=1e-30)
        for layer, directions in found.items()
        for direction, gradient in zip(
            directions,
            layer.as_directions({n: p.grad for n, p in layer.parameters.items()}),
            strict=True,
        )
    ]


class TwoLayers(nn.Sequential):
    """Its first layer reaches the output past the last one too."""

    def forward(self, x):
        h = self[1](self[0](x))
        return self[2](h) + h[:, :2]


MODELS = {
    "plain": lambda: mlp(3, 6, 2),
    "squashed": lambda: mlp(3, 6, 2).append(nn.Softmax(dim=1)),
    "with a gain after its last layer": lambda: mlp(3, 6, 2).append(nn.PReLU(2)),
    "with a skip": lambda: TwoLayers(*mlp(3, 6, 2)),
}


@pytest.mark.parametrize(
    ("kind", "model"), [*((kind, "plain") for kind in KINDS), *(("rows", name) for name in MODELS)]
)
def test_the_kind_is_found_and_its_credit_is_the_gradient(kind, model):
    (loss_fn, twin_loss, words), model, data = KINDS[kind], MODELS[model]().double(), reaching(24)
    data = [x.double() for x in data]
    assert words in str(explain(model, data, loss_fn, guide=True))
    assert min(cosines(model, data, loss_fn, twin_loss)) > 0.99


@pytest.mark.parametrize(
    "form", [torch.as_tensor, np.asarray, np.ndarray.tolist, lambda x: x[:, None]]
)
def test_a_value_for_each_row_in_any_form_has_its_mean_as_the_loss(form):
    (x, y), model = reaching(), mlp(3, 16, 2)
    with torch.autograd.graph.saved_tensors_hooks(refuse, refuse):
        result = fit(model, (x, y), lambda o, g: form(misses(o, g)), max_evals=1500, seed=0)
    assert result.best_loss == pytest.approx(misses(model(x).detach(), y).mean(), rel=1e-4)
    assert result.best_loss < 0.15 * y.var()


@given(rows=st.integers(2, 40), columns=st.integers(1, 3))
def test_torchs_unreduced_loss_is_its_mean(rows, columns):
    x, y, model = torch.randn(rows, 2), torch.randn(rows, columns), mlp(2, columns)
    result = fit(model, (x, y), nn.L1Loss(reduction="none"), guide=False, callback=at(1))
    assert result.best_loss == pytest.approx(functional.l1_loss(model(x), y).item(), rel=1e-4)


@pytest.mark.parametrize(
    "wrong", [lambda o, g: o.mean(dim=0), lambda o, g: (o[:, :1] - o[:, 1]) ** 2]
)
def test_any_other_shape_is_refused(wrong):
    with pytest.raises(ValueError, match="one value for each of the 200 rows"):
        fit(mlp(3, 2), reaching(), wrong)


def test_the_plan_points_to_a_value_for_each_row_only_where_that_helps():
    notes = {kind: explain(mlp(3, 6, 2), reaching(), KINDS[kind][0]).notes for kind in KINDS}
    assert [kind for kind in KINDS if "each row's value" in "".join(notes[kind])] == [
        "mean",
        "sum",
        "squeezed",
    ]


@in_short_rounds
@patch("psotrain.nn.methods.guided._ROUND_UPDATES", (1, 1))
def test_a_loss_over_consecutive_rows_gets_them_in_order():
    x, seen = torch.randn(3000, 3), []

    def turnover(output, day):
        seen.extend([bool((day.diff() == 1).all())] * (len(day) != 31))  # Not the trials' rows.
        return np.abs(np.diff(output.numpy(), axis=0)).mean() - output.numpy().std()

    def forget_the_trials(status):
        return seen.clear() if status.generation == 1 else status.generation == 6

    result = fit(
        mlp(3, 2), (x, torch.arange(3000.0)), turnover, guide=True, callback=forget_the_trials
    )
    assert len(seen) > 100 and all(seen) and "order of the rows" in str(result.plan)


def test_a_solver_is_seen_through():
    """Of five items the cheapest is taken. A fit to their prices misranks them."""
    x, model = torch.randn(300, 2), nn.Linear(2, 5)
    prices = (0.6 * x @ torch.randn(2, 5)).exp()

    def paid(guess, true):
        return true.numpy()[np.arange(len(true)), guess.numpy().argmin(axis=1)]

    ones = functional.pad(x, (0, 1), value=1)
    fitted = paid(ones @ torch.linalg.lstsq(ones, prices).solution, prices).mean()
    least, found = prices.amin(dim=1).mean(), fit(model, (x, prices), paid, max_evals=2000, seed=0)
    assert found.best_loss - least < 0.4 * (fitted - least)


@brief
@pytest.mark.parametrize("kind", ["rows", "mean", "tied, in NumPy"])
def test_calls_count_toward_the_budget(kind):
    rows, calls = [], []

    def counted(output, goal):
        rows.append(len(goal))
        return KINDS[kind][0](output, goal)

    def note(status):
        calls.append((status.evals, len(rows), sum(rows)))

    result = fit(mlp(3, 6, 2), reaching(), counted, guide=True, max_evals=1200, callback=note)
    evals, made, seen = np.subtract(calls[-1], calls[0])
    assert result.evals == 1200 and made <= 8 * evals and 0 < seen <= 200 * evals


def with_penalty(model):
    return lambda o, g: misses(o, g).mean() + 1e-3 * model[0].weight.cumsum(1).abs().sum()


PATHS = {
    "rows": lambda _: misses,
    "tied": lambda _: KINDS["tied, in torch"][0],
    "seeded noise": lambda _: lambda o, g: misses(o, g) + 0.01 * np.random.normal(size=len(g)),
    "a penalty": with_penalty,
}


@pytest.mark.slow
@brief
@pytest.mark.parametrize("path", PATHS)
def test_every_promise_holds(path, tmp_path):
    """It resumes exactly after a failure, on the model's own device, with frozen weights intact."""
    model, data = mlp(3, 6, 6, 2), reaching(60)
    model[2].requires_grad_(False)
    twin, start = copy.deepcopy(model), weights_of(model)
    options = {"guide": True, "max_evals": 2500, "seed": 0, "validation": reaching(30)}
    with torch.device("meta"):
        whole = fit(model, data, PATHS[path](model), **options)
    left, loss_fn = [-1], PATHS[path](twin)

    def failing(output, goal):
        if left[0] == 0:
            left[0] = -1
            raise KeyboardInterrupt
        left[0] -= left[0] > 0
        return loss_fn(output, goal)

    def arm(status):
        left[0] = 3 if status.generation == 4 else left[0]

    options["checkpoint"] = tmp_path / "run.pt"
    with pytest.raises(KeyboardInterrupt):
        fit(twin, data, failing, callback=arm, **options)
    assert not weights_of(twin).equal(start)
    assert fit(twin, data, loss_fn, **options).history == whole.history
    assert weights_of(twin).equal(weights_of(model)) and weights_of(twin[2]).equal(start[24:66])


@in_short_rounds
@patch("psotrain.nn.methods.guided._ROUND_UPDATES", (1, 1))
def test_a_tied_loss_gets_a_few_rows_of_a_loaders_large_batch():
    sizes = []

    def tied(output, goal):
        sizes.append(len(goal))
        return KINDS["tied, in NumPy"][0](output, goal)

    loader = DataLoader(TensorDataset(*reaching(600)), 300)
    fit(
        mlp(3, 6, 2),
        loader,
        tied,
        guide=True,
        callback=at(1),
    )
    assert sizes.count(64) >= 256 and sizes.count(300) < 30


def test_a_surrogate_that_wins_by_validation_is_kept():
    x = torch.randn(300, 4)
    data, loss = (x, x[:, :1].sin() + x[:, 1:2]), lambda o, t: (o - t).abs().median()
    result = fit(mlp(4, 8, 1), data, loss, validation=0.3, max_evals=3000, seed=0)
    assert "the surrogate loss goes on" in str(result.plan) and result.best_loss < 0.1


@pytest.mark.slow
def test_a_finished_run_goes_on_with_a_larger_budget(tmp_path):
    def wrong(output, label):
        return output.numpy().argmax(axis=1) != label.numpy()

    data, model, options = classes(), mlp(5, 8, 3), {"seed": 0, "checkpoint": tmp_path / "run.pt"}
    first, more = (fit(model, data, wrong, max_evals=n, **options) for n in (400, 1600))
    assert max(more.history[first.generations :]) < 0.25 and more.best_loss < first.best_loss


def test_a_cost_matrix_comes_near_the_best_decisions():
    random, costs = np.random.default_rng(0), np.array([[0, 1, 3], [4, 0, 8], [12, 60, 0]])
    centres, y = np.array([[0, 0], [2, 0], [1, 1.7]]), random.integers(3, size=21_000)
    x = random.normal(size=(21_000, 2)) + centres[y]
    likelihoods = np.exp(-((x[:, None] - centres) ** 2).sum(axis=2) / 2)
    least = costs[y, (likelihoods @ costs).argmin(axis=1)].mean()
    model = SwarmClassifier((8,), lambda true, said: costs[true, said].mean(), 1500, 0)
    assert costs[y, model.fit(x[:1000], y[:1000]).predict(x)].mean() < 1.15 * least


@pytest.mark.slow
def test_perturbed_trains_through_an_opaque_loss_and_compare_points_to_it():
    (x, y), model = reaching(100), mlp(3, 16, 2)
    report = compare(model, (x, y), misses, ["perturbed"], 1, max_evals=500)
    assert report.rows[0]["loss"] < 0.3 * y.var() and 490 < report.rows[0]["evals"] <= 500
    assert report.rows[0]["noise"] in (0.03, 0.1, 0.3, 1.0)
    assert "'perturbed'" in compare(model, (x, y), misses, ["adam"], 1).notes[1]


def test_a_column_of_numbers_is_never_taken_for_labels():
    """This loss is near zero at first, where its rounding can look like an answer."""

    def less_r2(output, y):
        return (output - y).square().mean() / y.var(correction=0) - 1

    for seed in range(20):
        y = torch.randn(31, 1, generator=torch.Generator().manual_seed(seed))
        assert row_shape_for_any_loss(less_r2, torch.zeros(31, 1), y - y.mean()) == (1,)
