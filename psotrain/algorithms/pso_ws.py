"""Winner-strategy PSO: Aote, Raghuwanshi and Malik, "Learning in particle swarm optimization".

Readings: the printed rule follows the winner's velocity, so no position enters it, and it does no
better than its start; the default follows the winner's position. Phi, "Clerc's coefficient", has no
value; his 0.729 does better in 100 dimensions than the 1.496 that goes with it.
A particle that fails takes the place that its winner had before the move. The paper gives no c1
or velocity limit.
"""

from dataclasses import dataclass

import torch

from psotrain.support import checks
from psotrain.swarm.particles import choose, put, take
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.rules.parts import rescore_positions
from psotrain.swarm.rules.schedules import Ramp, linear
from psotrain.swarm.state import Step, Swarm


@dataclass(frozen=True, kw_only=True)
class PSOWS(Algorithm):
    """Each particle follows its winner, the next better one, and takes its place on failing.

    The swarm has as many particles as there are dimensions, but at least 30.

    Args:
        inertia: w, a constant or its first and last value.
        phi: The winner's pull.
        c1: The pull of its own best on the best particle, which has no winner.
        follow: The winner's "position", or its "velocity" as printed.
    """

    name = "pso-ws"
    citation = "Aote, Raghuwanshi and Malik"
    grade = "A"
    usual_success = 0.3

    inertia: Ramp = (0.9, 0.4)
    phi: float = 0.729
    c1: float = 2.0
    follow: str = "position"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("thing to follow", self.follow, ("position", "velocity"))

    def swarm_size(self, dim: int) -> int:
        return max(dim, 30)

    def rescore(self, swarm: Swarm) -> Step:
        return rescore_positions(swarm)

    def step(self, swarm: Swarm) -> Step:
        order = swarm.f.argsort(dim=1, stable=True)
        best, winners = order[:, :1], put(order, order, order.roll(1, dims=1))
        old_x, old_f, winners_x = swarm.x, swarm.f, take(swarm.x, winners)
        gap = winners_x - old_x if self.follow == "position" else take(swarm.v, winners) - swarm.v
        gap = put(gap.mul_(self.phi), best, self.c1 * (take(swarm.p, best) - take(old_x, best)))
        r, w = swarm.random.coefficients(*swarm.shape), linear(self.inertia, swarm.progress)
        yield from swarm.fly(torch.addcmul(r.mul_(gap), w, swarm.v))

        fails = (swarm.f >= old_f) & ~swarm.one_of(best)
        swarm.x = choose(fails, winners_x, swarm.x)
        swarm.f = choose(fails, take(old_f, winners), swarm.f)
