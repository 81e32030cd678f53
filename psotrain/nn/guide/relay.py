"""Gradient from the model's last layer, passed on to the layers before it.

Only that layer's probes call the user's loss. Their noise goes on before any softmax or other
squashing, so the loss sees only outputs that the model could give. The other layers then follow
`(z * gradient).sum()` for each row, where z is the last layer's result. That is cheap and
traceable, whatever the loss is. See Williams (1992), and Berthet et al. (2020) for solvers.
"""

from dataclasses import dataclass

from torch import Tensor

from psotrain.nn.tracing.passes.rows import RowAxis


@dataclass(frozen=True)
class Relay:
    index: int
    """That of the last layer's call."""
    axis: RowAxis
    gradient: Tensor
    """The slope of each row's loss in that call's result, `[before, rows, after]`."""

    def row_losses(self, z: Tensor) -> Tensor:
        return (self.axis.split(z, self.gradient.shape[1]) * self.gradient).sum(dim=(0, 2))
