"""The competitive swarm optimiser: Cheng and Jin (2015), IEEE Transactions on Cybernetics."""

from dataclasses import dataclass

import torch

from psotrain.swarm.particles import take
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.rules.parts import rescore_positions
from psotrain.swarm.state import Step, Swarm

# From this many dimensions: the authors' swarm size, and their phi for separable functions.
_SETTINGS = ((5000, 1500, 0.2), (2000, 1000, 0.2), (1000, 500, 0.15), (500, 250, 0.1), (0, 100, 0))


@dataclass(frozen=True, kw_only=True)
class CSO(Algorithm):
    """Particles meet in random pairs, and the loser learns from the winner. It uses no bests.

    A generation costs half of the swarm's size in evaluations. There is no velocity limit.

    Args:
        phi: The pull of the mean position. The default grows with the dimension, from 0 to 0.2.
    """

    name = "cso"
    citation = "Cheng and Jin (2015)"
    grade = "B"
    unused = ("max_speed",)
    usual_success = 0.3

    phi: float | None = None

    def swarm_size(self, dim: int) -> int:
        return next(size for least, size, _ in _SETTINGS if dim >= least)

    def start(self, swarm: Swarm) -> Step:
        yield from super().start(swarm)
        swarm.v = torch.zeros_like(swarm.v)

    def rescore(self, swarm: Swarm) -> Step:
        return rescore_positions(swarm)

    def step(self, swarm: Swarm) -> Step:
        usual_phi = next(phi for least, _, phi in _SETTINGS if swarm.dim >= least)
        phi, half = usual_phi if self.phi is None else self.phi, swarm.size // 2
        shuffled = swarm.random.permutations(swarm.runs, swarm.size)
        first, second = shuffled[:, :half], shuffled[:, half : 2 * half]
        losers = torch.where(take(swarm.f, first) > take(swarm.f, second), first, second)
        x, winners = take(swarm.x, losers), take(swarm.x, first + second - losers)
        r = swarm.random.coefficients(3 if phi else 2, *x.shape)
        v = r[0].mul_(take(swarm.v, losers)).addcmul_(r[1], winners.sub_(x))
        if phi:
            v.addcmul_(r[2], swarm.x.mean(dim=1, keepdim=True) - x, value=phi)
        yield from swarm.fly_some(losers, v, limited=False)
