"""The tracer: runs any module while recording the operations that its weights take part in.

It is a torch function mode, so it does not matter how the module is written.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from psotrain.nn.data.batch import Batch
from psotrain.nn.kernels.modes import Unrolling
from psotrain.nn.model.network import Network
from psotrain.nn.tracing.operations import Operation, recognise
from psotrain.support.nested import Output, tensors_in

_DATA = frozenset({""})
"""Stands among the names of weights for whatever depends on the rows."""


@dataclass(frozen=True, eq=False)
class Call:
    """An operation of one forward pass. The model may go on to change `result`, but not `z`."""

    operation: Operation
    result: Tensor
    z: Tensor
    version: int
    weights: frozenset[str]
    """The trainable parameters that the operation's weight is, or is made from."""
    bias: str | None

    @property
    def key(self) -> tuple:
        """The same for all calls of one layer, in any pass."""
        weight = self.operation.weight
        return type(self.operation), self.weights, self.bias, weight.shape, weight.stride()


class Watch(Unrolling):
    """Makes one forward pass, and records it. If `is_exact`, torch's own kernels make it.

    Attributes:
        calls: The linear operations, in order.
        strays: The parameters that reach the output in any other way.
        activation_bytes: The size of all that was computed from the rows.
    """

    def __init__(self, network: Network, batch: Batch, is_exact: bool = False) -> None:
        super().__init__(is_exact)
        self.network, self.batch, self.activation_bytes = network, batch, 0
        self.calls, self.strays = list[Call](), set[str]()
        self._origins = {
            id(p): (weakref.ref(p), frozenset({n})) for n, p in network.parameters.items()
        }
        self._origins |= {id(x): (weakref.ref(x), _DATA) for x in batch.inputs}
        with self:
            self.output: Output = network.run(batch.inputs)
        self.strays |= self._origin(self.output) - _DATA

    def returns(self, call: Call) -> bool:
        """Whether the call's result is in the model's output, as it was made."""
        made = call.result
        return _version(made) == call.version and any(
            x.is_contiguous() and (x.data_ptr(), x.numel()) == (made.data_ptr(), made.numel())
            for x in tensors_in(self.output)
        )

    def call(self, function: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
        result, origin = super().call(function, args, kwargs), self._origin([args, kwargs])
        if (operation := recognise(function, args, kwargs)) is not None:
            weights = self._origin(args[1] if len(args) > 1 else operation.weight)
            bias = self.network.name_of(operation.bias)
            weights = frozenset() if weights & _DATA else weights
            z = result.detach().clone()
            self.calls.append(Call(operation, result, z, _version(result), weights, bias))
            if weights:
                origin = self._origin([operation.x, None if bias else operation.bias]) | _DATA
        for x in tensors_in(result) if origin else ():
            if origin & _DATA:
                self.strays |= origin - _DATA
                is_new = self.is_exact and not (self._origin(x) or x._is_view())
                self.activation_bytes += x.numel() * x.itemsize if is_new else 0
            self._origins[id(x)] = weakref.ref(x), _DATA if origin & _DATA else origin
        return result

    def _origin(self, value: object) -> frozenset[str]:
        known = ((x, self._origins.get(id(x))) for x in tensors_in(value))
        return frozenset().union(*(entry[1] for x, entry in known if entry and entry[0]() is x))


def _version(x: Tensor) -> int:
    """It counts the changes made to a tensor in place."""
    return 0 if x.is_inference() else x._version
