"""The calls that made the samples in `checkpoints-6`. What they ask for may never change."""

from functools import partial

from torch import nn

from tests.running import release_4
from tests.running.stored_runs import network, training

_small = partial(training, partial(network, 4, 3), nn.MSELoss())
RUNS = {name: release_4.RUNS[name] for name in ("surrogate", "evolve", "policy-swarm")} | {
    "readout": (partial(_small, algorithm="pso-rank+readout"), 9),
    "ensemble": (partial(_small, algorithm="ensemble"), 5),
    "gauss-newton": (partial(_small, guide=True), 5),
}
RUNS |= {f"{name}-2": RUNS[name] for name in ("surrogate", "gauss-newton")}  # The guide's state 2.
