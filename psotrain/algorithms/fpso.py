"""Frankenstein's PSO: Montes de Oca, Stützle, Birattari and Dorigo (2009)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.rules.parts import MAX_AT_ONCE
from psotrain.swarm.rules.schedules import Ramp, ends
from psotrain.swarm.state import Step, Swarm


@dataclass(frozen=True, kw_only=True)
class FPSO(Algorithm):
    """A fully informed swarm whose graph thins from complete to a ring.

    Args:
        inertia: w, a constant or its first and last value.
        phi: The sum of a particle's pulls.
        thinning: k / N. The ring is reached after about k generations.
        cooling: Tw / N^2. The inertia reaches its last value after Tw generations.
    """

    name = "fpso"
    citation = "Montes de Oca, Stützle, Birattari and Dorigo (2009)"
    grade = "B"
    is_pairwise = True
    fewest_particles = 4

    inertia: Ramp = (0.9, 0.4)
    phi: float = 4.0
    thinning: int = 4
    cooling: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        self._at_least(1, "cooling")

    def start(self, swarm: Swarm) -> Step:
        yield from super().start(swarm)
        size, i = swarm.size, swarm.indices(swarm.size)
        gap = i[None] - i[:, None]
        removable = (gap > 1) & (gap < size - 1)
        keys = swarm.random.uniform(swarm.runs, size, size).masked_fill(~removable, 2)
        turns = keys.flatten(1).argsort(stable=True).argsort().view(-1, size, size)
        # An edge's turn to be removed. Those of the ring come after all the others.
        swarm.memory["turns"] = torch.minimum(turns, turns.mT)

    def edges(self, swarm: Swarm) -> tuple[Tensor, bool]:
        """Return the graph, `[runs, particles, particles]`, and whether only the ring is left."""
        size = swarm.size
        period = max(self.thinning * size // (size - 3), 1)
        rounds = min(swarm.generation // period, size - 3)
        removed = sum(range(size - 1 - rounds, size - 1))  # N - 2 at first, then one fewer each.
        return swarm.memory["turns"] >= removed, rounds == size - 3

    def step(self, swarm: Swarm) -> Step:
        first, last = ends(self.inertia)
        w = first + (last - first) * min(swarm.generation / (self.cooling * swarm.size**2), 1)
        edges, is_ring = self.edges(swarm)
        if is_ring:
            pulls = [(self.phi / 3, swarm.p.roll(shift, dims=1)) for shift in (1, 0, -1)]
            yield from swarm.fly(swarm.accelerate(w, *pulls))
            return
        c = (self.phi * edges.to(swarm.x.dtype) / edges.sum(dim=2, keepdim=True))[..., None]
        width, parts = max(MAX_AT_ONCE // swarm.size**2, 1), []
        for p, x in zip(swarm.p.split(width, dim=2), swarm.x.split(width, dim=2), strict=True):
            r = swarm.random.coefficients(*edges.shape, x.shape[2])
            parts.append(r.mul_(c).mul_(p[:, None] - x[:, :, None]).sum(dim=2))
        yield from swarm.fly(torch.cat(parts, dim=2).add_(swarm.v, alpha=w))
