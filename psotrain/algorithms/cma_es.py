"""CMA-ES with the active update (Hansen, 2016), and restarts with a population that grows (Auger
and Hansen, 2005). It is no swarm."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from psotrain.algorithms.gaussian import Gaussian
from psotrain.support import checks
from psotrain.swarm.random import Random
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.rules.parts import MAX_AT_ONCE
from psotrain.swarm.state import Asking, Request, Step, Swarm

_GENERATIONS_BETWEEN_CHECKS = 4
_HOPELESS = 3e-3
"""A start is given up once its losses differ by this share of its lag behind the best point."""
_PATIENCE, _VAST = 40, 1e9


@dataclass(frozen=True, kw_only=True)
class CMAES(Algorithm):
    """Samples a normal distribution, and learns its shape from the best and the worst samples.

    So it follows a narrow valley in any direction. Above 100 dimensions it learns only a width
    for each axis. Samples are mirrored in the walls: `boundary` and `max_speed` play no part.

    Args:
        sigma: The spread of the first samples, as a share of each dimension's range.
        growth: What each restart multiplies the population by.
    """

    name = "cma-es"
    citation = "Hansen (2016)"
    grade = "A"
    unused: ClassVar[tuple[str, ...]] = ("boundary", "max_speed")

    sigma: float = 0.2
    growth: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("sigma", self.sigma)
        self._at_least(1, "growth")

    def swarm_size(self, dim: int) -> int:
        return 4 + int(3 * math.log(dim))

    def start(self, swarm: Swarm) -> Step:
        yield from super().start(swarm)
        centre = super().centre(swarm) if swarm.space.x0 is None else swarm.g
        self._begin(swarm, centre, swarm.full(self.sigma, swarm.runs, 1, 1), swarm.size)

    def step(self, swarm: Swarm) -> Step:
        if (is_over := (yield from self._generation(swarm))).any():
            sizes = swarm.memory["sizes"] * self.growth
            self._restart(swarm, is_over, self._anywhere(swarm), self.sigma, sizes)

    def rescore(self, swarm: Swarm) -> Step:
        yield Request(self.centre(swarm))  # It remembers no losses that steer it.
        swarm.memory["record"] = torch.full_like(swarm.memory["record"], math.inf)

    def centre(self, swarm: Swarm) -> Tensor:
        return swarm.space.fold(swarm.memory["centre"])

    def _begin(self, swarm: Swarm, centre: Tensor, sigma: Tensor, size: int) -> None:
        low, high = swarm.space.start
        unit = (high - low).where(high > low, swarm.width)
        if swarm.space.x0 is not None:  # A box may be vast only to be out of the way.
            usual = 10 * centre.abs().clamp(min=1)
            unit = usual.where(unit > _VAST * usual, unit)
        swarm.memory["unit"] = unit.expand_as(centre).clone()
        swarm.memory |= _fresh(swarm, centre, sigma, swarm.full(size, swarm.runs))

    def _restart(
        self, swarm: Swarm, which: Tensor, centre: Tensor, sigma: Tensor | float, sizes: Tensor
    ) -> None:
        sizes = sizes.clamp(max=max(MAX_AT_ONCE // swarm.dim // 8, swarm.size)).floor()
        sigma = swarm.full(1, swarm.runs, 1, 1) * sigma
        for name, new in _fresh(swarm, centre, sigma, sizes).items():
            mask = which.view(-1, *[1] * (new.ndim - 1))
            swarm.memory[name] = torch.where(mask, new, swarm.memory[name])

    def _anywhere(self, swarm: Swarm) -> Tensor:
        unit = own_draws(swarm, "centre").uniform(swarm.runs, 1, swarm.dim)
        return torch.lerp(*swarm.space.extent(swarm), 0.1 + 0.8 * unit)

    def _generation(self, swarm: Swarm, resting: Tensor | None = None) -> Asking[Tensor]:
        """Sample and learn, in the runs that are not `resting`. Return which have ended."""
        memory, gaussian = swarm.memory, Gaussian(*map(swarm.memory.__getitem__, Gaussian._fields))
        wanted = memory["sizes"] if resting is None else memory["sizes"].masked_fill(resting, 0)
        sizes = [
            int(n) * (spent < 1) for n, spent in zip(wanted.tolist(), swarm.spent, strict=True)
        ]
        most = int(max(*sizes, 2))
        # Sample by sample, so that a run's draws do not depend on the others' populations.
        uniform = own_draws(swarm, "samples").uniform(most, swarm.runs, swarm.dim).transpose(0, 1)
        edge = 1 - torch.finfo(uniform.dtype).eps  # By erfinv, since MPS has no ndtri.
        z = (2 * uniform - 1).clamp_(-edge, edge).erfinv_().mul_(2**0.5)
        y, is_ruined = gaussian.shaped(z)
        x = gaussian.centre.addcmul(y, gaussian.sigma * memory["unit"])
        where = None if min(sizes) == most else swarm.indices(most) < wanted[:, None]
        losses, order = (yield Request(swarm.space.fold(x.nan_to_num_()), where)).sort(stable=True)
        counts = tuple(max(int(size), 2) for size in sizes)
        gaussian = gaussian.updated(z, y, order.argsort(), counts, memory["unit"])
        memory |= gaussian._asdict()
        if swarm.generation % _GENERATIONS_BETWEEN_CHECKS:
            return is_ruined
        least, widest = (limit / memory["unit"] for limit in swarm.space.useful_spreads())
        spreads = gaussian.spreads.clamp(least.nan_to_num(0, 0), widest.nan_to_num(1, 1e15))
        memory["covariance"] = gaussian.stretched(spreads).covariance
        return is_ruined | _has_ended(swarm, losses, spreads * memory["unit"])


def own_draws(swarm: Swarm, purpose: str) -> Random:
    """A stream for this generation alone, from which any amount may be drawn."""
    return swarm.random.fork(int.from_bytes(purpose.encode()[:3]) << 32 | swarm.generation)


def _fresh(swarm: Swarm, centre: Tensor, sigma: Tensor, sizes: Tensor) -> dict[str, Tensor]:
    books = {"record": swarm.full(math.inf, swarm.runs), "stalls": swarm.full(0, swarm.runs)}
    return Gaussian.around(centre, sigma)._asdict() | books | {"sizes": sizes}


def _has_ended(swarm: Swarm, losses: Tensor, spreads: Tensor) -> Tensor:
    """Whether each start has converged, cannot catch up, or has stalled. `losses` are sorted."""
    memory, eps = swarm.memory, torch.finfo(losses.dtype).eps
    quartile = (0.75 * memory["sizes"][:, None]).long().clamp_(max=losses.shape[1] - 1)
    best, usual = losses[:, 0], losses.gather(1, quartile)[:, 0]
    enough = (30 * eps * best.abs()).maximum(_HOPELESS * (best - swarm.gf[:, 0]))
    is_flat = (usual - best <= enough) | best.isinf()
    is_tight = ~(spreads > eps * memory["centre"].abs()).any(dim=2)[:, 0]
    memory["stalls"] = (memory["stalls"] + 1).masked_fill_(usual < memory["record"], 0)
    memory["record"] = memory["record"].minimum(usual)
    patience = (_PATIENCE + 60 * swarm.dim / memory["sizes"]) / _GENERATIONS_BETWEEN_CHECKS
    return is_flat | is_tight | (memory["stalls"] > patience)
