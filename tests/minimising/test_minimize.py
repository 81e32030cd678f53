import gc
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import stats

from psotrain import Search, minimize
from psotrain.algorithms import PSO, Constriction, PSORank
from psotrain.swarm.random import Random
from psotrain.swarm.spaces.boundaries import BOUNDARIES
from tests.helpers import CPU, Spy, sphere


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": (5, -5)}, "low is above high"),
        ({"bounds": ([0, 0], [1, 1])}, "length 2, but dim is 3"),
        ({"bounds": ([0, 0], [1, 1, 1])}, "low has length 2"),
        ({"bounds": [0, 1, 2]}, "one pair"),
        ({"bounds": (0, math.nan)}, "no NaN"),
        ({"dim": None}, "dim is needed"),
        ({"x0": [0, 0, 9]}, "x0 must lie inside"),
        ({"start": (-9, 0)}, "start must lie inside"),
        ({"algorithm": "pso-rnak"}, "did you mean 'pso-rank'"),
        ({"max_evals": 0}, "max_evals"),
        ({"max_seconds": -1}, "max_seconds"),
        ({"particles": 1}, "particles"),
        ({"runs": 1.5}, "runs"),
        ({"seed": -1}, "seed"),
        ({"device": "cuda:99"}, "not available"),
        ({"dtype": torch.int32}, "dtype"),
    ],
)
def test_bad_arguments_fail_before_any_evaluation(arguments, message):
    f = Spy()
    with pytest.raises(ValueError, match=message):
        minimize(f, **{"bounds": (-5, 5), "dim": 3} | arguments)
    assert not f.calls


@pytest.mark.parametrize(
    "make",
    [
        lambda: PSO(c1=math.nan),
        lambda: PSO(inertia=(1, 2, 3)),
        lambda: PSO(boundary="wrap"),
        lambda: PSO(max_speed=0),
        lambda: PSORank(m=1),
        lambda: PSORank(social_impact="no"),
        lambda: Constriction(phi=3),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(ValueError, match=r"must be|unknown"):
        make()


@pytest.mark.parametrize("f", [lambda x: x.sum(), lambda x: x.square()])
def test_wrong_shape_names_the_right_one(f):
    with pytest.raises(ValueError, match=r"shape \[30\].*vectorized=False"):
        minimize(f, (-1, 1), dim=3)


@pytest.mark.parametrize(
    ("f", "vectorized"),
    [
        (lambda x: sphere(x)[:, None], True),
        (lambda x: sphere(x).numpy(), True),
        (lambda x: sphere(x).tolist(), True),
        (lambda x: x.mul_(x).sum(dim=1), True),
        (lambda x: float(sphere(x)), False),
    ],
)
def test_every_form_of_objective_gives_the_same_run(f, vectorized):
    settings = {"dim": 2, "max_evals": 300, "seed": 0}
    found = minimize(f, (-1, 2), vectorized=vectorized, **settings)
    assert found.best_x.equal(minimize(sphere, (-1, 2), **settings).best_x)


def test_bounds_per_dimension_and_a_starting_box():
    f = Spy()
    low, high = np.array([1, -3, 2]), [2, 3, 2]
    result = minimize(f, (low, high), start=([1.5, 2, 2], high), max_evals=3000, seed=0)
    assert (f.calls[0] >= torch.tensor([1.5, 2, 2])).all()
    assert result.best_x.tolist() == pytest.approx([1, 0, 2], abs=1e-4)


def test_callback_sees_each_generation_and_can_stop():
    seen = []
    result = minimize(
        sphere, (-1, 1), dim=2, algorithm="pso", callback=lambda s: seen.append(s) or len(seen) == 4
    )
    assert [(s.generation, s.evals) for s in seen] == [(1, 30), (2, 60), (3, 90), (4, 120)]
    assert [s.best_loss for s in seen] == list(result.history)
    assert result.stop_reason == "callback"


def test_time_limit_stops_the_run():
    assert minimize(sphere, (-1, 1), dim=2, max_seconds=0.05).stop_reason == "max_seconds"


def test_an_unseeded_run_can_be_repeated():
    first = minimize(sphere, (-1, 1), dim=2, max_evals=90)
    assert minimize(sphere, (-1, 1), dim=2, max_evals=90, seed=first.seed).best_x.equal(
        first.best_x
    )


def test_search_survives_misuse():
    search = Search((-1, 1), dim=2, particles=30, max_evals=30, seed=0)
    with pytest.raises(RuntimeError, match="ask"):
        search.tell(torch.zeros(30))
    points = search.ask()
    with pytest.raises(ValueError, match=r"shape \[30\]"):
        search.tell(torch.zeros(29))
    assert search.ask().equal(points)
    search.tell(sphere(points))
    assert search.result.best_loss == sphere(points).min()
    with pytest.raises(RuntimeError, match="done"):
        search.ask()


def test_default_boundary_does_not_strand_a_one_sided_start():
    def ackley(x):
        waves = (2 * math.pi * x).cos().mean(dim=1).exp()
        return 20 + math.e - 20 * (-0.2 * x.square().mean(dim=1).sqrt()).exp() - waves

    settings = {"dim": 10, "start": (15, 30), "runs": 8, "max_evals": 15_000, "seed": 0}
    assert minimize(ackley, (-30, 30), algorithm="pso", **settings).run_losses.max() < 0.01
    stuck = minimize(ackley, (-30, 30), algorithm=PSO(boundary="clamp"), **settings)
    assert stuck.run_losses.max() > 19


@pytest.mark.parametrize(
    ("rule", "x", "v", "inside"),
    [
        ("reflect", [0.75, 0.5], [0, 2], None),
        ("clamp", [1, 0.5], [1, 2], None),
        ("skip", [1.25, 0.5], [1, 2], [[False]]),
    ],
)
def test_boundary_rules(rule, x, v, inside):
    moved = torch.tensor([[[1.25, 0.5]]]), torch.tensor([[[1.0, 2.0]]])
    found = BOUNDARIES[rule](*moved, lambda x: x.clamp(0, 1))
    assert (found[0].flatten().tolist(), found[1].flatten().tolist()) == (x, v)
    assert (found[2] if inside is None else found[2].tolist()) == inside


def test_fast_coefficients_are_uniform_and_uncorrelated():
    r = Random(0, CPU, torch.float64).coefficients(20_001, 4)
    assert r.min() > 0 and r.max() < 1
    assert stats.kstest(r.flatten(), "uniform").pvalue > 0.01
    assert (r.T.corrcoef() - torch.eye(4)).abs().max() < 0.03


def test_memory_stays_flat():
    counts = []

    def count_tensors(status):
        if status.generation in (50, 1050):
            counts.append(sum(type(x) is torch.Tensor for x in gc.get_objects()))

    gc.collect()
    minimize(
        sphere, (-1, 1), dim=5, algorithm="pso-rank", max_evals=30 * 1050, callback=count_tensors
    )
    assert counts[1] <= counts[0]


@pytest.mark.slow
def test_a_run_leaves_no_trace(tmp_path):
    program = """
import logging, random, sys, numpy, torch
def state():
    return (random.getstate(), numpy.random.get_state()[1].tolist(), torch.get_rng_state().tolist(),
            torch.get_num_threads(), torch.is_grad_enabled(), logging.root.handlers[:],
            logging.root.level, "matplotlib.pyplot" in sys.modules)
model = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Dropout())
x = torch.rand(9, 2)
before = state()
import psotrain
psotrain.minimize(lambda x: x.sum(1), (0, 1), dim=2, max_evals=90)
psotrain.fit(model, (x, x), torch.nn.MSELoss(), max_evals=400)
assert state() == before
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
    assert not list(tmp_path.iterdir())
