"""A loss that is not finite counts as the worst, and no huge value sets the scale."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from torch import Tensor

_LEAST_MARGIN, _LARGE, _MARK = 1e-3, 1e3, 100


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


@dataclass
class LossScale:
    """What a search makes of a user's values, going by those at the start.

    Attributes:
        offset: A large constant in them, which would drown the rest in float32. It is taken off.
        ceiling: A whole number above this, such as 1e9, marks a failure as NaN does.
    """

    offset: float = 0.0
    ceiling: float = math.inf

    @classmethod
    def of(cls, first: Tensor, other: Callable[[], Tensor]) -> "LossScale":
        """Both are in float64. `other` gives the values for other weights."""
        usual = first[first.isfinite() & (first != first.round())]
        if not len(usual):
            return cls()
        scale, mean = cls(), float(usual.mean())
        if abs(mean) > _LARGE and not usual.equal(usual.float().double()):
            change = float((other() - first).nan_to_num(0, 0, 0).abs().mean())
            scale.offset = round(mean - change) if abs(mean) > _LARGE * change else 0.0
        scale.ceiling = _MARK * max(float((usual - scale.offset).abs().mean()), 1)
        return scale

    def searched(self, values: Tensor) -> Tensor:
        if self.ceiling < math.inf:
            is_mark = (values - self.offset > self.ceiling) & (values == values.round())
            values = values.masked_fill(is_mark, math.nan)
        return values - self.offset if self.offset else values

    @contextmanager
    def unmarked(self) -> Iterator[None]:
        """What is reported is the user's own number, however large."""
        ceiling, self.ceiling = self.ceiling, math.inf
        try:
            yield
        finally:
            self.ceiling = ceiling
