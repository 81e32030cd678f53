"""The calls that made the samples in `checkpoints-3`. What they ask for may never change."""

from functools import partial

import torch

from psotrain import fit
from tests.running.release_2 import classifying, error_rate
from tests.running.stored_runs import network, rows


def simulated(**options):
    model = network(4, 12)

    def loss(output, goal):
        misses = (output.numpy().prod(axis=1) - goal[:, 0].numpy()) ** 2
        return misses + float(torch.cumsum(model[0].weight, 1).norm()) / 100

    return fit(model, rows(64, 4), loss, **{"max_evals": 3000, "seed": 0} | options)


RUNS = {  # Each with the share of its budget at which it was stopped.
    "stand-in": (
        partial(classifying, error_rate, validation=0.25, patience=500, max_evals=1000),
        0.3,
    ),
    "own-loss": (partial(classifying, error_rate, max_evals=1000), 0.85),
    "penalty": (simulated, 0.3),
}
