"""Scatter PSO, variant A with self weights: Yin, Glover, Laguna and Zhu (2007).

Reconstructed. Akbari and Ziarati (2011) confirm three guides, and learning from every other
particle. The equation and the weights are stand-ins.
"""

from dataclasses import dataclass

import torch

from psotrain.algorithms.constriction import Constriction, constriction_factor
from psotrain.swarm.particles import choose, take
from psotrain.swarm.rules.parts import MAX_AT_ONCE
from psotrain.swarm.state import Request, Step, Swarm


@dataclass(frozen=True, kw_only=True)
class ScatterPSO(Constriction):
    """Each particle tries one move for every other particle as third guide, and takes the best.

    A generation costs N (N - 1) evaluations, so training uses 6 particles unless told otherwise.

    Args:
        phi: The sum of the three pulls, at least 4. It sets chi.
    """

    name = "scatter-pso"
    citation = "Yin, Glover, Laguna and Zhu (2007)"
    grade = "C"
    most_particles_in_training = 6

    def step(self, swarm: Swarm) -> Step:
        (runs, size, dim), chi = swarm.shape, constriction_factor(self.phi)
        x, v, p, g = (t[:, :, None] for t in (swarm.x, swarm.v, swarm.p, swarm.g))
        me, best = swarm.indices(size), None
        for offsets in me[1:].split(max(MAX_AT_ONCE // (size * dim), 1)):
            third = swarm.p[:, (me[:, None] + offsets) % size]
            a1, a2, a3 = swarm.random.coefficients(3, *third.shape)
            # Relative to x, so that rounding does not stop the swarm short of the optimum.
            pull = (a1 * (p - x)).mul_(2).addcmul_(a2, g - x).addcmul_(a3, third.sub_(x))
            total = a2.add_(a3).add_(a1)
            trial_v = pull.mul_(total).div_(total + a1).mul_(chi * self.phi / 3).add_(v, alpha=chi)
            tried = swarm.move(x.expand_as(trial_v).flatten(1, 2), trial_v.flatten(1, 2))
            f, chosen = (yield Request(tried[0], tried[2])).view(runs, size, -1).min(dim=2)
            found = [take(values, me * len(offsets) + chosen) for values in tried[:2]]
            if best is not None:
                found = [
                    choose(f < best[2], new, old) for new, old in zip(found, best, strict=False)
                ]
                f = torch.minimum(f, best[2])
            best = *found, f
        assert best is not None
        swarm.v = best[1]
        swarm.arrive(best[0], best[2])
