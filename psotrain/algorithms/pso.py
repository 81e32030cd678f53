"""Inertia PSO: Shi and Eberhart (1998), with the settings of their 1999 study."""

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from psotrain.support import checks
from psotrain.swarm.particles import take
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.rules.parts import grid_leaders, ring_leaders
from psotrain.swarm.rules.schedules import Ramp, linear
from psotrain.swarm.state import Step, Swarm

_NEIGHBOURHOODS = {"ring": ring_leaders, "grid": grid_leaders}


@dataclass(frozen=True, kw_only=True)
class Inertial(Algorithm):
    """The velocity rule, for algorithms that choose the leaders in ways of their own."""

    inertia: Ramp = (0.9, 0.4)
    c1: float = 2.0
    c2: float = 2.0

    def _velocity(self, swarm: Swarm, leaders: Tensor) -> Tensor:
        w = swarm.scheduled(partial(linear, self.inertia))
        return swarm.accelerate(w, (self.c1, swarm.p), (self.c2, leaders))


@dataclass(frozen=True, kw_only=True)
class PSO(Inertial):
    """`v = w v + c1 r (p - x) + c2 r (g - x)`.

    Args:
        inertia: w, a constant or its first and last value.
        c1: The pull of the particle's own best.
        c2: The pull of g, the best that it knows of.
        topology: Whose bests a particle knows besides its own: "global", everyone's; "ring", its
            two neighbours'; or "grid", its four neighbours' on a torus, which is the von Neumann
            topology of Kennedy and Mendes (2002).
    """

    name = "pso"
    citation = "Shi and Eberhart (1998)"
    grade = "A"

    topology: str = "global"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("topology", self.topology, ["global", *_NEIGHBOURHOODS])

    def step(self, swarm: Swarm) -> Step:
        local = _NEIGHBOURHOODS.get(self.topology)
        leaders = swarm.g if local is None else take(swarm.p, local(swarm.pf))
        yield from swarm.fly(self._velocity(swarm, leaders))
