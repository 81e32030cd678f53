"""The directions that a generation has measured, and the slopes that earlier ones have."""

from dataclasses import dataclass

import torch
from torch import Tensor

from psotrain.nn.ensemble.losses import OutputLoss

_OUTPUTS_PER_WEIGHT = 4
"""So many outputs, picked at random, show the curvature well enough to propose directions by."""


class Subspace:
    """Each unit of a direction changes the outputs by its row of `changes`.

    Attributes:
        pinned: Ones for the weights that the loss presses against their bounds, which stay there.
    """

    pinned: Tensor | None = None

    def __init__(self, loss: OutputLoss, directions: Tensor, changes: Tensor) -> None:
        self.loss, self.directions, self.changes = loss, directions, changes
        self._slopes, self._weighted = loss.slopes(changes, directions), loss.weighted(changes)
        self._curvature = self._weighted @ self._weighted.T

    def add(self, direction: Tensor, change: Tensor) -> None:
        weighted = self.loss.weighted(change)
        self._slopes = torch.cat([self._slopes, self.loss.slopes(change, direction)])
        self.directions = torch.cat([self.directions, direction])
        self.changes = torch.cat([self.changes, change])
        self._weighted = torch.cat([self._weighted, weighted])
        self._curvature = self._weighted @ self._weighted.T

    @property
    def usual_curvature(self) -> float:
        return float(self._curvature.diagonal().mean())

    def mixture(self, damping: float) -> Tensor:
        """Return the directions' shares in the best step."""
        system = self._curvature + damping * self._overlaps
        if self.pinned is not None:
            held = self.directions * self.pinned
            system = system + 1e4 * (self.usual_curvature + damping) * held @ held.T
        return -torch.linalg.solve_ex(system, self._slopes).result.nan_to_num(0, 0, 0)

    def remembered(self, jacobian: Tensor) -> Tensor:
        """Return a Jacobian, `[weights, outputs]`, refreshed along these directions."""
        directions = self.directions.to(jacobian)
        misses = self.changes.to(jacobian) - directions @ jacobian
        duals = torch.linalg.solve(self._overlaps, self.directions).to(jacobian)
        return torch.addmm(jacobian, duals.T, misses)

    @property
    def _overlaps(self) -> Tensor:
        overlaps = self.directions @ self.directions.T
        overlaps.diagonal().add_(1e-6)
        return overlaps


def factored_curvature(
    jacobian: Tensor, loss: OutputLoss, damping: float, free: Tensor, order: Tensor
) -> Tensor:
    """Return the Cholesky factor of the damped curvature, in the `free` weights.

    `order` is a shuffle of the outputs.
    """
    some = order[: _OUTPUTS_PER_WEIGHT * len(jacobian)]
    weighted = loss.weighted(jacobian).to(jacobian).index_select(1, some) * free[:, None].to(
        jacobian
    )
    curvature = (weighted @ weighted.T).to(free) * (len(order) / len(some))
    curvature.diagonal().add_(damping + 1e-6 * curvature.diagonal().mean())
    return torch.linalg.cholesky_ex(curvature).L


@dataclass
class Memory:
    """Remembered slopes. They are stale, so they only propose what to measure.

    Attributes:
        jacobian: That of the outputs, `[weights, outputs]`, and `gradient` that of the loss by it.
        factor: That of the damped curvature.
        free: Ones for the weights that no bound holds back.
    """

    jacobian: Tensor
    gradient: Tensor
    factor: Tensor
    free: Tensor

    def proposal(self, subspace: Subspace, mixture: Tensor) -> Tensor:
        """Return the direction that the subspace's best step most lacks, `[1, weights]`."""
        known, pull = subspace.directions, subspace.loss.curved(mixture @ subspace.changes)
        gradient = (self.gradient + self.jacobian @ pull.to(self.jacobian)) * self.free
        gradient = gradient - (known @ gradient) @ known
        half = torch.linalg.solve_triangular(self.factor, gradient[:, None], upper=False)
        direction = (
            -torch.linalg.solve_triangular(self.factor.T, half, upper=True)[:, 0] * self.free
        )
        direction = direction - (known @ direction) @ known
        return (direction / direction.norm()).nan_to_num(0, 0, 0)[None]
