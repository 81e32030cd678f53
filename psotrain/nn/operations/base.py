"""What the guide needs of an operation, and the plainest one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from psotrain.nn.kernels.matmul import shared_linear

Share = Callable[[], Tensor]
"""Gives an argument's credit: `(argument * that).sum()` changes as `(result * credit).sum()`."""


@dataclass(eq=False)
class Operation:
    """One call. Credit is always shaped like what it is the credit of."""

    x: Any
    weight: Any = None
    bias: Any = None

    @property
    def form(self) -> tuple:
        """Tells apart the layers that use one parameter in different ways."""
        return self.weight.shape, self.weight.stride()

    def shares(self, credit: Tensor) -> list[tuple[Any, Share]]:
        """Return each argument, with a way to its share of the result's credit."""
        return [
            (self.x, lambda: self.passed_back(credit)),
            (self.weight, lambda: self._as_weight(self.slopes(credit)[0])),
            (self.bias, lambda: self.slopes(credit)[1].sum_to_size(self.bias.shape)),
        ]

    def passed_back(self, credit: Tensor) -> Tensor:
        """Return the share of `x`."""
        raise NotImplementedError

    def slopes(self, credit: Tensor) -> list[Tensor]:
        """Return those of the weight and the bias."""
        raise NotImplementedError

    def _as_weight(self, slope: Tensor) -> Tensor:
        return slope


@dataclass(eq=False)
class Linear(Operation):
    """`outputs = inputs @ matrix.T`. The weight's slope is laid out as that matrix."""

    def inputs(self) -> Tensor:
        """Return what the weights multiply, `[n, inputs]`."""
        return self.x.reshape(-1, self.weight.shape[1])

    def passed_back(self, credit: Tensor) -> Tensor:
        return shared_linear(credit, self.weight.T)

    def slopes(self, credit: Tensor) -> list[Tensor]:
        credit = credit.reshape(-1, len(self.weight))
        return [shared_linear(credit.T, self.inputs().T), credit.sum(dim=0)]

    def arrangement(self) -> "Arrangement":
        return Arrangement()

    def _as_weight(self, slope: Tensor) -> Tensor:
        matrix = self.arrangement()(found := slope.new_empty(self.weight.shape))
        matrix.copy_(slope.view(matrix.shape))
        return found


@dataclass(eq=False)
class Product(Linear):
    """`x @ weight`, which takes its matrix turned."""

    def inputs(self) -> Tensor:
        return self.x.reshape(-1, len(self.weight))

    def passed_back(self, credit: Tensor) -> Tensor:
        return shared_linear(credit, self.weight)

    def slopes(self, credit: Tensor) -> list[Tensor]:
        return Linear(self.x, self.weight.T).slopes(credit)

    def arrangement(self) -> "Arrangement":
        return Arrangement(inputs_first=True)


@dataclass(frozen=True)
class Arrangement:
    """Views a weight with its outputs first, and its input channels running fastest."""

    inputs_first: bool = False
    groups: int = 1

    def __call__(self, weight: Tensor) -> Tensor:
        if self.inputs_first:
            return weight.unflatten(0, (self.groups, -1)).movedim(1, -1)
        return weight.movedim(1, -1)

    def outputs(self, weight: Tensor) -> int:
        return self.groups * weight.shape[1] if self.inputs_first else len(weight)
