"""What every algorithm in the registry promises."""

import math
import pickle
from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint
from torch import nn

import psotrain
from psotrain import Search, fit, minimize
from psotrain.algorithms.registry import resolve
from psotrain.minimising.box import Box
from psotrain.swarm.accounting.budget import Budget
from psotrain.swarm.engine import Engine, answer
from tests.helpers import CPU, Spy, at, below, mlp, sphere

pytestmark = pytest.mark.parametrize("name", psotrain.list_algorithms())


@settings(max_examples=8)
@given(max_evals=st.integers(1, 500), runs=st.integers(1, 3), dim=st.integers(1, 5))
def test_budget_is_spent_exactly_and_the_best_point_seen_is_returned(name, max_evals, runs, dim):
    f = Spy(lambda x: sphere(x - 1) - 100)
    result = minimize(f, (-5, 5), dim=dim, algorithm=name, max_evals=max_evals, runs=runs, seed=1)
    assert len(f.points) == runs * max_evals
    assert (result.evals, result.stop_reason) == (max_evals, "max_evals")
    assert result.best_loss == f.f(f.points).min() == f.f(result.best_x) == result.history[-1]
    assert result.run_losses.shape == (runs,)
    assert list(result.history) == sorted(result.history, reverse=True)
    assert len(result.history) == result.generations


@pytest.mark.parametrize("optimum", [11.0, 10.0], ids=["near a wall", "in a corner"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_optimum_is_found_from_inside_the_box(name, optimum, dtype):
    f = Spy(lambda x: sphere(x - optimum) - 7)
    options = {"max_evals": 12_000, "seed": 0, "dtype": dtype, "callback": below(-7 + 0.009)}
    result = minimize(f, (10, 20), dim=3, algorithm=name, **options)
    assert ((f.points >= 10) & (f.points <= 20)).all()
    assert f.points.dtype == result.best_x.dtype == dtype
    assert result.best_loss < -7 + 0.01


def test_seed_alone_decides_the_result(name):
    def run(seed):
        torch.rand(3)
        before = torch.get_rng_state()
        result = minimize(sphere, (-5, 9), dim=4, algorithm=name, max_evals=900, seed=seed)
        assert torch.get_rng_state().equal(before)
        return result.best_x

    assert run(3).equal(run(3))
    assert not run(3).equal(run(4))


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_run_recovers_from_a_first_generation_that_is_not_finite(name, bad):
    f = Spy(lambda x: sphere(x) if len(f.calls) > 1 else torch.full((len(x),), bad))
    result = minimize(
        f, (-5, 9), dim=2, algorithm=name, max_evals=4000, seed=0, callback=below(0.09)
    )
    assert ((f.points >= -5) & (f.points <= 9)).all()
    assert 0 <= result.best_loss < 0.1


def test_nan_in_part_of_the_box_counts_as_worst(name):
    f = Spy(lambda x: torch.where(x[:, 0] < 0, math.nan, sphere(x - 1)))
    result = minimize(
        f, (-5, 5), dim=2, algorithm=name, max_evals=4000, seed=0, callback=below(0.09)
    )
    assert f.points.isfinite().all()
    assert result.best_loss < 0.1


def test_error_if_no_loss_is_ever_finite(name):
    with pytest.raises(ValueError, match="never finite"):
        minimize(lambda x: x[:, 0] * math.nan, (1, 2), dim=2, algorithm=name, max_evals=500)


def test_best_point_of_the_first_generation_is_kept(name):
    f = Spy(lambda x: sphere(x) + 1000 * (len(f.calls) > 1))
    result = minimize(f, (-5, 5), dim=3, algorithm=name, max_evals=900, seed=0)
    assert result.best_x.equal(f.calls[0][sphere(f.calls[0]).argmin()])


def test_x0_is_never_bettered_by_something_worse(name):
    result = minimize(lambda x: sphere(x - 2), (-5, 5), x0=[2, 2], algorithm=name, max_evals=300)
    assert result.best_loss == 0


@pytest.mark.slow
def test_ask_and_tell_give_the_bits_of_minimize_though_pickled_between(name):
    search = Search((-5, 9), dim=4, algorithm=name, max_evals=501, seed=5)
    while not search.done:
        points = search.ask()
        search = pickle.loads(pickle.dumps(search))
        search.tell(sphere(points))
    result = minimize(sphere, (-5, 9), dim=4, algorithm=name, max_evals=501, seed=5)
    assert search.result.best_x.equal(result.best_x)
    assert search.result.history == result.history


def test_constraints_mean_the_same_in_any_units(name):
    matrix = torch.randn(5, 10, dtype=torch.float64)

    def run(unit):
        equal = LinearConstraint(unit * matrix.numpy(), 0, 0)
        options = {"algorithm": name, "max_evals": 90, "seed": 0}
        return minimize(lambda x: sphere(x - 1), (-5, 5), dim=10, constraints=equal, **options)

    usual = run(1)
    for result in map(run, (1e9, 1e-9)):
        assert result.feasible and (matrix @ result.best_x).abs().max() < 1e-9
        assert result.best_loss == pytest.approx(usual.best_loss, rel=1e-6)


def test_a_changed_constraint_is_refused_on_resuming(name, tmp_path):
    def run(row, max_evals):
        options = {"algorithm": name, "max_evals": max_evals, "checkpoint": tmp_path / "run"}
        limits = [LinearConstraint([row], ub=1), Bounds(0, 3)]
        return minimize(lambda x: sphere(x - 2), (-5, 5), x0=[1, 2], constraints=limits, **options)

    assert run([1, 0], 60).best_x.tolist() == run([1, 0], 90).best_x.tolist() == [1, 2]
    with pytest.raises(ValueError, match="breaks the constraints"):
        run([1, 1], 120)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 20_000])
def test_extreme_dimensions_work_with_the_defaults(name, dim):
    options = {"max_evals": 45, "seed": 0, "dtype": torch.float32, "callback": at(2)}
    result = minimize(sphere, (-1, 2), dim=dim, algorithm=name, **options)
    assert result.best_x.shape == (dim,)
    assert result.best_loss == pytest.approx(float(sphere(result.best_x)))


@pytest.mark.slow
@pytest.mark.parametrize("readout", ["search", "solve"])
def test_it_trains_a_network(name, readout):
    x = torch.randn(64, 3)
    y, model = (x[:, :1] - x[:, 1:2]).tanh(), mlp(3, 4, 1)
    enough = lambda status: status.generation > 10 and status.best_loss < 0.1 * y.var()  # noqa: E731
    options = {"readout": readout, "max_evals": 6000, "seed": 0, "callback": enough}
    fit(model, (x, y), nn.MSELoss(), algorithm=name, **options)
    assert (model(x) - y).square().mean() < 0.15 * y.var()


@pytest.mark.slow
def test_runs_of_a_batch_do_not_influence_each_other(name):
    def run(neighbour):
        box = Box((-5, 9), 12, None, None, CPU, torch.float64)
        engine = Engine(resolve(name), box, Budget(1200, None, runs=3), 8, seed=0)
        score = engine._score

        def score_run_1_differently(request):
            losses = yield from score(request)
            losses[1] = torch.where(losses[1].isfinite(), neighbour(request.points[1]), losses[1])
            return losses

        engine._score = score_run_1_differently
        while engine.stop_reason is None:
            answer(engine.generation(), sphere)
        return engine.swarm.g[:, 0]

    first, second = run(sphere), run(lambda x: (3 * x).sin().sum(dim=1).round())
    assert first[[0, 2]].equal(second[[0, 2]])
    assert not first[1].equal(second[1])
    assert not first[0].equal(first[2])


@pytest.mark.parametrize("boundary", ["clamp", "skip"])
@pytest.mark.filterwarnings("ignore:boundary is ignored")
def test_other_boundaries_the_chaotic_start_and_the_smallest_swarm(name, boundary):
    rule = replace(resolve(name), boundary=boundary, initialiser="chaotic")
    f = Spy(lambda x: sphere(x - 11))
    options = {"particles": rule.fewest_particles, "max_evals": 150, "runs": 2, "seed": 0}
    result = minimize(f, (10, 20), dim=3, algorithm=rule, **options)
    assert ((f.points >= 10) & (f.points <= 20)).all()
    assert len(f.points) == result.history.run_evals[-1].sum() <= 300
    assert result.best_loss == f.f(f.points).min()
