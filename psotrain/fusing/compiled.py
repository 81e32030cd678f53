"""`torch.compile`, once at most, and never in silence if it fails."""

import warnings
from collections.abc import Callable
from types import FunctionType
from typing import Any

import torch
from torch import Tensor


class Compiled:
    """Calls a function of tensors. If that cannot be compiled, it runs as it is from then on.

    Attributes:
        failure: Why it does.
    """

    def __init__(self, function: Callable, dynamic: bool = False) -> None:
        self.function, self.dynamic, self.failure = function, dynamic, ""
        self._compiled: Callable | None = None

    def __call__(self, *tensors: Tensor) -> Any:
        if not self.failure:
            try:
                # The compiler tells these two kinds apart, and would compile for each.
                return self._run([x.clone() if x.is_inference() else x for x in tensors])
            except Exception as error:
                self.failure = self._why(error)
        return self.function(*tensors)

    def _run(self, tensors: list[Tensor]) -> Any:
        if self._compiled is not None:
            with torch.compiler.set_stance("fail_on_recompile"):
                return self._compiled(*tensors)
        f: Any = self.function
        if isinstance(f, FunctionType):  # Torch keeps what it has compiled with the code object.
            f = FunctionType(f.__code__.replace(), f.__globals__, closure=f.__closure__)
        compiled = torch.compile(f, fullgraph=True, dynamic=self.dynamic)
        with torch.compiler.set_stance("default"), warnings.catch_warnings(action="ignore"):
            result = compiled(*tensors)
        self._compiled = compiled
        return result

    def _why(self, error: Exception) -> str:
        if self._compiled is not None:
            return "it would have to be compiled again, as something that it reads has changed"
        lines = (line.strip() for line in str(error).splitlines())
        first = next((line for line in lines if line and not line.endswith("raised:")), "")
        return f"torch.compile failed ({first[:160] or type(error).__name__})"
