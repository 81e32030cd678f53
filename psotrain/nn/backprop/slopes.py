"""The slope of a step, such as a sign or the choice of a code, from a call on either side of it.

That gives it the slope of a ramp, like a straight-through estimator that sizes itself.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from psotrain.swarm.random import Random

_MAX_TURNS, _MAX_DOUBLINGS, _FEW = 16, 8, 0.02


class Sloped(torch.autograd.Function):
    """Gives `y`, and passes its gradient on to `x` too, through `slope`."""

    @staticmethod
    def forward(ctx: Any, y: Tensor, x: Tensor, slope: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.slope = slope
        return y.view_as(y)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        return gradient, ctx.slope(gradient), None


@dataclass(frozen=True)
class Ramp:
    """`run` gives the step's result for values near `x`. It is measured `reach` to either side.

    Attributes:
        apart: The leading axes along which entries reach different results, so that they can all
            be moved at once. None if each entry acts alone, and is broadcast.
        is_bounded: Whether it may refuse values beyond those of `x`, as a lookup or a draw does.
    """

    run: Callable[[Tensor], Tensor]
    x: Tensor
    reach: Tensor
    apart: int | None
    is_bounded: bool
    random: Random

    def __call__(self, gradient: Tensor) -> Tensor:
        """Return the gradient at `x`, given that at the result."""
        if self.apart is not None:
            return self._in_turns(gradient)
        return (self._across(self.reach) * gradient).sum_to_size(self.x.shape) / (2 * self.reach)

    def widening(self) -> int:
        """Return a factor for `reach` at which some results change, for units that never spike."""
        for factor in (2**doublings for doublings in range(_MAX_DOUBLINGS + 1)):
            change = self._across(factor * self.reach)
            if change.count_nonzero() >= _FEW * change.numel():
                break
        return factor

    def _in_turns(self, gradient: Tensor) -> Tensor:
        """Entries that share a result take turns. Those that must share a turn get random signs."""
        x, found = self.x, torch.zeros_like(self.x)
        groups, shape = x.shape[: self.apart], x.shape[self.apart :]
        count, reach = min(shape.numel(), _MAX_TURNS), self.reach / math.sqrt(shape.numel())
        turns = torch.arange(shape.numel(), device=x.device).view(shape) % count
        signs = self.random.jitter(*x.shape).sign().to(x.dtype) if shape.numel() > count else 1
        for turn in range(count):
            pattern = (turns == turn).to(x.dtype) * signs
            totals = (self._across(reach * pattern) * gradient).reshape(*groups, -1).sum(dim=-1)
            found.addcmul_(pattern, totals.view(*groups, *[1] * len(shape)))
        return found / (2 * reach)

    def _across(self, shift: Tensor) -> Tensor:
        sides = [self.x + shift, self.x - shift]
        if self.is_bounded:  # On a GPU, a value that is refused ends the process.
            sides = [side.clamp(*self.x.aminmax()) for side in sides]
        return (self.run(sides[0]) - self.run(sides[1])).nan_to_num_(0, 0, 0)
