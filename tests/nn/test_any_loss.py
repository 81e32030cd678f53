"""`fit` on simulators, solvers, losses that tie their rows together, and penalties."""

import copy
import os
import random
import time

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
from psotrain.nn.fit import job_of
from psotrain.nn.planning.settings import GuideSettings
from tests.helpers import at, mlp, weights_of
from tests.nn.test_guide import classes, refuse

BRIEF = GuideSettings(updates=(40, 4000), calls=64)


def reaching(rows=200):
    """The goals of a simulator that no stand-in suits: it has two inputs and one output."""
    x = torch.randn(rows, 3)
    return x, (x[:, 0].tanh() * x[:, 1].tanh() + x[:, 2].tanh()) / 2


def misses(output, goal, xp=np):
    if xp is np:
        output, goal = output.numpy(), goal.numpy()
    return (xp.sin(output[:, 0]) + output[:, 1] / 2 - goal) ** 2


def spread(output, goal, xp=np):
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
        lambda o, g: spread(o, g, torch),
        lambda o, g: spread(o, g, torch),
        "ties its rows",
    ),
    "tied, by rows": (
        lambda o, g: misses(o - o.mean(dim=0) / 2, g),
        lambda o, g: misses(o - o.mean(dim=0) / 2, g, torch).mean(),
        "ties its rows",
    ),
}


def cosines(model, data, loss_fn, twin_loss, **settings):
    """Return the cosine between the guide's direction and autograd's, for each parameter."""
    twin_loss(model(data[0]), data[1]).backward()
    guide = GuideSettings(probes=(64, 64), called_probes=64, **settings)
    with job_of(model, data, loss_fn, guide=guide, seed=0).read() as job:
        choices = job.plan(facts := job.trace())
        guide = job.guide(facts, choices.stages[-1])
        guide.calibrate()
        found = guide.estimator.directions(guide.watch(job.setup.source, 24), guide.random)
    return [
        functional.cosine_similarity(direction.flatten(), gradient.flatten(), dim=0, eps=1e-30)
        for site, directions in found.items()
        for direction, gradient in zip(
            directions,
            site.as_directions({n: p.grad for n, p in site.parameters.items()}),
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


NOISES = {
    "its own generator": np.random.default_rng(0).normal,
    "NumPy's": np.random.normal,
    "Python's": lambda size: np.array([random.gauss() for _ in range(size)]),
    "torch's": lambda size: torch.randn(size).numpy(),
}


@pytest.mark.parametrize("source", NOISES)
def test_a_noisy_simulator_trains_and_global_generators_are_seeded_and_left_alone(source):
    (x, y), model = reaching(), mlp(3, 16, 2)
    twin, before = (
        copy.deepcopy(model),
        (np.random.get_state()[1].tolist(), random.getstate(), torch.get_rng_state().tolist()),
    )

    def noisy(output, goal):
        return misses(output, goal + 0.05 * torch.tensor(NOISES[source](size=len(goal))))

    result = fit(model, (x, y), noisy, max_evals=1500, seed=0)
    assert (
        result.method == "pso-rank+guide" and misses(model(x).detach(), y).mean() < 0.25 * y.var()
    )
    assert before == (
        np.random.get_state()[1].tolist(),
        random.getstate(),
        torch.get_rng_state().tolist(),
    )
    if source != "its own generator":
        again = fit(twin, (x, y), noisy, max_evals=1500, seed=0, callback=at(3))
        assert again.history == result.history[:3]


@pytest.mark.parametrize("reduce", [np.asarray, np.mean])
def test_rows_that_give_nan_spare_the_rest_and_the_plan_counts_them(reduce):
    (x, y), model = reaching(60), mlp(3, 16, 2)

    def fragile(output, goal):
        fails = (output[:, 1].numpy() > 0.6) | (goal == y.max()).numpy()
        return reduce(np.where(fails, np.nan, misses(output, goal)))

    result = fit(model, (x, y), fragile, max_evals=1500 if reduce is np.asarray else 5000, seed=0)
    output, others = model(x).detach(), y != y.max()
    assert misses(output, y)[others].mean() < 0.4 * y.var() and output[others, 1].max() <= 0.6
    assert "still fails on 1 rows" in result.plan.notes[-1]


@pytest.mark.parametrize("is_flat", [False, True])
def test_a_softmax_stays_on_the_simplex_in_every_call(is_flat):
    x, model, worst = torch.randn(100, 4), mlp(4, 8, 4).append(nn.Softmax(dim=1)), [0.0]

    def backtest(weights, returns):
        worst[0] = max(worst[0], -weights.min(), (weights.sum(dim=1) - 1).abs().max())
        held = (weights * 8).round() / 8 if is_flat else weights
        return -(held.numpy() * returns.numpy()).sum(axis=1)

    assert fit(model, (x, x), backtest, max_evals=600, seed=0).best_loss < -0.8 and worst[0] < 1e-5


def test_a_loss_over_consecutive_rows_gets_them_in_order():
    x, seen = torch.randn(3000, 3), []

    def turnover(output, day):
        seen.append(bool((day.diff() == 1).all()))
        return np.abs(np.diff(output.numpy(), axis=0)).mean() - output.numpy().std()

    def forget_the_trials(status):
        return seen.clear() if status.generation == 1 else status.generation == 6

    guide = GuideSettings(round_updates=(1, 1), guide_share=0)
    result = fit(
        mlp(3, 2), (x, torch.arange(3000.0)), turnover, guide=guide, callback=forget_the_trials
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
    assert "did not earn its place" in found.plan.notes[0]


@pytest.mark.parametrize("kind", ["rows", "mean", "tied, in NumPy"])
def test_calls_count_toward_the_budget(kind):
    rows, calls = [], []

    def counted(output, goal):
        rows.append(len(goal))
        return KINDS[kind][0](output, goal)

    def note(status):
        calls.append((status.evals, len(rows), sum(rows)))

    result = fit(mlp(3, 6, 2), reaching(), counted, guide=BRIEF, max_evals=1200, callback=note)
    evals, made, seen = np.subtract(calls[-1], calls[0])
    assert result.evals == 1200 and made <= 8 * evals and 0 < seen <= 200 * evals


def test_a_slow_loss_gets_small_batches_from_its_measured_cost(monkeypatch):
    clock, rows = [0.0], []
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def slow(output, goal):
        clock[0] += 0.002 * len(goal)
        rows.append(len(goal))
        return misses(output, goal)

    (x, y), model = reaching(2500), mlp(3, 16, 2)
    result = fit(model, (x, y), slow, max_seconds=40, seed=0)
    assert result.batch_size == 16 and 30 < clock[0] < 43 and result.best_loss < 0.3 * y.var()


@pytest.mark.parametrize("kind", ["rows", "mean", "tied, in NumPy"])
def test_workers_give_the_same_run_from_other_processes(kind, tmp_path):
    def noting(output, goal):
        (tmp_path / str(os.getpid())).touch()
        return KINDS[kind][0](output, goal)

    data, model, options = (
        reaching(40),
        mlp(3, 6, 2),
        {"guide": BRIEF, "callback": at(2), "seed": 0},
    )
    alone = fit(copy.deepcopy(model), data, KINDS[kind][0], **options)
    assert fit(model, data, noting, workers=2, **options).best_x.equal(alone.best_x)
    others = [int(path.name) for path in tmp_path.iterdir() if int(path.name) != os.getpid()]
    assert others
    for process in others:
        with pytest.raises(ProcessLookupError):
            os.kill(process, 0)


def test_workers_refuse_a_loss_that_reads_the_model():
    model = mlp(3, 2)
    with pytest.raises(ValueError, match="workers cannot serve a loss that reads the model"):
        fit(model, reaching(), lambda o, g: misses(o, g).mean() + model[0].weight.norm(), workers=2)


def with_penalty(model):
    return lambda o, g: misses(o, g).mean() + 1e-3 * model[0].weight.cumsum(1).abs().sum()


PATHS = {
    "rows": lambda _: misses,
    "tied": lambda _: KINDS["tied, in torch"][0],
    "seeded noise": lambda _: lambda o, g: misses(o, g) + 0.01 * np.random.normal(size=len(g)),
    "a penalty": with_penalty,
}


@pytest.mark.parametrize("path", PATHS)
def test_every_promise_holds(path, tmp_path):
    """It resumes exactly after a failure, on the model's own device, with frozen weights intact."""
    model, data = mlp(3, 6, 6, 2), reaching(60)
    model[2].requires_grad_(False)
    twin, start = copy.deepcopy(model), weights_of(model)
    options = {"guide": BRIEF, "max_evals": 2500, "seed": 0, "validation": reaching(30)}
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


def test_a_loss_that_keeps_failing_in_a_later_stage_leaves_what_was_learnt():
    (x, y), model, is_broken = classes(), mlp(5, 8, 3), [False]

    def wrong(output, label):
        if is_broken[0]:
            raise OSError("the licence has run out")
        return output.numpy().argmax(axis=1) != label.numpy()

    def sabotage(status):
        is_broken[0] = status.progress > 0.85

    with pytest.raises(OSError, match="licence"):
        fit(model, (x, y), wrong, max_evals=1000, callback=sabotage, seed=0)
    assert (model(x).argmax(dim=1) != y).float().mean() < 0.2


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


def test_no_stand_in_sets_a_smooth_penalty_on_a_smooth_loss_aside():
    model = mlp(5, 16, 3)

    def penalised(output, label):
        rows = functional.cross_entropy(output, label, reduction="none").numpy()
        return rows + float(model[0].weight.norm())

    assert "100% of the budget: the guide follows your loss and its" in str(
        explain(model, classes(), penalised)
    )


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
    found = fit(model := mlp(3, 8, 2), (x, y), summed, guide=BRIEF, max_evals=600, seed=0).best_loss
    others = misses(model(x).detach(), y)[y != y.max()].sum()
    assert others < found < 10 * others + 5


def test_noise_alone_does_not_bring_in_a_stand_in():
    for seed in range(4):
        noise = np.random.default_rng(seed).normal
        x, y = torch.randn(50, 3), torch.randint(2, (50,))
        plan = explain(mlp(3, 2), (x, y), lambda o, _: o.numpy().sum(1) * 0 + noise(size=len(o)))  # noqa: B023
        assert "cross-entropy" not in str(plan)


def test_a_simulator_that_never_succeeds_at_first_is_still_called_by_rows():
    plan = explain(mlp(3, 4, 2), reaching(), lambda o, g: np.abs(o[:, 0].numpy() - 50) > 1)
    assert "all probes at once" in str(plan)


def test_workers_do_not_cut_a_loss_that_scales_by_its_batch():
    def scaled(output, goal):
        return misses(output, goal) / goal.var().item()

    (x, y), model = reaching(40), mlp(3, 6, 2)
    x, y = x[y.argsort()], y.sort().values
    result = fit(model, (x, y), scaled, workers=map, guide=BRIEF, callback=at(2), seed=0)
    assert result.best_loss == pytest.approx(scaled(model(x).detach(), y).mean(), rel=1e-4)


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
        guide=GuideSettings(round_updates=(1, 1), guide_share=0),
        callback=at(1),
    )
    assert sizes.count(64) >= 256 and sizes.count(300) < 30


def test_a_stand_in_that_wins_by_validation_is_kept():
    x = torch.randn(300, 4)
    data, loss = (x, x[:, :1].sin() + x[:, 1:2]), lambda o, t: (o - t).abs().median()
    result = fit(mlp(4, 8, 1), data, loss, validation=0.3, max_evals=3000, seed=0)
    assert "the stand-in goes on" in str(result.plan) and result.best_loss < 0.1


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
    assert costs[y, model.fit(x[:1000], y[:1000]).predict(x)].mean() < 1.12 * least


def test_perturbed_trains_through_an_opaque_loss_and_compare_points_to_it():
    (x, y), model = reaching(100), mlp(3, 16, 2)
    report = compare(model, (x, y), misses, ["perturbed"], 1, max_evals=500)
    assert report.rows[0]["loss"] < 0.3 * y.var() and 490 < report.rows[0]["evals"] <= 500
    assert report.rows[0]["noise"] in (0.03, 0.1, 0.3, 1.0)
    assert "'perturbed'" in compare(model, (x, y), misses, ["adam"], 1).notes[-1]


def test_a_column_of_numbers_is_never_taken_for_labels():
    """This loss is near zero at first, where its rounding can look like an answer."""

    def less_r2(output, y):
        return (output - y).square().mean() / y.var(correction=0) - 1

    for seed in range(20):
        y = torch.randn(31, 1, generator=torch.Generator().manual_seed(seed))
        assert row_shape_for_any_loss(less_r2, torch.zeros(31, 1), y - y.mean()) == (1,)
