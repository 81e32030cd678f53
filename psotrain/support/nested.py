"""Tensors, alone or nested in tuples, lists and dicts, as a model returns and a run stores them."""

import copy
from collections.abc import Callable
from typing import Any

from torch import Tensor

Output = Any


def map_tensors(function: Callable[[Tensor], Tensor], output: Output) -> Output:
    if isinstance(output, Tensor):
        return function(output)
    if isinstance(output, dict):
        mapped = copy.copy(output)  # It may be of a subclass.
        for key, value in output.items():
            mapped[key] = map_tensors(function, value)
        return mapped
    if isinstance(output, tuple | list):
        values = [map_tensors(function, value) for value in output]
        return type(output)(*values) if hasattr(output, "_fields") else type(output)(values)
    return output


def tensors_in(output: Output) -> list[Tensor]:
    if isinstance(output, dict | tuple | list):
        values = output.values() if isinstance(output, dict) else output
        return [tensor for value in values for tensor in tensors_in(value)]
    return [output] if isinstance(output, Tensor) else []
