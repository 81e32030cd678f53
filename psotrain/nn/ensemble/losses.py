"""A loss near some outputs, as a quadratic. It never calls the model, nor autograd.

Slopes are in units of the loss's usual curvature, so they are like residuals whatever its scale.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from psotrain.support.stored import State

_KINK = 0.2
"""The absolute error is rounded off within this share of the median error."""
_BEND, _REACHES = 0.005, 6
"""A called loss is probed as far away as bends it by this share. It has so many tries at that."""


class OutputLoss(ABC):
    """Outputs are flat. `points` are where they were found, which only a penalty needs.

    Attributes:
        gradient: That at the `centre`.
    """

    gradient: Tensor

    @abstractmethod
    def values(self, outputs: Tensor, points: Tensor) -> Tensor:
        """Return the losses of `[count, outputs]`."""

    @abstractmethod
    def move_to(self, centre: Tensor, point: Tensor) -> None: ...

    def slopes(self, changes: Tensor, directions: Tensor) -> Tensor:
        """Return those along some changes of the outputs, which come of these directions."""
        return changes @ self.gradient

    def weighted(self, changes: Tensor) -> Tensor:
        """Multiply them by the square root of the curvature."""
        return changes

    def curved(self, change: Tensor) -> Tensor:
        """Multiply one by the curvature, which gives its effect on the gradient."""
        return self.weighted(self.weighted(change))

    def state(self) -> State:
        return {}

    def restore(self, state: State) -> None:
        vars(self).update(state)


class SquaredError(OutputLoss):
    def __init__(self, target: Tensor) -> None:
        self.target = target.flatten()

    def values(self, outputs: Tensor, points: Tensor) -> Tensor:
        return (outputs - self.target).square_().mean(dim=1)

    def move_to(self, centre: Tensor, point: Tensor) -> None:
        self.gradient = centre - self.target


class AbsoluteError(SquaredError):
    """By reweighted least squares."""

    def values(self, outputs: Tensor, points: Tensor) -> Tensor:
        return (outputs - self.target).abs_().mean(dim=1)

    def move_to(self, centre: Tensor, point: Tensor) -> None:
        errors = centre - self.target
        usual = errors.abs().median().clamp(min=1e-3 * errors.abs().mean())
        weights = (usual / errors.abs().clamp(min=_KINK * usual)).nan_to_num(1)
        self.gradient, self._roots = errors * weights, weights.sqrt()

    def weighted(self, changes: Tensor) -> Tensor:
        return changes * self._roots


class CrossEntropy(OutputLoss):
    def __init__(self, labels: Tensor) -> None:
        self.labels, self._counts = labels, (labels >= 0)[:, None]

    def values(self, outputs: Tensor, points: Tensor) -> Tensor:
        logits = outputs.view(len(outputs), len(self.labels), -1).mT
        labels = self.labels.expand(len(outputs), -1)
        return (
            functional.cross_entropy(logits, labels, reduction="none").sum(1) / self._counts.sum()
        )

    def move_to(self, centre: Tensor, point: Tensor) -> None:
        self._chances = centre.view(len(self.labels), -1).softmax(dim=1) * self._counts
        hot = functional.one_hot(self.labels.clamp(min=0), self._chances.shape[1]) * self._counts
        self.gradient = (self._chances - hot).flatten()

    def weighted(self, changes: Tensor) -> Tensor:
        return self._centred(changes).mul_(self._chances.sqrt().to(changes)).flatten(-2)

    def curved(self, change: Tensor) -> Tensor:
        return (self._centred(change) * self._chances).flatten()

    def _centred(self, changes: Tensor) -> Tensor:
        rows = changes.unflatten(-1, self._chances.shape)
        return rows - (rows * self._chances.to(rows)).sum(dim=-1, keepdim=True)


KNOWN: dict[str, Callable[[Tensor], OutputLoss]] = {
    "mse": SquaredError,
    "mae": AbsoluteError,
    "cross-entropy": CrossEntropy,
}


class CalledLoss(OutputLoss):
    """Any function of the outputs, by differences. Its curvature is taken to be one number.

    The gradient is known only along the changes that were probed. It is carried from one centre
    to the next, which is exact for a squared error, and mended along each new change.
    """

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor], noise: float) -> None:
        self.function, self.noise, self.reach, self.curvature = function, noise, 0.0, 0.0
        self.centre: Tensor | None = None

    def values(self, outputs: Tensor, points: Tensor) -> Tensor:
        return self.function(outputs, points)

    def move_to(self, centre: Tensor, point: Tensor) -> None:
        is_carried = self.centre is not None and self.centre.shape == centre.shape
        self.gradient = self.gradient + centre - self.centre if is_carried else centre * 0  # type: ignore[operator]
        self.centre, self._point, self._is_measured = centre, point, False
        self.reach = self.reach or 0.1 * float(centre.norm()) or 0.1

    def slopes(self, changes: Tensor, directions: Tensor) -> Tensor:
        norms = changes.norm(dim=1, keepdim=True).clamp(min=1e-30)
        units, directions = changes / norms, directions / norms
        if self._is_measured:
            slopes = self._differences(units, directions)[0]
        else:
            slopes = self._measured(units, directions)
        slopes = slopes / self.curvature if self.curvature else slopes * 0
        gram = units @ units.T + 1e-6 * torch.eye(len(units)).to(units)
        self.gradient = (
            self.gradient + torch.linalg.solve(gram, slopes - units @ self.gradient) @ units
        )
        return slopes * norms[:, 0]

    def state(self) -> State:
        kept = ("reach", "curvature", "centre", "gradient")
        return {key: x for key, x in vars(self).items() if key in kept}

    def _measured(self, units: Tensor, directions: Tensor) -> Tensor:
        """Return the slopes, at a reach that shows the curvature well above rounding."""
        assert self.centre is not None
        here, self._is_measured = float(self.function(self.centre[None], self._point[None])), True
        for _ in range(_REACHES):
            reach, (slopes, means) = self.reach, self._differences(units, directions)
            bend = float((means - here).nan_to_num(0, 0, 0).abs().mean())
            rise = float(slopes.abs().mean()) * reach
            # A loss with no curvature at all gets that of a step of some hundred reaches.
            bend = max(bend, _BEND * rise)
            self.curvature = 2 * bend / reach**2 or self.curvature
            # A large constant in the loss must not drive the probes far beyond its minimum.
            wanted = max(min(_BEND * abs(here) or rise, 3 * rise or 1.0), 5 * self.noise)
            factor = (
                min(max((wanted / bend) ** 0.5, 0.1), 10) if bend else 10 * means.isfinite().any()
            )
            self.reach = min(reach * (float(factor) or 0.1), 1e3 * float(self.centre.norm()) + 1)
            if 1 / 3 < factor < 3:
                break
        return slopes

    def _differences(self, units: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Return each one's slope, and the mean of the losses to either side."""
        outputs, points = (self.reach * torch.cat([x, -x]) for x in (units, directions))
        ahead, behind = self.function(self.centre + outputs, self._point + points).chunk(2)  # type: ignore[operator]
        return ((ahead - behind) / (2 * self.reach)).nan_to_num(0, 0, 0), (ahead + behind) / 2
