"""`fit` on simulators that are noisy, slow or parallel, or that fail."""

import copy
import os
import random
import time

import numpy as np
import pytest
import torch
from torch import nn

from psotrain import explain, fit
from tests.helpers import at, mlp
from tests.nn.guide.test_any_loss import (
    KINDS,
    brief,
    misses,
    reaching,
)
from tests.nn.guide.test_guide import classes

NOISES = {
    "its own generator": np.random.default_rng(0).normal,
    "NumPy's": np.random.normal,
    "Python's": lambda size: np.array([random.gauss() for _ in range(size)]),
    "torch's": lambda size: torch.randn(size).numpy(),
}


@pytest.mark.slow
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


@brief
@pytest.mark.parametrize("kind", ["rows", "mean", "tied, in NumPy"])
def test_workers_give_the_same_run_from_other_processes(kind, tmp_path):
    def noting(output, goal):
        (tmp_path / str(os.getpid())).touch()
        return KINDS[kind][0](output, goal)

    data, model, options = (
        reaching(40),
        mlp(3, 6, 2),
        {"guide": True, "callback": at(2), "seed": 0},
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


def test_a_loss_that_keeps_failing_in_a_later_stage_leaves_what_was_learnt():
    (x, y), model, is_broken = classes(), mlp(5, 8, 3), [False]

    def wrong(output, label):
        if is_broken[0]:
            raise OSError("the licence has run out")
        return output.numpy().argmax(axis=1) != label.numpy()

    def sabotage(status):
        is_broken[0] = status.progress > 0.85

    before = wrong(model(x).detach(), y).mean()
    with pytest.raises(OSError, match="licence"):
        fit(model, (x, y), wrong, max_evals=1000, callback=sabotage, seed=0)
    assert (model(x).argmax(dim=1) != y).float().mean() < before / 2


def test_noise_alone_does_not_bring_in_a_surrogate():
    for seed in range(4):
        noise = np.random.default_rng(seed).normal
        x, y = torch.randn(50, 3), torch.randint(2, (50,))
        plan = explain(mlp(3, 2), (x, y), lambda o, _: o.numpy().sum(1) * 0 + noise(size=len(o)))  # noqa: B023
        assert "cross-entropy" not in str(plan)


def test_a_simulator_that_never_succeeds_at_first_is_still_called_by_rows():
    plan = explain(mlp(3, 4, 2), reaching(), lambda o, g: np.abs(o[:, 0].numpy() - 50) > 1)
    assert "all probes at once" in str(plan)


@brief
def test_workers_do_not_cut_a_loss_that_scales_by_its_batch():
    def scaled(output, goal):
        return misses(output, goal) / goal.var().item()

    (x, y), model = reaching(40), mlp(3, 6, 2)
    x, y = x[y.argsort()], y.sort().values
    result = fit(model, (x, y), scaled, workers=map, guide=True, callback=at(2), seed=0)
    assert result.best_loss == pytest.approx(scaled(model(x).detach(), y).mean(), rel=1e-4)
