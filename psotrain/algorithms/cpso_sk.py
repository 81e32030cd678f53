"""Cooperative PSO, CPSO-S_K: van den Bergh and Engelbrecht (2004)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from psotrain.algorithms.pso import Inertial
from psotrain.swarm.particles import choose
from psotrain.swarm.rules.schedules import Ramp
from psotrain.swarm.state import Step, Swarm


@dataclass(frozen=True, kw_only=True)
class CPSOSK(Inertial):
    """Cuts the coordinates into blocks, each with a swarm that is scored within the best point.

    A generation costs the swarm's size in evaluations for each block. The blocks take turns, since
    each sees what the one before has found.

    Args:
        blocks: K. As many as there are dimensions gives CPSO-S. `inertia`, `c1` and `c2` are as
            in `PSO`.
    """

    name = "cpso-sk"
    citation = "van den Bergh and Engelbrecht (2004)"
    grade = "B"
    usual_particles = 20

    inertia: Ramp = (1.0, 0.0)
    c1: float = 1.49
    c2: float = 1.49
    blocks: int = 6

    def __post_init__(self) -> None:
        super().__post_init__()
        self._at_least(1, "blocks")

    def rescore(self, swarm: Swarm) -> Step:
        swarm.memory.pop("scores", None)
        yield from swarm.probe(swarm.g)

    def centre(self, swarm: Swarm) -> Tensor:
        return swarm.g

    def step(self, swarm: Swarm) -> Step:
        count = min(self.blocks, swarm.dim)
        x, v, _ = swarm.move(swarm.x, self._velocity(swarm, swarm.g))
        stored = swarm.memory.get("scores", swarm.full(torch.inf, count, *swarm.pf.shape))
        scores, bests = [], []
        pieces = (t.tensor_split(count, dim=2) for t in (swarm.space.clamp(x), swarm.p))
        for block, (piece, best, score) in enumerate(zip(*pieces, stored, strict=True)):
            trial = swarm.g.repeat(1, swarm.size, 1)
            trial.tensor_split(count, dim=2)[block].copy_(piece)
            _, f = yield from swarm.probe(trial)  # The engine keeps the best point, the context.
            swarm.f, swarm.improved = f, f < score
            bests.append(choose(swarm.improved, piece, best))
            scores.append(torch.minimum(f, score))
        swarm.x, swarm.v, swarm.p = x, v, torch.cat(bests, dim=2)
        swarm.moved, swarm.memory["scores"] = torch.ones_like(swarm.moved), torch.stack(scores)
