"""Comprehensive learning PSO: Liang, Qin, Suganthan and Baskar (2006)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.rules.parts import count_stalls, one_coordinate, others, renew, stalled
from psotrain.swarm.rules.schedules import Ramp, linear
from psotrain.swarm.state import Step, Swarm


@dataclass(frozen=True, kw_only=True)
class CLPSO(Algorithm):
    """Each coordinate learns from the best of a teacher of its own.

    This follows the paper, from which its authors' code differs in several settings.

    Args:
        inertia: w, a constant or its first and last value.
        c: The teacher's pull.
        refresh_gap: m, the failed moves in a row after which teachers are picked again.
    """

    name = "clpso"
    citation = "Liang, Qin, Suganthan and Baskar (2006)"
    grade = "A"
    usual_success = 0.2
    usual_particles = 40

    max_speed: float = 0.2
    inertia: Ramp = (0.9, 0.4)
    c: float = 1.49445
    refresh_gap: int = 7

    def step(self, swarm: Swarm) -> Step:
        share = swarm.indices(swarm.size).to(swarm.x.dtype) / (swarm.size - 1)
        chance = 0.05 + 0.45 * (10 * share).expm1() / math.expm1(10)  # Pc
        candidates = others(swarm, swarm.random.integers(swarm.size - 1, 2, *swarm.shape))
        exemplar = learn(swarm, candidates, chance[:, None], self.refresh_gap)
        w = linear(self.inertia, swarm.progress)
        yield from swarm.fly(swarm.accelerate(w, (self.c, exemplar)))
        count_stalls(swarm, swarm.improved)


def learn(swarm: Swarm, candidates: Tensor, chance: Tensor, refresh_gap: int) -> Tensor:
    """Return each coordinate of its teacher's best, having given stalled particles new teachers.

    With probability `chance` a teacher is the better of two `candidates`, and otherwise oneself.
    """
    first, second = (swarm.pf.gather(1, c.flatten(1)).view(swarm.shape) for c in candidates)
    winner = torch.where(first <= second, candidates[0], candidates[1])
    learns = swarm.random.coefficients(*swarm.shape) < chance
    learns |= one_coordinate(swarm, swarm.size) & ~learns.any(dim=2, keepdim=True)
    fresh = torch.where(learns, winner, swarm.indices(swarm.size)[:, None])
    return swarm.p.gather(1, renew(swarm, "teachers", stalled(swarm, refresh_gap - 1), fresh))
