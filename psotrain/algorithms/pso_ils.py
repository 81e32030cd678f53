"""PSO with an improved learning strategy: Lim and Isa. Equation numbers are the paper's.

Readings: the text compares the exemplar with the personal best, and equation 4 with the position;
this follows equation 4. m is 8 in the text and 5 in Table 3. In equation 3, c_k cancels. The first
quartile is rounded up. The paper gives no velocity limit.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from psotrain.swarm.particles import take
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.rules.parts import count_stalls, renew, stalled
from psotrain.swarm.rules.schedules import Ramp, linear
from psotrain.swarm.state import Step, Swarm


@dataclass(frozen=True, kw_only=True)
class PSOILS(Algorithm):
    """Each particle is drawn to an exemplar that is better than it, and repelled by a worse one.

    Args:
        inertia: w, a constant or its first and last value.
        c: The exemplar's pull.
        refresh_gap: m. An exemplar is rebuilt after more moves in a row than this have failed to
            give the swarm's best.
        shared_coefficient: Whether all of a particle's dimensions share one r in equation 4, which
            can be read either way.
    """

    name = "pso-ils"
    citation = "Lim and Isa"
    grade = "A"
    is_pairwise = True
    usual_success = 0.2
    usual_particles = 10

    inertia: Ramp = (0.9, 0.4)
    c: float = 2.0
    refresh_gap: int = 8
    shared_coefficient: bool = False

    def rescore(self, swarm: Swarm) -> Step:
        yield from super().rescore(swarm)
        _, swarm.f = yield from swarm.probe(swarm.x)
        swarm.memory.pop("stalls", None)  # So that every exemplar is built and scored anew.

    def step(self, swarm: Swarm) -> Step:
        due = stalled(swarm, self.refresh_gap)
        fresh, f = yield from swarm.probe(_exemplars(swarm), due)
        exemplar, f = renew(swarm, "exemplars", due, fresh), renew(swarm, "scores", due, f)
        sign = 2 * (f < swarm.f)[..., None].to(f.dtype) - 1
        w = linear(self.inertia, swarm.progress)
        width = 1 if self.shared_coefficient else swarm.dim
        pull = swarm.random.coefficients(1, swarm.runs, swarm.size, width)[0] * (self.c * sign)
        yield from swarm.fly((swarm.v * w).addcmul_(pull, exemplar - swarm.x))  # (4)
        count_stalls(swarm, swarm.f <= swarm.gf)  # Figure 2, line 12


def _exemplars(swarm: Swarm) -> Tensor:
    """The ILS module of figure 1."""
    ranked, quartile = take(swarm.p, swarm.pf.argsort(dim=1, stable=True)), -(-swarm.size // 4)
    social = ranked.gather(1, swarm.random.integers(quartile, *swarm.shape))
    r = swarm.random.coefficients(swarm.runs, swarm.size, swarm.size - quartile)
    cognitive = (r / r.sum(dim=2, keepdim=True)) @ ranked[:, quartile:]  # (3)
    return torch.where(swarm.random.coefficients(*swarm.shape) < 0.5, social, cognitive)
