"""PSO with nonlinear time-varying evolution: Ko, Chang and Wu (2007).

Reconstructed. Akbari and Ziarati (2011) give the exponents and the direction of each schedule.
The paper's orthogonal array only tunes the exponents beforehand, and is no part of a run.
"""

from dataclasses import dataclass

from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.rules.schedules import Ramp, linear
from psotrain.swarm.state import Step, Swarm


@dataclass(frozen=True, kw_only=True)
class PSONTVE(Algorithm):
    """Inertia PSO whose w, c1 and c2 each follow a power of the budget that is left.

    Args:
        inertia: The first and last w.
        c1: The first and last pull of the particle's own best.
        c2: The first and last pull of the swarm's best.
        alpha: The power for w.
        beta: The power for c1.
        gamma: The power for c2.
    """

    name = "pso-ntve"
    citation = "Ko, Chang and Wu (2007)"
    grade = "C"

    inertia: Ramp = (0.9, 0.4)
    c1: Ramp = (2.5, 0.5)
    c2: Ramp = (0.5, 2.5)
    alpha: float = 0.5
    beta: float = 0.5
    gamma: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._at_least(0, "alpha", "beta", "gamma")

    def step(self, swarm: Swarm) -> Step:
        left = 1 - swarm.progress
        w = linear(self.inertia, 1 - left**self.alpha)
        c1, c2 = linear(self.c1, 1 - left**self.beta), linear(self.c2, 1 - left**self.gamma)
        yield from swarm.fly(swarm.accelerate(w, (c1, swarm.p), (c2, swarm.g)))
