"""The record of the best weights that checks have seen."""

import math
from dataclasses import dataclass

from torch import Tensor


@dataclass
class Selection:
    """The weights that have done best.

    Attributes:
        loss: That of `weights` in their check, which came after `generation` generations.
        latest: That of the last check, if there has been one.
        reached: Their loss in the longer test that a target calls for, once they have passed it.
    """

    weights: Tensor
    loss: float = math.inf
    generation: int = 0
    latest: float | None = None
    reached: float = math.inf

    def offer(self, weights: Tensor, loss: float, generation: int) -> None:
        self.latest = loss
        if loss < self.loss:
            self.weights, self.loss, self.generation = weights, loss, generation
