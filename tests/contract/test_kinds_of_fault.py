"""Each rule ends a kind of fault, in every call that it can reach."""

import math
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import gymnasium
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from torch import nn
from torch.nn import functional

import psotrain
from psotrain.algorithms import PSO, Algorithm
from tests.contract.ways import Episodes, Mirror
from tests.helpers import mlp, sphere

X = 2 * torch.rand(120, 2, generator=torch.Generator().manual_seed(0)) - 1
Y = X[:, :1] * X[:, 1:] + X[:, :1]


def by_fit(model, costs, x=X, **options):
    return psotrain.fit(model, (x, Y), costs, max_evals=1500, seed=0, **options)


def by_evolve(model, costs, x=X, **options):
    def objective(model, rows):
        return costs(model(rows[0]), rows[1])

    return psotrain.evolve(model, objective, (x, Y), max_rollouts=8000, seed=0, **options)


def misses(output, y):
    return (output - y).abs()[:, 0]


def error(model, x=X):
    return float(misses(model(x), Y).detach().mean())


EITHER = pytest.mark.parametrize("train", [by_fit, by_evolve])


@EITHER
def test_a_large_constant_changes_neither_what_is_learnt_nor_what_is_reported(train):
    result = train(model := mlp(2, 8, 1), lambda *pair: misses(*pair).double() - 3e8)
    assert error(model) < 0.15 and result.best_loss + 3e8 == pytest.approx(error(model), abs=1e-3)


@EITHER
def test_a_large_number_marks_a_failure_as_nan_does(train):
    def costs(output, y):
        return misses(output, y).where(output[:, 0] < 2.3, 999_999)

    train(model := mlp(2, 8, 1), costs)
    assert error(model) < 0.2


@EITHER
def test_rows_of_a_table_that_no_data_use_stay(train):
    model = nn.Sequential(nn.Embedding(9, 3), nn.Linear(3, 1))
    before, x = model[0].weight.detach().clone(), (3 * Y[:, 0]).round().long().clamp(-2, 2) + 2
    train(model, misses, x, algorithm="pso")
    assert model[0].weight[5:].equal(before[5:]) and not model[0].weight[:5].equal(before[:5])


@EITHER
def test_a_finished_run_on_another_loss_gives_way_to_a_whole_new_one(train, tmp_path):
    train(mlp(2, 8, 1), lambda output, y: misses(output, -y), checkpoint=tmp_path / "a")
    result = train(model := mlp(2, 8, 1), misses, checkpoint=tmp_path / "a")
    assert error(model) < 0.15 and "records are dropped" in str(result.plan)


class Written(nn.Module):
    def __init__(self):
        super().__init__()
        self.w, self.b = nn.Parameter(torch.full((2, 1), 0.3)), nn.Parameter(torch.zeros(1))

    def forward(self, x):
        return self.b + x @ self.w


def test_a_layer_that_is_written_out_trains_on_raw_units():
    task = Episodes({}, scale=300, shift=8)
    task.train(model := Written())
    assert task.loss(model) < 0.1
    psotrain.fit(model := Written(), task.data, nn.L1Loss(), max_evals=1500, seed=0)
    assert task.loss(model) < 0.01
    x, y = task.data
    psotrain.evolve(
        model := Written(),
        lambda m, rows: misses(m(rows[0]), rows[1]),
        (x - 2400, y),
        max_rollouts=8000,
        seed=0,
    )
    assert misses(model(x - 2400), y).mean() < 0.1


@dataclass
class Start:
    place: np.ndarray


def test_an_objective_gets_copies_of_any_rows():
    def cost(model, rows):
        for row in rows:
            row.place += model(torch.tensor(row.place)).detach().numpy()
        return [np.abs(row.place).sum() for row in rows]

    starts = [Start(row.numpy().copy()) for row in X[:20]]
    psotrain.evolve(nn.Linear(2, 2), cost, starts, max_rollouts=400, seed=0)
    assert np.array_equal([row.place for row in starts], X[:20])


@pytest.mark.parametrize(
    ("held", "read"),
    [
        (lambda x: pd.DataFrame(x).assign(kind="a"), lambda rows: rows[[0, 1]].to_numpy()),
        (scipy.sparse.csr_matrix, lambda rows: rows.toarray()),
        (lambda x: x.astype(">f4"), lambda rows: rows.astype("f4")),
    ],
)
def test_rows_of_other_kinds_train_and_are_told_apart(held, read, tmp_path):
    def cost(model, rows):
        return (model(torch.tensor(read(rows))) - 1).abs().sum(dim=1)

    train = partial(psotrain.evolve, max_rollouts=4000, seed=0, checkpoint=tmp_path / "a")
    assert train(nn.Linear(2, 1), cost, held(X.numpy())).best_loss < 0.2
    with pytest.raises(ValueError, match="differs in its data"):
        train(nn.Linear(2, 1), cost, held(2 * X.numpy()))


def test_what_comes_beside_a_cost_is_refused():
    with pytest.raises(TypeError, match="not a tuple"):
        psotrain.evolve(nn.Linear(2, 1), lambda model: (model(X).sum(), 7))


def test_an_objective_may_run_the_model_in_threads():
    with ThreadPoolExecutor(1) as pool:

        def cost(model):
            return pool.submit(lambda: (model(X) - 1).abs().mean().item()).result()

        assert psotrain.evolve(nn.Linear(2, 1), cost, max_rollouts=400, seed=0).best_loss < 0.1


def test_a_rare_miss_is_noise():
    def miss(model):
        return float(model(torch.ones(1, 2)).abs() + torch.rand(()) > 0.9)

    nn.init.zeros_((model := nn.Linear(2, 1, bias=False)).weight)
    result = psotrain.evolve(model, miss, callback=lambda _: True, seed=0)
    assert result.method == "pso-rank+guide"


def test_read_noise_is_not_taken_for_rows_that_mix():
    class Chip(nn.Module):
        random = np.random.default_rng(0)

        def forward(self, x):
            return x.tanh() + 0.01 * torch.tensor(self.random.normal(size=x.shape)).float()

    plan = psotrain.explain(mlp(2, 8, 1, activation=Chip), (X, Y), nn.MSELoss())
    assert plan.method == "pso-rank+guide" and "noise" in str(plan)


def test_a_range_that_is_kept_as_a_number_is_not_stretched_by_trials():
    class Ranged(nn.Module):
        top = 0.1

        def forward(self, x):
            self.top = max(self.top, float(x.abs().max()))
            return x / self.top

    model = nn.Sequential(nn.Linear(2, 4), Ranged(), nn.Linear(4, 2))
    psotrain.explain(model, (X, (Y[:, 0] > 0).long()), lambda out, y: (out.argmax(1) != y).float())
    assert model[1].top == 0.1


def test_draws_that_a_callback_switches_on_spare_the_global_generator():
    model = nn.Sequential(nn.Linear(2, 8), nn.Dropout(0.0), nn.Linear(8, 1))
    before = torch.get_rng_state()
    by_fit(model, nn.MSELoss(), callback=lambda _: setattr(model[1], "p", 0.1))
    assert torch.get_rng_state().equal(before)


def test_a_model_may_use_torch_func():
    class Slope(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = mlp(2, 8, 1)

        def forward(self, x):
            return torch.func.jvp(self.net, (x,), (torch.ones_like(x),))[1]

    assert psotrain.fit(Slope(), (X, Y), nn.MSELoss(), max_evals=400, seed=0).best_loss < 0.01


def test_sets_of_nodes_with_one_target_each():
    class Pooled(nn.Module):
        def __init__(self):
            super().__init__()
            self.node = nn.Linear(2, 1)

        def forward(self, x, members):
            return self.node(x)[members.T].mean(dim=1)

    members = torch.arange(120).view(4, 30)
    data = (X, members), X[members.T].sum(dim=(1, 2))[:, None]
    assert psotrain.fit(Pooled(), data, nn.MSELoss(), max_evals=300, seed=0).best_loss < 1e-6


def test_a_slow_loss_is_not_tried_row_by_row(monkeypatch):
    def loss(output, y):
        now[0] += 0.1
        return float(np.abs(output.numpy() - y.numpy()).mean())

    now = [0.0]
    for clock in ("perf_counter", "monotonic"):
        monkeypatch.setattr(time, clock, lambda: now[0] + time.process_time())
    psotrain.fit(model := mlp(2, 8, 1), (X, Y), loss, max_seconds=6, seed=0)
    assert now[0] < 8 and error(model) < 0.2


@pytest.mark.parametrize("mode", ["single", "sync", "async"])
def test_statistics_of_observations_that_would_be_lost_are_refused(mode):
    def make():
        return gymnasium.wrappers.NormalizeObservation(Mirror(Episodes({})))

    vectors = {"sync": gymnasium.vector.SyncVectorEnv, "async": gymnasium.vector.AsyncVectorEnv}
    env = make() if mode == "single" else vectors[mode]([make])
    with pytest.raises(ValueError, match="Leave that wrapper out"):
        psotrain.fit_policy(nn.Linear(2, 1), env)
    env.close()


class Careless(Algorithm):
    name = "_careless"

    def step(self, swarm):
        swarm.memory["seen"] = swarm.memory.get("seen", np.zeros(2)) + 1
        swarm.g *= 0.9 ** swarm.memory["seen"][0]
        yield from swarm.fly(swarm.accelerate(0.5, (1.5, swarm.g)))


def test_a_rule_of_ones_own_cannot_spoil_the_result_or_the_checkpoint(tmp_path):
    def f(x):
        return sphere(x - 1)

    run = partial(psotrain.minimize, f, (-5, 5), dim=2, algorithm=Careless(), max_evals=600, seed=0)
    run(checkpoint=tmp_path / "a", callback=lambda status: status.generation == 5)
    result = run(checkpoint=tmp_path / "a")
    assert result.best_loss == float(f(result.best_x[None])) == run().best_loss


def test_names_stay_apart_and_stay_text():
    class Mine(PSO):
        pass

    assert Mine().label == "Mine"
    report = psotrain.compare(
        mlp(2, 2, 1), (X, Y), functional.l1_loss, [Careless()], 1, max_evals=90
    )
    assert [text.get_text() for text in report.plot().legends[0].get_texts()] == ["_careless"]


def test_a_first_guess_gives_the_scales_where_the_bounds_do_not():
    def f(x):
        return sphere(x / torch.tensor([2e-4, 0.03, 700]) - 1)

    result = psotrain.minimize(f, (0, math.inf), x0=[1e-4, 0.05, 400], max_evals=600, seed=0)
    assert result.best_loss < 1e-5


def test_losses_may_be_a_series_with_any_index():
    search = psotrain.Search((-1, 1), dim=2, seed=0)
    losses = sphere(search.ask())
    search.tell(pd.Series(losses.numpy(), index=range(50, 50 + len(losses))))
    assert search.result.best_loss == losses.min()
