"""Cooperatively coevolving PSO, CCPSO2: Li and Yao (2012)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from psotrain.support import checks
from psotrain.swarm.particles import choose, take
from psotrain.swarm.random import Random
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.rules.parts import ring_leaders
from psotrain.swarm.state import Step, Swarm


@dataclass(frozen=True, kw_only=True)
class CCPSO2(Algorithm):
    """Shuffles the coordinates into groups, scores each within the best point, and samples anew.

    Runs of a batch differ in their number of groups, so a generation here is one group's turn. It
    costs twice the swarm's size in evaluations.

    Args:
        group_sizes: The sizes to draw from, whenever a cycle through the groups has not helped.
        max_groups: If not 0, groups are enlarged to be no more than this. In training it is 2.
    """

    name = "ccpso2"
    citation = "Li and Yao (2012)"
    grade = "B"
    unused = ("max_speed",)
    usual_success = 0.2

    group_sizes: tuple[int, ...] = (2, 5, 10, 50, 100, 250)
    max_groups: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        for size in self.group_sizes or [None]:
            checks.count("each of group_sizes", size)

    def for_training(self) -> "CCPSO2":
        return replace(self, max_groups=self.max_groups or 2)

    def start(self, swarm: Swarm) -> Step:
        yield from super().start(swarm)
        size = self._draw_size(swarm, swarm.random)
        group = swarm.random.permutations(swarm.runs, 1, swarm.dim) // size
        swarm.memory.update(size=size, group=group, turn=0 * size, local=swarm.p, before=swarm.gf)

    def rescore(self, swarm: Swarm) -> Step:
        yield from swarm.probe(swarm.g)

    def centre(self, swarm: Swarm) -> Tensor:
        return swarm.g

    def step(self, swarm: Swarm) -> Step:
        memory, size = swarm.memory, swarm.size
        in_turn = (memory["group"] == memory["turn"]).to(swarm.x.dtype)
        parts = torch.cat([swarm.x, swarm.p], dim=1)
        _, f = yield from swarm.probe(swarm.g.lerp(parts, in_turn))
        swarm.f, swarm.improved = f[:, :size], f[:, :size] < f[:, size:]
        swarm.moved, swarm.pf = torch.ones_like(swarm.moved), torch.minimum(swarm.f, f[:, size:])
        swarm.p = swarm.p.lerp(swarm.space.clamp(swarm.x), in_turn * swarm.improved[..., None])
        memory["local"] = memory["local"].lerp(take(swarm.p, ring_leaders(swarm.pf)), in_turn)
        memory["turn"] = memory["turn"] + 1
        finished = memory["turn"] * memory["size"] >= swarm.dim
        if finished.any():
            self._next_cycle(swarm, finished)

    def _next_cycle(self, swarm: Swarm, finished: Tensor) -> None:
        memory, stream = swarm.memory, swarm.random
        random = swarm.random = stream.fork(swarm.generation)
        spread = (swarm.p - memory["local"]).abs_()
        coin, angle = random.coefficients(2, *swarm.shape)
        cauchy = swarm.p.addcmul(spread, angle.sub_(0.5).mul_(math.pi).tan_())
        gauss = memory["local"].addcmul(spread, random.normal(*swarm.shape))
        x, _, _ = swarm.move(swarm.x, cauchy.lerp(gauss, coin.round_()) - swarm.x, limited=False)
        swarm.x, swarm.random = choose(finished[:, 0], x, swarm.x), stream

        failed = finished & (swarm.gf >= memory["before"])[..., None]
        size = torch.where(failed, self._draw_size(swarm, random), memory["size"])
        shuffled = random.permutations(swarm.runs, 1, swarm.dim) // size
        memory["size"], memory["group"] = size, torch.where(finished, shuffled, memory["group"])
        memory["turn"] = memory["turn"] * ~finished
        memory["before"] = torch.where(finished[:, 0], swarm.gf, memory["before"])

    def _draw_size(self, swarm: Swarm, random: Random) -> Tensor:
        smallest = -(-swarm.dim // self.max_groups) if self.max_groups else 1
        sizes = [max(s, smallest) for s in self.group_sizes if s <= swarm.dim] or [swarm.dim]
        index = random.integers(len(sizes), swarm.runs, 1, 1)
        return index.new_tensor(sizes)[index]
