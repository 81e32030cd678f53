"""A loss that is not finite counts as the worst."""

import math

from torch import Tensor

_LEAST_MARGIN = 1e-3


def worst(losses: Tensor) -> Tensor:
    """Return the highest finite loss along the first axis, with their range on top.

    It is infinity where none is finite.
    """
    works = losses.isfinite()
    high, low = losses.where(works, -math.inf).amax(0), losses.where(works, math.inf).amin(0)
    margin = (high - low).where(high > low, _LEAST_MARGIN * (high.abs() + _LEAST_MARGIN))
    return (high + margin).where(works.any(dim=0), math.inf)


def failures_as_worst(losses: Tensor) -> Tensor:
    return losses.where(losses.isfinite(), worst(losses))
