"""What the guide needs of an operation, and the plainest one."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from psotrain.nn.kernels.matmul import shared_linear


@dataclass(eq=False)
class Operation:
    """One call. Its `weight_gradients` take the gradient at its result."""

    x: Any
    weight: Any = None
    bias: Any = None

    @property
    def form(self) -> tuple:
        """Tells apart the layers that use one parameter in different ways."""
        return self.weight.shape, self.weight.stride()

    def weight_gradients(self, gradient: Tensor) -> list[Tensor]:
        """Return those of the weight and the bias."""
        raise NotImplementedError


@dataclass(eq=False)
class Linear(Operation):
    """`outputs = inputs @ matrix.T`. The weight's slope is laid out as that matrix."""

    def inputs(self) -> Tensor:
        """Return what the weights multiply, `[n, inputs]`."""
        return self.x.reshape(-1, self.weight.shape[1])

    def weight_gradients(self, gradient: Tensor) -> list[Tensor]:
        gradient = gradient.reshape(-1, len(self.weight))
        return [shared_linear(gradient.T, self.inputs().T), gradient.sum(dim=0)]

    def arrangement(self) -> "Arrangement":
        return Arrangement()


@dataclass(eq=False)
class Product(Linear):
    """`x @ weight`, which takes its matrix turned."""

    def inputs(self) -> Tensor:
        return self.x.reshape(-1, len(self.weight))

    def weight_gradients(self, gradient: Tensor) -> list[Tensor]:
        return Linear(self.x, self.weight.T).weight_gradients(gradient)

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
