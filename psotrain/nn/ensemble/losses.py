"""A loss near some outputs, as a quadratic. It never calls the model, nor autograd.

Slopes are in units of the loss's usual curvature, so they are like residuals whatever its scale.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor
from torch.nn import functional

from psotrain.support.stored import State

_DAMPING_PER_ROW, _QUICK_GAIN, _FEW_ROWS = 0.05, 0.02, 0.03
_KINK = 0.2
"""The absolute error is rounded off within this share of the median error."""
_BEND, _REACHES = 0.005, 6
"""A called loss is probed as far away as bends it by this share. It has so many tries at that."""


class OutputLoss(ABC):
    """Outputs are flat. `points` are where they were found, which only a penalty needs.

    Attributes:
        gradient: That at the centre, of a loss that is known.
        least_damping: What a step must have.
    """

    gradient: Tensor
    least_damping = 0.0

    @abstractmethod
    def values(self, outputs: Tensor, points: Tensor) -> Tensor:
        """Return the losses of `[count, outputs]`."""

    @abstractmethod
    def move_to(self, centre: Tensor, point: Tensor) -> None: ...

    def slopes(self, changes: Tensor, directions: Tensor) -> Tensor:
        """Return those along some changes of the outputs, which come of these directions."""
        return (changes @ self.gradient.to(changes)).to(self.gradient)

    def weighted(self, changes: Tensor) -> Tensor:
        """Multiply them by the square root of the curvature."""
        return changes

    def curved(self, change: Tensor) -> Tensor:
        """Multiply one by the curvature, which gives its effect on the gradient."""
        return self.weighted(self.weighted(change))

    def state(self) -> State:
        """Return what it has learnt, for the next generation's."""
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
    """Classes that can be told apart leave it no minimum, and bold steps learn the rows by heart.

    So the steps stay gentle, for as long as they gain quickly or nearly all rows are right.
    """

    def __init__(self, labels: Tensor) -> None:
        self.labels, self._counts = labels, (labels >= 0)[:, None]
        self.least_damping, self.latest = _DAMPING_PER_ROW * len(labels), math.inf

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
        loss = float(self.values(centre[None], point))
        misses = (self._chances * hot).sum(dim=1) < 0.5
        is_slow = loss > (1 - _QUICK_GAIN) * self.latest
        if is_slow and (misses & self._counts[:, 0]).sum() > _FEW_ROWS * len(misses):
            self.least_damping /= 2
        self.latest = loss

    def state(self) -> State:
        return {"least_damping": self.least_damping, "latest": self.latest}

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

    Attributes:
        noise: That of its values.
        reach: How far from the centre it is called.
    """

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor], noise: float) -> None:
        self.function, self.noise, self.reach, self.curvature = function, noise, 0.0, 0.0

    def values(self, outputs: Tensor, points: Tensor) -> Tensor:
        return self.function(outputs, points)

    def move_to(self, centre: Tensor, point: Tensor) -> None:
        self._centre, self._point, self._is_measured = centre, point, False
        self.reach = self.reach or 0.1 * float(centre.norm()) or 0.1

    def slopes(self, changes: Tensor, directions: Tensor) -> Tensor:
        norms = changes.norm(dim=1, keepdim=True).clamp(min=1e-30)
        find = self._differences if self._is_measured else self._measured
        slopes = find(changes / norms, directions.to(changes) / norms)[0] * norms[:, 0]
        return slopes / (self.curvature or math.inf)

    def state(self) -> State:
        return {"reach": self.reach, "curvature": self.curvature}

    def _measured(self, units: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """First find a reach that shows the curvature well above rounding and noise."""
        here, self._is_measured = float(self.function(self._centre[None], self._point[None])), True
        for _ in range(_REACHES):
            slopes, means = self._differences(units, directions)
            rise = float(slopes.abs().mean()) * self.reach
            # A loss with no curvature at all gets that of a step of some hundred reaches.
            bend = max(float((means - here).nan_to_num(0, 0, 0).abs().mean()), _BEND * rise)
            self.curvature = 2 * bend / self.reach**2 or self.curvature
            # A large constant in the loss must not drive the probes far beyond its minimum.
            wanted = max(min(_BEND * abs(here), 3 * rise) or rise, 5 * self.noise)
            factor = math.sqrt(wanted / bend) if bend else 10 * bool(means.isfinite().any())
            widest = 1e3 * float(self._centre.norm()) + 1
            self.reach = min(self.reach * min(max(factor, 0.1), 10), widest)
            if 1 / 3 < factor < 3:
                break
        return slopes, means

    def _differences(self, units: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Return each one's slope, and the mean of the losses to either side."""
        ahead, behind = (
            self.function(
                self._centre.to(units).add(units, alpha=side),
                self._point.add(directions, alpha=side),
            ).to(self._centre)
            for side in (self.reach, -self.reach)
        )
        return ((ahead - behind) / (2 * self.reach)).nan_to_num(0, 0, 0), (ahead + behind) / 2
