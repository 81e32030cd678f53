"""How far the particles lie from the centre, and which of their outputs can be believed."""

import math

import torch
from torch import Tensor

_HUGE, _WILD = 1e4, 30
"""An output so far beyond the usual ones marks a failure, and a change so far beyond theirs."""


def roughness(centre: Tensor, ahead: Tensor, behind: Tensor) -> Tensor:
    """Return the second differences over the first, for pairs of particles.

    Noise and rounding make it fall as the radius grows, and curvature makes it rise. Where
    nothing changes it is high, and where something fails it is higher still.
    """
    works = centre.isfinite()
    second, first = (
        x.where(works, 0).norm(dim=1) for x in (ahead + behind - 2 * centre, ahead - behind)
    )
    return (second / first).nan_to_num(10, 10).where(second.isfinite(), math.inf)


def without_failures(outputs: Tensor, centre: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """Return finite outputs, and where they have failed. Those up to `least` are never huge."""
    sizes = centre[:: max(len(centre) // 1024, 1) | 1].nan_to_num(0, 0, 0).abs()
    usual = sizes.sort().values[3 * len(sizes) // 4].clamp(min=least)
    limit = (_HUGE * usual).where(usual > 0, torch.finfo(torch.float32).max ** 0.25)
    return outputs.nan_to_num(0).clamp(-limit, limit), ~(outputs.abs() < limit)


def is_believable(changes: Tensor) -> Tensor:
    """A particle that has crossed into chaos says nothing about the slopes."""
    norms = changes.norm(dim=1)
    usual = norms.median()
    return (norms <= _WILD * usual) | (usual == 0)
