"""The calls that the samples in `release-0.2` were made by. What they ask for may never change.

Beside the samples, `outcomes.json` holds what each call returned at its stop, and the loss that
the release ended with when it went on from there.
"""

from functools import partial

import torch
from torch import nn

from psotrain import fit, minimize
from tests.running.stored_runs import network, rows, waves


def error_rate(output, target):
    return (output.argmax(dim=1) != target).float().mean()


def far_from_the_mean(output, target):
    """It prefers the targets to the same shuffled, but most of all an output that never varies."""
    return (output - target).abs().median() + 5 * output.std(dim=0).sum()


def classifying(loss_fn, inputs=4, hidden=6, **options):
    x, y = rows(200, inputs)
    data = x, (y[:, 0] > y[:, 1]).long()
    return fit(network(inputs, hidden), data, loss_fn, **{"max_evals": 3000, "seed": 0} | options)


def misled(**options):
    options = {"max_evals": 4000, "seed": 0} | options
    return fit(network(4, 3), rows(64, 4), far_from_the_mean, **options)


def constrained(**options):
    options = {"dim": 4, "max_evals": 3000, "seed": 0} | options
    return minimize(_bowl, (-5, 9), constraints=lambda x: x.sum(dim=1) - 2, **options)


def noisy(**options):
    options = {"dim": 4, "max_evals": 3000, "seed": 0, "noisy": True} | options
    return minimize(lambda x: _bowl(x) + (1e4 * x.sum(dim=1)).sin() / 10, (-5, 9), **options)


def _bowl(x):
    return (x - 1).square().sum(dim=1)


RUNS = {  # Each with the share of its budget at which it was stopped.
    "guide": (partial(classifying, nn.CrossEntropyLoss()), 0.3),
    "stand-in": (partial(classifying, error_rate, validation=0.25, patience=500), 0.3),
    "last-search": (partial(classifying, error_rate), 0.92),
    "last-bias": (partial(classifying, error_rate, 64, 48), 0.98),
    "dropped-stand-in": (misled, 0.6),
    "constraints": (constrained, 0.1),
    "noisy": (noisy, 0.1),
}


def table():
    x = waves(80, 3).double()
    return x.numpy(), torch.where(x[:, 0] > x[:, 1], 7, 3).numpy()
