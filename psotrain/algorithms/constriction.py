"""Constriction PSO: Clerc and Kennedy (2002)."""

import math
from dataclasses import dataclass

from torch import Tensor

from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.state import Step, Swarm


def constriction_factor(phi: float) -> float:
    """Return chi, which is 0.7298 for the usual phi of 4.1."""
    if phi < 4:
        raise ValueError(f"phi must be at least 4, not {phi}")
    return 2 / abs(2 - phi - math.sqrt(phi**2 - 4 * phi))


@dataclass(frozen=True, kw_only=True)
class Constriction(Algorithm):
    """`v = chi (v + phi/2 r (p - x) + phi/2 r (g - x))`.

    Args:
        phi: The sum of the two pulls, at least 4. It sets chi.
    """

    name = "constriction"
    citation = "Clerc and Kennedy (2002)"
    grade = "B"

    phi: float = 4.1

    def __post_init__(self) -> None:
        super().__post_init__()
        constriction_factor(self.phi)

    def step(self, swarm: Swarm) -> Step:
        chi = constriction_factor(self.phi)
        pulls = [(chi * self.phi / 2, informant) for informant in self._informants(swarm)]
        yield from swarm.fly(swarm.accelerate(chi, *pulls))

    def _informants(self, swarm: Swarm) -> tuple[Tensor, Tensor]:
        return swarm.p, swarm.g
