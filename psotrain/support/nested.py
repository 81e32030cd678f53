"""Tensors, alone or nested in tuples, lists and dicts, as a model returns and a run stores them."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

Output = Any


def map_tensors(function: Callable[[Any], Any], output: Output, kind: type = Tensor) -> Output:
    if isinstance(output, kind):
        return function(output)
    if isinstance(output, dict):
        mapped = copy.copy(output)  # It may be of a subclass.
        for key, value in output.items():
            mapped[key] = map_tensors(function, value, kind)
        return mapped
    if isinstance(output, tuple | list):
        values = [map_tensors(function, value, kind) for value in output]
        return type(output)(*values) if hasattr(output, "_fields") else type(output)(values)
    return output


def tensors_in(output: Output) -> list[Tensor]:
    if isinstance(output, dict | tuple | list):
        values = output.values() if isinstance(output, dict) else output
        return [tensor for value in values for tensor in tensors_in(value)]
    return [output] if isinstance(output, Tensor) else []


def filled(form: Output, tensors: Iterable[Tensor]) -> Output:
    """Return the same nesting, with other tensors in it."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), form)


def stacked(outputs: list[Output]) -> Output:
    return filled(outputs[0], map(torch.stack, zip(*map(tensors_in, outputs), strict=True)))


def unbound(output: Output) -> list[Output]:
    """The reverse of `stacked`."""
    if isinstance(output, Tensor):
        return list(output.unbind())
    return [
        filled(output, each) for each in zip(*map(Tensor.unbind, tensors_in(output)), strict=True)
    ]
