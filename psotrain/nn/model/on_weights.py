"""A torch function mode that meets every call which takes one of a model's weights."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from psotrain.nn.kernels.modes import spelled_out
from psotrain.support.nested import tensors_in


class OnWeights(TorchFunctionMode):
    """Hands on the calls that take a tensor in `known`, by its id, and leaves the rest alone."""

    known: dict[int, Any]
    is_time_first = False
    """Attention folds its rows behind the positions, where other code puts them in front."""

    def __torch_function__(
        self, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        for x in (*args, *kwargs.values()) if kwargs else args:
            parts = tensors_in(x) if isinstance(x, list | tuple) else ()
            if id(x) in self.known or (parts and any(id(part) in self.known for part in parts)):
                return self._opened(function, args, kwargs or {})
        return function(*args, **kwargs) if kwargs else function(*args)

    def linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor | None:
        """Return the result, or None if it is to be handled as any other call is."""
        raise NotImplementedError

    def other(self, function: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError

    def _opened(self, function: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
        if function is functional.linear and (z := self.linear(*args, **kwargs)) is not None:
            return z
        if (inner := spelled_out(function, args)) is None:
            return self.other(function, args, kwargs)
        before = self.is_time_first
        self.is_time_first = function is functional.multi_head_attention_forward
        try:
            with self:
                return inner(*args, **kwargs)
        finally:
            self.is_time_first = before
