"""FlexiPSO: Kathrada (2009).

Reconstructed, and the weakest stand-in here. Lim and Isa give the blend of global and local bests
and the values of epsilon and alpha, but the roles of those two are invented.
"""

from dataclasses import dataclass

import torch

from psotrain.swarm.particles import choose, take
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.rules.parts import one_coordinate, ring_leaders
from psotrain.swarm.rules.schedules import Ramp, linear
from psotrain.swarm.state import Request, Step, Swarm


@dataclass(frozen=True, kw_only=True)
class FlexiPSO(Algorithm):
    """Follows the global and the ring's best, and now and then jumps next to the global one.

    Args:
        inertia: w, a constant or its first and last value.
        epsilon: The chance of a jump to the swarm's best, with one coordinate drawn anew.
        alpha: A speed below this share of the range is drawn anew.
    """

    name = "flexi-pso"
    citation = "Kathrada (2009)"
    grade = "C"

    inertia: Ramp = (0.5, 0.0)
    epsilon: float = 0.1
    alpha: float = 1e-4

    def step(self, swarm: Swarm) -> Step:
        random, w = swarm.random, linear(self.inertia, swarm.progress)
        local = take(swarm.p, ring_leaders(swarm.pf))
        v = swarm.accelerate(w, (2.0, swarm.p), (1.0, swarm.g), (1.0, local))
        slow = self.alpha * swarm.width
        v = torch.where(v.abs() < slow, slow * (2 * random.coefficients(*swarm.shape) - 1), v)
        x, v, inside = swarm.move(swarm.x, v)

        jumps = random.uniform(swarm.runs, swarm.size) < self.epsilon
        anywhere = torch.lerp(*swarm.space.extent(swarm), random.uniform(swarm.runs, swarm.size, 1))
        landing = torch.where(one_coordinate(swarm, swarm.size), anywhere, swarm.g)
        x, swarm.v = choose(jumps, swarm.space.clamp(landing), x), v * ~jumps[..., None]
        inside = None if inside is None else inside | jumps
        swarm.arrive(x, (yield Request(x, inside)), inside)
