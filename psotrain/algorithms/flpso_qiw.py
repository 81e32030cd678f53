"""Feedback learning PSO with a quadratic inertia weight: Tang, Wang and Fang (2011).

Reconstructed. The abstract confirms its four parts, and Lim and Isa give its constants, but every
formula is a stand-in.
"""

from dataclasses import dataclass

import torch

from psotrain.algorithms.clpso import learn
from psotrain.swarm.particles import choose, ranks
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.rules.parts import count_stalls, mutant_of_best
from psotrain.swarm.rules.schedules import Ramp, linear
from psotrain.swarm.state import Step, Swarm


@dataclass(frozen=True, kw_only=True)
class FLPSOQIW(Algorithm):
    """CLPSO in which worse particles learn more, from the better half and from the swarm's best.

    Args:
        inertia: w, a constant or its first and last value. It falls quadratically.
        c1: The teacher's pull.
        c2: The pull of the swarm's best on the worst particle.
        refresh_gap: m, the failed moves in a row after which teachers are picked again.
    """

    name = "flpso-qiw"
    citation = "Tang, Wang and Fang (2011)"
    grade = "C"

    max_speed: float = 0.2
    inertia: Ramp = (0.9, 0.2)
    c1: Ramp = (2.0, 1.5)
    c2: Ramp = (1.0, 1.5)
    refresh_gap: int = 1

    def step(self, swarm: Swarm) -> Step:
        u, order = swarm.progress, swarm.pf.argsort(dim=1, stable=True)
        badness = ranks(swarm.pf)[..., None].to(u.dtype) / (swarm.size - 1)
        draws = swarm.random.integers(-(-swarm.size // 2), 2, swarm.runs, swarm.size * swarm.dim)
        candidates = order.expand(2, -1, -1).gather(2, draws).view(2, *swarm.shape)
        exemplar = learn(swarm, candidates, 0.1 + 0.9 * badness, self.refresh_gap)
        w = linear(self.inertia, 1 - (1 - u).square())
        pulls = (linear(self.c1, u), exemplar), (linear(self.c2, u) * badness, swarm.g)
        yield from swarm.fly(swarm.accelerate(w, *pulls))
        count_stalls(swarm, swarm.improved)

        reach = torch.where(swarm.random.uniform(swarm.runs, 1, 1) < 0.5, 0.1, 0.001)
        elite, f = yield from swarm.probe(mutant_of_best(swarm, reach * (1 - u)))
        adopts = swarm.one_of(swarm.pf.argmin(dim=1)) & (f < swarm.pf)
        swarm.p, swarm.pf = choose(adopts, elite, swarm.p), choose(adopts, f, swarm.pf)
