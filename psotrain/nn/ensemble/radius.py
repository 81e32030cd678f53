"""How far the particles lie from the centre, and which of their outputs can be believed."""

import math

from torch import Tensor

_HUGE, _WILD = 1e4, 30
"""An output so far beyond the usual ones marks a failure, and a change so far beyond theirs."""


def roughness(centre: Tensor, ahead: Tensor, behind: Tensor, ratio: float) -> Tensor:
    """Return how far from a line the outputs are, for pairs of particles at growing radii.

    Noise and rounding make it fall as the radius grows, and curvature makes it rise. Where
    nothing changes it is high, and where something fails it is higher still. Each pair is also held
    against the one before, since a few roundings may cancel by chance. So the first has no value.
    """
    ahead, behind = ((x - centre).where(centre.isfinite(), 0) for x in (ahead, behind))
    spans = ahead - behind
    bends, slips = (ahead + behind)[1:], spans[1:] / ratio - spans[:-1]
    misses = bends.norm(dim=1) + slips.norm(dim=1)
    return (misses / spans[1:].norm(dim=1)).nan_to_num(10, 10).where(misses.isfinite(), math.inf)


def usual_size(outputs: Tensor) -> float:
    """Return that of most of the outputs of most of the particles."""
    sizes = outputs[:, :: max(outputs.shape[1] // 1024, 1) | 1].nan_to_num(0, 0, 0).abs()
    return float(sizes.sort().values[:, 3 * sizes.shape[1] // 4].median())


def without_failures(outputs: Tensor, usual: float) -> tuple[Tensor, Tensor]:
    """Return finite outputs, and where they have failed."""
    limit = _HUGE * usual or _HUGE**2
    return outputs.nan_to_num(0).clamp_(-limit, limit), ~(outputs.abs() < limit)


def is_believable(changes: Tensor) -> Tensor:
    """A particle that has crossed into chaos says nothing about the slopes."""
    norms = changes.norm(dim=1)
    usual = norms.median()
    return (norms <= _WILD * usual) | (usual == 0)
