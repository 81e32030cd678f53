"""PSO-rank: Akbari and Ziarati (2011), "A rank based particle swarm optimization algorithm with
dynamic adaptation". Equation numbers are the paper's.

Equations 4 and 10 print the particle's own best in the social sum. Both readings here use
neighbour j's, take the whole swarm as the neighbourhood of equation 8, and leave out j = i.
"""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from psotrain.swarm.particles import ranks
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.rules.schedules import Ramp, Shares, linear, sinusoidal
from psotrain.swarm.state import Step, Swarm


@dataclass(frozen=True, kw_only=True)
class PSORank(Algorithm):
    """Each particle follows the gamma best, the better and the nearer ones more.

    This reading is free of scale. Equation 6 gives a worse particle more weight and fails for
    negative losses, so the strength of j is gamma less the rank of its personal best. Equation 7
    has units, so each particle's weights are normalised before equation 8 scales them.

    Args:
        alpha: The scale of the social term, equation 8.
        beta: Its growth with the number of particles, equation 8.
        c: A factor on both terms of equation 10.
        m: The shape of the inertia's fall, equation 11: 2 or more, and linear when large.
        inertia: w, a constant or its first and last value.
        social_impact: If false, particles follow the swarm's best alone.
        dependent_coefficients: If false, the two random coefficients are independent.
        nonlinear_inertia: If false, the inertia falls in a straight line.
    """

    name = "pso-rank"
    citation = "Akbari and Ziarati (2011)"
    grade = "A"
    is_pairwise = True

    alpha: float = 0.45
    beta: float = 0.385
    c: float = 2.0
    m: float = 2.0
    inertia: Ramp = (0.9, 0.4)
    social_impact: bool = True
    dependent_coefficients: bool = True
    nonlinear_inertia: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._at_least(2, "m")

    def step(self, swarm: Swarm) -> Step:
        r1, r2 = swarm.random.shared_coefficients(2, *swarm.shape)
        if self.dependent_coefficients:  # (10)
            r1, r2 = r1.addcmul(r1, r2, value=-1), r2.addcmul(r1, r2, value=-1)
        v = (swarm.v * swarm.scheduled(self._inertia)).addcmul_(r1, swarm.p - swarm.x, value=self.c)
        if self.social_impact:
            size = swarm.size
            gamma = swarm.scheduled(lambda spent: (size - size * spent // 1).clip(1))  # (9)
            scale, social = self.alpha * size**self.beta, self._social(swarm, gamma)  # (8)
        else:
            scale, social = 1, swarm.g - swarm.x
        yield from swarm.fly(v.addcmul_(r2, social, value=self.c * scale))  # (4)

    def _inertia(self, spent: Shares) -> Shares:
        if self.nonlinear_inertia:
            return sinusoidal(self.inertia, spent, self.m)  # (11) to (13)
        return linear(self.inertia, spent)

    def _social(self, swarm: Swarm, gamma: float | Tensor) -> Tensor:
        """Return the sum over j of psi_ij (p_j - x_i), as one matmul."""
        x, p = swarm.x - swarm.g, swarm.p - swarm.g  # Or rounding would swamp a close swarm.
        strengths = _kept_strengths if isinstance(gamma, float) else _strengths
        by_rank = strengths(gamma, swarm.size, x.device, x.dtype).expand(swarm.runs, 1, -1)
        strength = by_rank.scatter(2, swarm.pf.argsort(dim=1, stable=True)[:, None], by_rank)
        impact = _immediacy(x).mul_(strength)  # (5)
        social = x.baddbmm_(impact.div_(impact.sum(dim=2, keepdim=True)), p, beta=-1)
        # When gamma is 1, the best particle has none to follow.
        return social if isinstance(gamma, float) and gamma > 1 else social.nan_to_num_(0, 0, 0)


@dataclass(frozen=True, kw_only=True)
class PSORankPrinted(PSORank):
    """PSO-rank with equations 5 to 7 as printed, guarded against division by zero.

    The pull grows without limit as the swarm closes in, so it is here to examine the paper and
    not for use. The arguments are those of `PSORank`, with `c=1` as printed.
    """

    name = "pso-rank-printed"

    c: float = 1.0

    def _social(self, swarm: Swarm, gamma: float | Tensor) -> Tensor:
        x, p = swarm.x - swarm.g, swarm.p - swarm.g
        contributes = (ranks(swarm.f)[:, None] < gamma)[:, 0] & swarm.f.isfinite()
        fitness = torch.where(contributes, swarm.f, 0)
        strength = (fitness / fitness.sum(dim=1, keepdim=True)).nan_to_num(0, 0, 0)  # (6)
        psi = _immediacy(x).mul_(strength[:, None, :])  # (5)
        return (psi @ p).addcmul_(psi.sum(dim=2, keepdim=True), x, value=-1)


def _immediacy(x: Tensor) -> Tensor:
    """Return one over the distance between each pair of particles, and zero for i = j: (7)."""
    gram = torch.bmm(x, x.mT)
    half = gram.diagonal(dim1=1, dim2=2)[..., None] - gram
    return (half + half.mT).clamp_min_(_nearest(x.shape[1], x.device, x.dtype)).rsqrt_()


@lru_cache(maxsize=4)
def _nearest(size: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The least squared distance that is reckoned with. A particle is endlessly far from itself."""
    least = torch.full((size, size), torch.finfo(dtype).tiny, device=device, dtype=dtype)
    return least.fill_diagonal_(torch.inf)


def _strengths(
    gamma: float | Tensor, size: int, device: torch.device, dtype: torch.dtype
) -> Tensor:
    """Gamma less each rank."""
    return (gamma - torch.arange(size, device=device, dtype=dtype)).clamp_min_(0)


_kept_strengths = lru_cache(maxsize=4)(_strengths)
