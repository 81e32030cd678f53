"""Adaptive PSO: Zhan, Zhang, Li and Chung (2009)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from psotrain.swarm.particles import distances, take
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.rules.parts import mutant_of_best
from psotrain.swarm.rules.schedules import Ramp, linear
from psotrain.swarm.state import Step, Swarm

EXPLORING, EXPLOITING, CONVERGING, JUMPING_OUT = range(4)

# The paper's fuzzy sets and rule table come to this: the next state, by the band that the
# evolutionary factor is in (rows) and the present state (columns).
_BAND_EDGES = (0.2, 0.3, 0.4, 0.6, 0.7, 0.8)
_NEXT_STATE = (
    (CONVERGING, CONVERGING, CONVERGING, CONVERGING),
    (EXPLOITING, EXPLOITING, CONVERGING, CONVERGING),
    (EXPLOITING, EXPLOITING, EXPLOITING, EXPLOITING),
    (EXPLORING, EXPLOITING, EXPLOITING, EXPLORING),
    (EXPLORING, EXPLORING, EXPLORING, EXPLORING),
    (EXPLORING, EXPLORING, JUMPING_OUT, JUMPING_OUT),
    (JUMPING_OUT, JUMPING_OUT, JUMPING_OUT, JUMPING_OUT),
)
_CHANGE_OF_C = ((1, -1), (0.5, -0.5), (0.5, 0.5), (-1, 1))


@dataclass(frozen=True, kw_only=True)
class APSO(Algorithm):
    """Sets w, c1 and c2 by how central the best particle is, and mutates the best when converging.

    Args:
        sigma: The spread of that mutation, as a share of the range.
        waves: The particles move in this many groups, each seeing the best that those before have
            found. The paper moves them one at a time; all at once, this small swarm often stalls.
    """

    name = "apso"
    citation = "Zhan, Zhang, Li and Chung (2009)"
    grade = "A"
    is_pairwise = True
    usual_particles = 20

    max_speed: float = 0.2
    sigma: Ramp = (1.0, 0.1)
    waves: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        self._at_least(1, "waves")

    def for_training(self) -> "APSO":
        return replace(self, waves=1)

    def start(self, swarm: Swarm) -> Step:
        yield from super().start(swarm)
        swarm.memory["state"] = swarm.indices(swarm.runs).fill_(EXPLORING)
        swarm.memory["c"] = swarm.full(2, swarm.runs, 2)

    def step(self, swarm: Swarm) -> Step:
        owner = swarm.pf.argmin(dim=1, keepdim=True)
        factor = _evolutionary_factor(swarm, owner)
        band = torch.bucketize(factor, factor.new_tensor(_BAND_EDGES))
        state = band.new_tensor(_NEXT_STATE)[band, swarm.memory["state"]]
        rate = 0.05 + 0.05 * swarm.random.uniform(swarm.runs, 1)
        c = (swarm.memory["c"] + rate * rate.new_tensor(_CHANGE_OF_C)[state]).clamp(1.5, 2.5)
        c = c * (4 / c.sum(dim=1, keepdim=True)).clamp(max=1)
        swarm.memory.update(state=state, c=c)

        # Elitist learning: a better mutant moves the leader, and any other the worst particle.
        converging, best = (state == CONVERGING)[:, None], swarm.gf
        mutant = mutant_of_best(swarm, linear(self.sigma, swarm.progress))
        mutant, f = yield from swarm.probe(mutant, converging)
        moved = torch.where(f < best, owner, swarm.f.argmax(dim=1, keepdim=True))
        swarm.relocate(swarm.one_of(moved) & converging, mutant, f)

        w = 1 / (1 + 1.5 * (-2.6 * factor).exp())
        c1, c2 = c.T[..., None, None]
        alone = swarm.accelerate(w[:, None, None], (c1, swarm.p))
        social = c2 * swarm.random.coefficients(*swarm.shape)
        for wave in swarm.indices(swarm.size).tensor_split(min(self.waves, swarm.size)):
            v = alone[:, wave].addcmul_(social[:, wave], swarm.g - swarm.x[:, wave])
            yield from swarm.fly_some(wave.expand(swarm.runs, -1), v)


def _evolutionary_factor(swarm: Swarm, owner: Tensor) -> Tensor:
    """Return 0 where the leader is the most central particle, and 1 where it is the least."""
    spread = distances(swarm.x).sum(dim=2)
    least, most = spread.amin(dim=1), spread.amax(dim=1)
    return ((take(spread, owner)[:, 0] - least) / (most - least)).nan_to_num(0)
