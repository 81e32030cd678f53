"""Step control: what makes a swarm train a network.

Left alone in thousands of dimensions, a swarm collapses onto its best point and stalls. Here the
velocity limit is the step size: a jitter of the same order keeps the swarm from collapsing, and
the step follows the share of particles that improve. No budget is needed.
"""

from functools import lru_cache

import torch
from torch import Tensor

from psotrain.swarm.spaces.space import Flight, Space

DEFAULT_STEP = 0.1
_STEP_RANGE = (1e-7, 3.0)
_JITTER = 0.25
_RATE = 0.1
_FADE = 0.2
_FIRST_CEILING = 1.0
# Shares of equal losses: from the first the loss is a staircase, and from the second it is flat.
_STAIRCASE, _FLAT = 0.3, 0.9


class StepControl(Space):
    """An unbounded space for one run, around the origin. A step of 1 is a large one."""

    def __init__(
        self, dim: int, step: float, target_success: float, device: torch.device, dtype: torch.dtype
    ) -> None:
        self.dim, self.device, self.dtype = dim, device, dtype
        self.target_success = target_success
        self.is_steady = True
        """False while the objective changes, as it does from batch to batch."""
        self.step = torch.full((1, 1, 1), step, device=device, dtype=dtype)
        self.start = -self.step, self.step
        self.x0 = torch.zeros(1, dim, device=device, dtype=dtype)

    def extent(self, swarm: Flight) -> tuple[Tensor, Tensor]:
        return swarm.g - swarm.limit, swarm.g + swarm.limit

    def first_limit(self, max_speed: float) -> Tensor:
        return self.step

    def govern(self, v: Tensor, swarm: Flight, limited: bool) -> Tensor:
        jittered = torch.addcmul(v, swarm.random.jitter(*v.shape), swarm.limit, value=_JITTER)
        return jittered.clamp_min_(-swarm.limit).clamp_max_(swarm.limit)  # Faster than clamp_.

    def adapt(self, swarm: Flight) -> None:
        table = _by_ties(swarm.f.shape[1], self.target_success, self.device, self.dtype)
        unlike = swarm.f.sort().values.diff().count_nonzero(dim=1)
        signal, fade, is_piecewise_constant = table.index_select(1, unlike)
        if swarm.moved is swarm.everyone:
            success = swarm.improved.mean(dtype=self.dtype)
        else:
            success = swarm.improved.sum(dtype=self.dtype) / swarm.moved.sum().clamp_(min=1)
        swarm.limit = (swarm.limit * signal.add(success, alpha=_RATE).exp_()).clamp_(*_STEP_RANGE)
        if not self.is_steady:
            # Fitting one batch always succeeds, so the step would grow until it undid the others.
            ceiling = _FIRST_CEILING * swarm.age ** (-1 / 3)
            swarm.limit = swarm.limit.clamp(max=ceiling).lerp_(swarm.limit, is_piecewise_constant)
        # Among rugged losses a lucky best is never beaten, so its score fades to the present one.
        swarm.pf = swarm.pf.addcmul((swarm.f - swarm.pf).nan_to_num_(0, 0, 0), fade)


@lru_cache(maxsize=64)
def _by_ties(size: int, target: float, device: torch.device, dtype: torch.dtype) -> Tensor:
    """What follows from each count of unequal neighbours among the sorted losses, `[3, size]`."""
    alike = torch.linspace(1, 0, size, dtype=dtype, device="cpu").round(decimals=6)
    # Equal losses mean a plateau, which only a wider step can see across.
    signal = _RATE * (0.6 * alike + 3 * (alike > _FLAT) - target)
    return torch.stack([signal, _FADE * alike.sign(), (alike > _STAIRCASE).to(dtype)]).to(device)
