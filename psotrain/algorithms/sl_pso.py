"""Social learning PSO: Cheng and Jin (2015), Information Sciences."""

import math
from dataclasses import dataclass

import torch

from psotrain.swarm.particles import take
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.rules.parts import rescore_positions
from psotrain.swarm.state import Step, Swarm


@dataclass(frozen=True, kw_only=True)
class SLPSO(Algorithm):
    """Each coordinate imitates a random better particle. It uses no bests and no velocity limit.

    Only the particles that move are evaluated.

    Args:
        epsilon: The pull of the mean position. The default is 0.0001 per dimension, up to 0.1.
    """

    name = "sl-pso"
    citation = "Cheng and Jin (2015)"
    grade = "B"
    unused = ("max_speed",)
    usual_success = 0.3

    epsilon: float | None = None

    def swarm_size(self, dim: int) -> int:
        return 100 + dim // 10

    def start(self, swarm: Swarm) -> Step:
        yield from super().start(swarm)
        swarm.v = torch.zeros_like(swarm.v)

    def rescore(self, swarm: Swarm) -> Step:
        return rescore_positions(swarm)

    def step(self, swarm: Swarm) -> Step:
        runs, size, dim = swarm.shape
        epsilon = min(1e-4 * dim, 0.1) if self.epsilon is None else self.epsilon
        order = swarm.f.argsort(dim=1, stable=True)
        ranked, learners = take(swarm.x, order), order[:, 1:]  # The best stays.
        rank, x = swarm.indices(size)[1:].to(swarm.x.dtype), ranked[:, 1:]
        pick, r1, r2, r3 = swarm.random.coefficients(4, *x.shape)
        demonstrators = ranked.gather(1, pick.mul_(rank[:, None]).long())
        v = r1.mul_(take(swarm.v, learners)).addcmul_(r2, demonstrators - x)
        v.addcmul_(r3, swarm.x.mean(dim=1, keepdim=True) - x, value=epsilon)
        chance = ((rank + 1) / size) ** (0.5 * math.log(math.ceil(dim / 100)))
        moves = swarm.random.uniform(runs, size - 1) < chance if dim > 100 else None
        yield from swarm.fly_some(learners, v, moves, limited=False)
