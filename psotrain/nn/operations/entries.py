"""The operations in which each entry of a weight acts alone: lookups, and norms' gains."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from psotrain.nn.operations.base import Operation


@dataclass(eq=False)
class Lookup(Operation):
    """`take` picks entries from the weight by the indices `x`, as an embedding or `table[x]` does.

    Attributes:
        padding: A row that never moves.
    """

    take: Callable[[Tensor], Tensor] = field(kw_only=True)
    padding: int | None = None

    def weight_gradients(self, gradient: Tensor) -> list[Tensor]:
        weight = self.weight
        places = torch.arange(weight.numel(), device=weight.device).view(weight.shape)
        slope, taken = gradient.new_zeros(weight.numel()), self.take(places).flatten()
        if gradient.is_cpu:  # Each of the two sums in a fixed order on one kind of device alone.
            slope.index_add_(0, taken, gradient.flatten())
        else:
            slope.index_put_((taken,), gradient.flatten(), accumulate=True)
        slope = slope.view(weight.shape)
        if self.padding is not None:
            slope[self.padding] = 0
        return [slope]


@dataclass(eq=False)
class Norm(Operation):
    """`normalise(x) * weight + bias`. The weight lies along the channels, or the last axes."""

    normalise: Callable[[Tensor], Tensor] = field(kw_only=True)
    by_channel: bool = False

    def weight_gradients(self, gradient: Tensor) -> list[Tensor]:
        along = (-1, *[1] * (self.x.ndim - 2)) if self.by_channel else self.weight.shape
        shape, terms = self.weight.view(along).shape, (gradient * self.normalise(self.x), gradient)
        return [x.sum_to_size(shape).view(self.weight.shape) for x in terms]
