"""Modified PSO with a chaotic initialisation scheme: Ang et al. (2021). Numbers are the paper's.

Readings: equation 9's second branch means r3 and r4. Algorithm 2 cites equation 9 and means 10.
Algorithm 4 tests for improvement after it has updated the best; this tests before. The paper gives
no velocity limit.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from psotrain.swarm.particles import choose, take
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.rules.parts import count_stalls, one_coordinate, renew, stalled
from psotrain.swarm.rules.schedules import Ramp, linear
from psotrain.swarm.state import Asking, Step, Swarm


@dataclass(frozen=True, kw_only=True)
class MPSOCIS(Algorithm):
    """Inertia PSO with an exemplar, made by differences of bests, in place of the personal best.

    Args:
        inertia: w, a constant or its first and last value.
        c1: The exemplar's pull.
        c2: The pull of the swarm's best.
        refresh_gap: S. An exemplar is rebuilt after more failed moves in a row than this.
        origin_pull: Equations 8 and 9 multiply a position by r < 1, which draws the swarm to the
            origin. False leaves that factor out, as training always does.
    """

    name = "mpso-cis"
    citation = "Ang et al. (2021)"
    grade = "A"
    usual_success = 0.2
    fewest_particles = 3

    initialiser: str = "chaotic"
    inertia: Ramp = (0.9, 0.4)
    c1: float = 2.0
    c2: float = 2.0
    refresh_gap: int = 8
    origin_pull: bool = True

    def for_training(self) -> "MPSOCIS":
        return replace(self, origin_pull=False)

    def step(self, swarm: Swarm) -> Step:
        due = stalled(swarm, self.refresh_gap)
        exemplar = renew(swarm, "exemplars", due, (yield from self._exemplars(swarm, due)))
        w = linear(self.inertia, swarm.progress)
        yield from swarm.fly(
            swarm.accelerate(w, (self.c1, exemplar), (self.c2, swarm.leader))
        )  # (11)
        count_stalls(swarm, swarm.improved)

    def _exemplars(self, swarm: Swarm, due: Tensor) -> Asking[Tensor]:
        """Algorithm 3."""
        a, b = _distinct(swarm, 3), _distinct(swarm, 2)
        first = self._candidate(swarm, take(swarm.p, a[0]), a[1], a[2])  # (8)
        second = self._candidate(swarm, swarm.leader, *b)  # (9)
        first, f1 = yield from swarm.probe(first, due)
        second, f2 = yield from swarm.probe(second, due)
        better, lowest = choose(f2 < f1, second, first), torch.minimum(f1, f2)

        w1, w2 = (torch.where(f >= 0, 1 / (1 + f), 1 - f)[..., None] for f in (f1, f2))  # (10)
        takes_first = swarm.random.coefficients(*swarm.shape) * (w1 + w2) < w1  # Algorithm 2
        takes_first = torch.where(
            one_coordinate(swarm, swarm.size), (f2 < f1)[..., None], takes_first
        )
        crossed = torch.where(takes_first, first, second)
        third, f3 = yield from swarm.probe(crossed, due & (lowest >= swarm.pf))
        return choose(f3 < lowest, third, better)

    def _candidate(self, swarm: Swarm, base: Tensor, i: Tensor, j: Tensor) -> Tensor:
        """Return `r base + (1 - r) (the better of p_i and p_j, less the worse)`."""
        r = swarm.random.uniform(swarm.runs, swarm.size, 1)
        sign = 2 * (take(swarm.pf, i) < take(swarm.pf, j))[..., None] - 1
        difference = take(swarm.p, i) - take(swarm.p, j)
        return torch.addcmul(r * base if self.origin_pull else base, (1 - r) * sign, difference)


def _distinct(swarm: Swarm, count: int) -> list[Tensor]:
    """Return `count` different random particles for each particle."""
    chosen: list[Tensor] = []
    for taken in range(count):
        index = swarm.random.integers(swarm.size - taken, swarm.runs, swarm.size)
        for earlier in torch.stack(chosen).sort(dim=0).values if chosen else ():
            index = index + (index >= earlier)
        chosen.append(index)
    return chosen
