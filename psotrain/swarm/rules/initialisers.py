"""How a swarm finds its first positions and velocities."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from psotrain.swarm.particles import take
from psotrain.swarm.state import Step, Swarm

_CHAOTIC_STEPS = 50  # Z, which the paper does not give.


def uniform(swarm: Swarm) -> Step:
    swarm.settle(*(yield from swarm.probe(_place(swarm, swarm.random.uniform(*swarm.shape)))))


def outward(swarm: Swarm) -> Step:
    """Velocities come from the starting box too: Akbari and Ziarati (2011), section 5.1."""
    yield from uniform(swarm)
    low, high = swarm.space.start
    swarm.v = low + swarm.random.uniform(*swarm.shape) * (high - low)


def chaotic(swarm: Swarm) -> Step:
    """The better half of chaotic points and their opposites: Ang et al. (2021), algorithm 1."""
    unit = swarm.random.uniform(*swarm.shape)
    for _ in range(_CHAOTIC_STEPS):
        unit = unit.mul_(math.pi).sin_().abs_()  # (5); rounding can take it just below zero.
    x, f = yield from swarm.probe(_place(swarm, torch.cat([unit, 1 - unit], dim=1)))  # (6), (7)
    best = f.argsort(dim=1, stable=True)[:, : swarm.size]
    swarm.settle(take(x, best), take(f, best))


def _place(swarm: Swarm, unit: Tensor) -> Tensor:
    """Map the unit cube to the starting box. The user's own points go first."""
    low, high = swarm.space.start
    x = low + unit * (high - low)
    if swarm.space.x0 is not None:
        x[:, : len(swarm.space.x0)] = swarm.space.x0
    return x


INITIALISERS: dict[str, Callable[[Swarm], Step]] = {
    "uniform": uniform,
    "outward": outward,
    "chaotic": chaotic,
}
