"""`evolve`, on loops whose best cost is zero, judged by plain calls."""

import random
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import psotrain
from tests.helpers import at, mlp, unrecorded, weights_of
from tests.models import Sign

STARTS = 2 * torch.rand(200, 2, generator=torch.Generator().manual_seed(0)) - 1
evolve = partial(psotrain.evolve, max_rollouts=6000, seed=0)


def steer(model, x):
    """Doing nothing costs about 1."""
    for _ in range(3):
        x = x + model(x).clamp(-1, 1)
    return x.abs().sum(dim=1)


def fresh(hidden=8):
    torch.manual_seed(0)
    return mlp(2, hidden, 2)


def plain_cost(model, objective=steer):
    with torch.no_grad():
        return float(objective(model, STARTS.clone()).mean())


def test_it_trains_with_forward_passes_and_reports_a_plain_call():
    model, states = fresh(), (torch.get_rng_state(), np.random.get_state()[1], random.getstate())
    sizes = []
    result = evolve(model, lambda m, x: sizes.append(len(x)) or steer(m, x), STARTS)
    assert (
        result.best_loss == pytest.approx(plain_cost(model), rel=1e-6) and result.best_loss < 0.03
    )
    assert result.best_x.equal(weights_of(model)) and model.training
    assert result.method == "pso-rank+guide" and result.stop_reason == "max_rollouts"
    assert 5900 < result.rollouts <= 6000 < sum(sizes) < 7200 and len(sizes) > result.generations
    assert torch.get_rng_state().equal(states[0]) and (np.random.get_state()[1] == states[1]).all()
    assert random.getstate() == states[2] and all(p.grad is None for p in model.parameters())


def test_a_recording_changes_nothing_and_a_seed_repeats():
    recorded = evolve(fresh(), steer, STARTS)
    with unrecorded():
        assert evolve(fresh(), steer, STARTS).best_x.equal(recorded.best_x)
    assert not recorded.plan.notes


class Curriculum:
    def __init__(self):
        self.calls, self.goal = 0, 0.0

    def counted(self, model, x):
        self.calls += 1
        return steer(lambda x: model(x + (self.calls > 60)), x)

    def moved(self, model, x):
        return steer(lambda x: model(x + self.goal), x)

    def callback(self, status):
        self.goal = float(status.generation > 60)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["counted", "moved"])
def test_python_values_that_change_are_not_frozen(kind):
    def run():
        task = Curriculum()
        return evolve(fresh(), getattr(task, kind), STARTS, callback=task.callback).best_x

    found = run()
    with unrecorded():
        assert found.equal(run())


def in_numpy(model, x):
    x = x.numpy()
    for _ in range(3):
        x += model(torch.from_numpy(x)).numpy().clip(-1, 1)
    return np.abs(x).sum(axis=1)


def failing(model, x):
    return steer(model, x).where(model(x).abs().amax(dim=1) < 1.5, torch.nan)


def in_millimetres(model, x):
    return steer(lambda x: model(5000 + 1000 * x) / 100, x)


BATCHED = {
    "in NumPy and in place": (in_numpy, 0.05),
    "as a column": (lambda m, x: steer(m, x)[:, None], 0.05),
    "as a list": (lambda m, x: steer(m, x).tolist(), 0.05),
    "noisy": (lambda m, x: steer(m, x + 0.1 * torch.randn_like(x)), 0.1),
    "with noise of its own": (
        lambda m, x: steer(m, x).numpy() + np.random.default_rng().normal(0, 0.01, len(x)), 0.1
    ),
    "failing on some rows": (failing, 0.1),
    "flat at the start": (lambda m, x: steer(lambda x: m(x).round() / 3, x), 0.6),
    "in raw units": (in_millimetres, 0.2),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", BATCHED)
def test_an_ordinary_objective_gets_one_call_for_all(name):
    objective, bar = BATCHED[name]
    rollouts = 40_000 if objective is in_millimetres else 12_000  # Its outputs have far to grow.
    result = evolve(fresh(), objective, STARTS, vectorized=True, max_rollouts=rollouts)
    assert result.best_loss < bar


def sorting(model, x):
    return steer(model, x[order := x[:, 0].argsort()])[order.argsort()]


def dropping(model, x):
    for _ in range(3):
        goes_on = x.abs().sum(dim=1) > 0.02
        x[goes_on] += model(x[goes_on]).clamp(-1, 1)
    return x.abs().sum(dim=1)


UNBATCHED = {
    "sorts": sorting,
    "drops": dropping,
    "mixes": lambda m, x: steer(m, x).roll(1),
    "gives one number": lambda m, x: steer(m, x).mean(),
    "a row at a time": lambda m, x: [steer(m, row[None])[0] for row in x],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNBATCHED)
def test_any_other_gets_a_call_for_each_and_the_plan_says_what_to_change(name):
    model, rollouts = fresh(), 3000 if name == "a row at a time" else 8000
    result = evolve(model, UNBATCHED[name], STARTS, max_rollouts=rollouts)
    assert "keep every row in its place" in result.plan.notes[0] and plain_cost(model) < 0.5
    with pytest.raises(ValueError, match="vectorized=True, but"):
        evolve(fresh(), UNBATCHED[name], STARTS, vectorized=True)


def test_workers_give_the_same_result():
    run = partial(evolve, objective=sorting, data=STARTS, max_rollouts=1000)
    assert run(fresh(), workers=2).best_x.equal(run(fresh()).best_x)


@pytest.mark.parametrize(
    ("noise", "method", "bar"), [(0, "cma-es", 0.03), (0.05, "pso-rank+guide", 0.2)]
)
def test_with_no_data_it_counts_calls(noise, method, bar):
    def objective(model):
        calls.append(1)
        shifts = noise and noise * torch.randn(16, 2)  # Any draw marks an objective as random.
        return float(steer(model, STARTS[:16] + shifts).mean())

    calls = []
    result = evolve(nn.Linear(2, 2), objective, max_rollouts=1200)
    assert result.method == method and result.best_loss < bar
    assert result.rollouts <= 1200 and result.rollouts < len(calls) < result.rollouts + 150


@pytest.mark.parametrize("algorithm", ["pso-rank", "es", psotrain.algorithms.CMAES()])
def test_a_named_algorithm_has_all_particles_on_the_same_rows(algorithm):
    def objective(model, x):
        seen.append(x.clone())
        return steer(model, x)

    seen = []
    result = evolve(
        nn.Linear(2, 2), objective, STARTS, algorithm=algorithm, particles=10, max_rollouts=12_000
    )
    rows = [x.view(10, 16, 2) for x in seen if len(x) == 160][5:]
    assert len(rows) > 20 and all(x.eq(x[0]).all() for x in rows) and result.best_loss < 0.15


FORMS = {
    "array": (STARTS.numpy(), torch.from_numpy),
    "frame": (pd.DataFrame(STARTS.numpy()), lambda rows: torch.tensor(rows.to_numpy())),
    "list": (STARTS.tolist(), torch.tensor),
    "seeds": (range(200), lambda rows: STARTS[rows]),
    "tuple": (tuple(STARTS.T), lambda rows: torch.stack(rows, dim=1)),
    "dict": ({"x": STARTS, "name": ["a"] * 200}, lambda rows: rows["x"]),
    "dataset": (TensorDataset(STARTS), lambda rows: rows[0]),
}


@pytest.mark.parametrize("name", FORMS)
def test_rows_come_in_the_form_in_which_they_were_given(name):
    data, read = FORMS[name]
    found = evolve(fresh(), lambda m, rows: steer(m, read(rows)), data, callback=at(9))
    assert found.best_x.equal(evolve(fresh(), steer, STARTS, callback=at(9)).best_x)


def test_steps_train_and_frozen_parts_stay():
    model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 16), Sign(), nn.Dropout(), nn.Linear(16, 2))
    frozen = weights_of(model[0].requires_grad_(False))
    assert evolve(model, steer, STARTS, max_rollouts=20_000).best_loss < 0.4
    assert weights_of(model[0]).equal(frozen) and model[3].training


def test_validation_chooses_the_weights():
    def objective(model, rows):
        return (model(rows[:, :2]) - rows[:, 2:]).abs().mean(dim=1)

    model, (data, held_out) = fresh(), (torch.cat([STARTS, 0 * STARTS + y], 1) for y in (6, 3))
    result = evolve(model, objective, data, validation=held_out)
    assert result.validation_loss == pytest.approx(objective(model, held_out).mean().item())
    assert result.validation_loss < 1.5 < result.best_loss


def test_a_target_and_a_time_limit_stop_it_and_a_callback_sees_the_best():
    model, seen = fresh(), []
    result = evolve(
        model, steer, STARTS, target=0.2, callback=lambda _: seen.append(plain_cost(model))
    )
    assert result.stop_reason == "target" and seen[-1] == pytest.approx(result.best_loss)
    assert result.best_loss <= 0.2 < seen[0]
    slow = psotrain.evolve(
        fresh(), lambda m, x: time.sleep(0.01) or in_numpy(m, x), STARTS, max_seconds=0.5
    )
    assert slow.stop_reason == "max_seconds" and slow.generations < 50


@pytest.mark.parametrize(
    ("objective", "data", "options", "message"),
    [
        (STARTS, steer, {}, "the model, then objective"),
        (steer, None, {}, "with no data, objective"),
        (steer, STARTS[:0], {}, "data is empty"),
        (steer, (STARTS, STARTS[:9]), {}, "differ in their rows"),
        (steer, DataLoader(STARTS), {}, "give its dataset"),
        (lambda m, x: m(x), STARTS, {}, "a cost for each of its"),
        (lambda m, x: None, STARTS, {}, "must return a number"),
        (lambda m, x: x.sum(1), STARTS, {}, "never uses the weights"),
        (lambda m, x: steer(m, x) * torch.nan, STARTS, {}, "never finite"),
        (steer, STARTS, {"validation": 2}, "validation must be"),
        (steer, STARTS, {"vectorized": "yes"}, "vectorized must be"),
        (steer, STARTS, {"particles": 3}, "particles must be"),
        (steer, STARTS, {"algorithm": "pso-rnak"}, "did you mean"),
        (steer, STARTS, {"target": "low"}, "target must be"),
    ],
)
def test_bad_input_is_refused_and_leaves_the_model_whole(objective, data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        evolve(model := fresh(), objective, data, max_rollouts=500, **options)
    assert weights_of(model).equal(weights_of(fresh())) and model.training


@pytest.mark.parametrize(
    "call",
    [
        lambda model: psotrain.fit(model, steer),
        lambda model: psotrain.fit(model, STARTS, steer),
        lambda model: psotrain.minimize(steer, model),
    ],
)
def test_fit_and_minimize_point_here(call):
    with pytest.raises(TypeError, match=r"use evolve\(model, objective"):
        call(fresh())


def test_a_slow_loop_over_single_rows_is_sized_to_its_seconds(monkeypatch):
    def one_by_one(model, rows):
        now[0] += len(rows) / 100
        return [steer(model, row[None])[0] for row in rows]

    now, model = [0.0], fresh()
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    result = psotrain.evolve(model, one_by_one, STARTS, max_seconds=25, seed=0)
    assert result.generations > 5 and now[0] < 30 and result.best_loss < plain_cost(fresh())
    assert "calls the model on fewer rows" in str(result.plan)
    with pytest.warns(RuntimeWarning, match="learnt nothing"):
        psotrain.evolve(fresh(), one_by_one, STARTS, max_seconds=1, seed=0)


def test_misses_without_residuals_are_refused_and_the_model_stays():
    model = nn.Linear(2, 2)
    before = model.weight.clone()
    with pytest.raises(ValueError, match="pass residuals=True"):
        evolve(model, lambda model: model(STARTS) - STARTS)
    assert model.weight.equal(before)
