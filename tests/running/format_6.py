"""The calls that made the samples in `checkpoints-6`. What they ask for may never change."""

from tests.running import release_4

RUNS = {name: release_4.RUNS[name] for name in ("readout", "surrogate", "evolve", "policy-swarm")}
