"""Every entry point, stopped after each generation of a short run, ends as if it had not been."""

import pickle
from itertools import count

import pytest
import torch
from torch import nn

import psotrain
from tests.helpers import mlp, sphere
from tests.nn.loops.test_real_environments import Side

X = torch.linspace(-1, 1, 60).view(30, 2)


def trained(train):
    def run(**options):
        torch.manual_seed(0)
        train(model := mlp(2, 3, 1), seed=0, **options)
        return nn.utils.parameters_to_vector(model.parameters())

    return run


def steer(model, x):
    return (x[:, :1] + model(x) + model(x / 2)).abs()[:, 0]


def policy(model, **options):
    model[0], model[-1] = nn.Linear(1, 3), nn.Linear(3, 2)
    psotrain.fit_policy(model, Side, max_steps=600, **options)


def fitting(**fixed):
    data = X, X[:, :1].square()
    return trained(lambda model, **k: psotrain.fit(model, data, nn.L1Loss(), **fixed, **k))


def minimising(**fixed):
    return lambda **k: psotrain.minimize(sphere, (-1, 2), dim=2, seed=0, **fixed, **k).best_x


RUNS = {
    "minimize": minimising(max_evals=200),
    "noisy": minimising(max_evals=100, noisy=True),
    "constrained": minimising(max_evals=150, constraints=lambda x: 1 - x.sum(-1)),
    "guide": fitting(max_evals=200, guide=True, validation=0.3),
    "swarm": fitting(max_evals=300, guide=False, batch_size=10),
    "box": fitting(max_evals=150, bounds=(-1, 1)),
    "evolve": trained(
        lambda m, **k: psotrain.evolve(m, steer, X, particles=32, max_rollouts=300, **k)
    ),
    "policy": trained(policy),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*nothing")
@pytest.mark.parametrize("name", RUNS)
def test_a_run_resumes_from_every_generation(name, tmp_path):
    seen, run = [], RUNS[name]
    whole = run(callback=seen.append)
    assert len(seen) > 2
    for stop in range(1, len(seen)):
        file = tmp_path / f"{stop}.pt"
        run(checkpoint=file, callback=lambda status, stop=stop: status.generation == stop)
        assert run(checkpoint=file).equal(whole), stop


@pytest.mark.parametrize("pickles", [False, True])
def test_a_search_outlives_an_error_in_any_tell(pickles):
    def run(failing):
        armed = []

        def constraint(x):
            if armed:
                raise armed.pop()
            return 1 - x.sum(-1)

        search = psotrain.Search((-1, 2), 2, max_evals=150, seed=0, constraints=constraint)
        for turn in count():
            if search.done:
                return search.result.best_x, turn
            armed += [KeyboardInterrupt()] * (turn == failing)
            try:
                search.tell(sphere(search.ask()))
            except KeyboardInterrupt:
                search = pickle.loads(pickle.dumps(search)) if pickles else search

    whole, turns = run(None)
    assert all(run(failing)[0].equal(whole) for failing in range(turns - 1))
