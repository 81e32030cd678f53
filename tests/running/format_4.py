"""The calls that made the samples in `checkpoints-4`. What they ask for may never change."""

from torch import nn

from psotrain import fit
from tests.running.stored_runs import network, rows


def linked(**options):
    model = network(4, 40, nn.LayerNorm(40), nn.Hardshrink())
    return fit(model, rows(64, 4), nn.L1Loss(), **{"max_evals": 1500, "seed": 0} | options)


RUNS = {"linked": (linked, 0.4)}  # With the share of its budget at which it was stopped.
