"""The calls that made the samples in `release-0.4`. What they ask for may never change.

Beside the samples, `outcomes.json` holds what each call returned at its stop, and the loss that the
release ended with when it went on from there.
"""

from functools import partial

import torch
from torch import nn

import psotrain
from tests.running import releases
from tests.running.release_2 import classifying, error_rate
from tests.running.stored_runs import network, training, waves


def steer(model, x):
    for _ in range(3):
        x = x + model(x).clamp(-1, 1)
    return x.abs().sum(dim=1)


def loop(objective=steer, data=waves(40, 2), max_evals=6000, **options):  # noqa: B008
    return psotrain.evolve(
        network(2, 4), objective, data, max_rollouts=max_evals, seed=0, **options
    )


def policy(max_evals=12_000, **options):
    return releases.policy(max_steps=max_evals, **options)


def _one_number(model):
    return steer(model, waves(8, 2)).mean()


def _in_numpy(output, target):
    return ((output.numpy() - target.numpy()) ** 2).mean(axis=1)


_small, _mse = partial(network, 4, 3), nn.MSELoss()
RUNS = {  # Each with the generation after which it was stopped.
    "swarm": (partial(training, _small, _mse, algorithm="cso", readout="search"), 9),
    "readout": (partial(training, _small, _mse), 9),
    "subspace": (partial(training, _small, nn.L1Loss(), subspace=2, batch_size=16), 12),
    "box": (partial(training, _small, _mse, algorithm="pso", bounds=(-1, 1)), 9),
    "batch-norm": (partial(releases.with_layer, "batch-norm"), 9),
    "backprop": (partial(releases.with_layer, "signs", guide="backprop"), 9),
    "surrogate": (partial(classifying, error_rate, validation=0.25, patience=500), 9),
    "thresholds": (partial(classifying, error_rate), 44),
    "race": (partial(training, _small, _in_numpy, guide=True, max_evals=4000), 10),
    "evolve": (partial(loop, validation=0.25), 60),
    "evolve-swarm": (partial(loop, algorithm="pso"), 5),
    "evolve-cma": (partial(loop, _one_number, None, max_evals=900), 12),
    "policy": (policy, 4),
    "policy-swarm": (partial(policy, algorithm="pso-rank"), 5),
}


def table():
    x = waves(80, 3).double()
    return x.numpy(), (x[:, 0] * x[:, 1] + torch.sin(x[:, 2])).numpy()
