"""Multi-strategy learning PSO: Lin and Sun (2020). Equation numbers are the paper's.

Readings: one velocity rule has equation 2's difference term and equation 4's disturbed best.
Equation 5 as printed rises, while the text says that it falls; the power goes on r alone. The swarm
has stagnated when equations 8 and 9 are both below the threshold. A fleeing particle first moves to
its opposite point if that is better. Algorithm 1 draws at most 30 new points.

The paper gives none of c1 to c3, the threshold, the share that flees, its speed, m or R. The
coefficients and the threshold were chosen on four shifted functions outside its test set: Schwefel
2.21 and 2.22, the hyper-ellipsoid and noncontinuous Rastrigin. The share and the speed made little
difference there, and m and R were not tuned.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from psotrain.swarm.particles import choose, take
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.rules.schedules import Ramp, linear
from psotrain.swarm.state import Step, Swarm

_SPARE_POINTS = 30


@dataclass(frozen=True, kw_only=True)
class MSLPSO(Algorithm):
    """Inertia PSO with a difference term and a disturbed best. On stagnating, some particles flee.

    Args:
        inertia: w, a constant or its first and last value.
        c1: The pull of the particle's own best, and the push of its own worst.
        c2: The pull of the swarm's best, and the push of a poor starting point.
        c3: The weight of the difference between a better and a worse particle than the mean.
        sigma_max: The first spread of the disturbance, in the units of x. In training it is 0.
        threshold: The level of equations 8 and 9 below which the swarm has stagnated.
        flee_share: The share of the particles that then flee.
        flee_speed: Their first velocity limit, as a share of the usual one. It falls to zero.
        poor_points: m, the poor starting points that they flee from.
        poor_radius: R, the least distance between those, as a share of the box's diagonal.
    """

    name = "mslpso"
    citation = "Lin and Sun (2020)"
    grade = "A"
    usual_particles = 20

    inertia: Ramp = (0.9, 0.4)
    c1: float = 1.5
    c2: float = 1.5
    c3: float = 0.1
    sigma_max: float = 0.5
    threshold: float = 1e-9
    flee_share: float = 0.2
    flee_speed: float = 0.5
    poor_points: int = 5
    poor_radius: float = 0.25

    def __post_init__(self) -> None:
        super().__post_init__()
        self._at_least(1, "poor_points")

    def for_training(self) -> "MSLPSO":
        return replace(self, sigma_max=0.0)

    def start(self, swarm: Swarm) -> Step:
        yield from super().start(swarm)
        swarm.memory.update(worst=swarm.x, worst_f=swarm.f, poor=self._poor_points(swarm))

    def step(self, swarm: Swarm) -> Step:
        (runs, size, _), random, memory = swarm.shape, swarm.random, swarm.memory
        chosen = random.permutations(runs, size) < round(self.flee_share * size)
        flees = chosen & self._stagnant(swarm)
        low, high = swarm.space.extent(swarm)
        opposite, f = yield from swarm.probe(low + high - swarm.x, flees)  # (6)
        swarm.relocate(f < swarm.f, opposite, f)

        w, left = linear(self.inertia, swarm.progress), 1 - swarm.progress
        sigma = self.sigma_max * (1 - random.uniform(runs, size, 1) ** (left**6))  # (5)
        best = swarm.g.addcmul(sigma, random.normal(*swarm.shape))  # (3)
        poor = take(memory["poor"], random.integers(self.poor_points, runs, size))
        # Fleeing (7) is the usual rule (4) with its targets replaced and its signs turned.
        sign = 1 - 2 * flees[..., None].to(w.dtype)
        own, social = choose(flees, memory["worst"], swarm.p), choose(flees, poor, best)
        v = swarm.accelerate(w, (self.c1 * sign, own), (self.c2 * sign, social))
        limit = self.flee_speed * left * swarm.limit
        difference = random.coefficients(*swarm.shape) * _difference(swarm)
        yield from swarm.fly(choose(flees, v.clamp(-limit, limit), v + self.c3 * difference))  # (2)

        worse = swarm.moved & (swarm.f > memory["worst_f"])
        memory["worst"] = choose(worse, swarm.x, memory["worst"])
        memory["worst_f"] = choose(worse, swarm.f, memory["worst_f"])

    def _stagnant(self, swarm: Swarm) -> Tensor:
        deviations = swarm.f - swarm.f.mean(dim=1, keepdim=True)
        scale = deviations.abs().amax(dim=1, keepdim=True).clamp(min=1)
        variance = (deviations / scale).square().mean(dim=1, keepdim=True)  # (8)
        radii = (swarm.x - swarm.x.mean(dim=1, keepdim=True)).norm(dim=2)
        spread = radii.mean(dim=1, keepdim=True) / swarm.width.norm(dim=-1)  # (9)
        return (variance < self.threshold) & (spread < self.threshold)

    def _poor_points(self, swarm: Swarm) -> Tensor:
        """Algorithm 1: the worst starting points that are far apart, then random ones."""
        spare = swarm.random.uniform(swarm.runs, _SPARE_POINTS, swarm.dim)
        worst_first = take(swarm.x, swarm.f.argsort(dim=1, descending=True, stable=True))
        pool = torch.cat([worst_first, torch.lerp(*swarm.space.extent(swarm), spare)], dim=1)
        radius = self.poor_radius * swarm.width.norm(dim=-1)
        points, nearest = [pool[:, :1]], swarm.full(torch.inf, *pool.shape[:2])
        while len(points) < self.poor_points:
            nearest = torch.minimum(nearest, (pool - points[-1]).norm(dim=2))
            # The first that is far enough or, if none is, the farthest.
            points.append(take(pool, torch.minimum(nearest, radius).argmax(dim=1, keepdim=True)))
        return torch.cat(points, dim=1)


def _difference(swarm: Swarm) -> Tensor:
    """Return `x_u - x_l`: a random particle that is better than the mean, less a worse one."""
    order = swarm.f.argsort(dim=1, stable=True)
    better = (swarm.f < swarm.f.mean(dim=1, keepdim=True)).sum(1, True).clamp(1, swarm.size - 1)
    upper, lower = swarm.random.coefficients(2, swarm.runs, swarm.size)
    u, low = (upper * better).long(), better + (lower * (swarm.size - better)).long()
    return take(swarm.x, take(order, u)) - take(swarm.x, take(order, low))
