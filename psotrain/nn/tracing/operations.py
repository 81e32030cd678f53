"""The operations whose outputs the guide perturbs, each seen as `outputs = inputs @ matrix.T`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

_CONVOLUTIONS = (functional.conv1d, functional.conv2d, functional.conv3d)
_PRODUCTS = (torch.matmul, torch.mm, Tensor.matmul, Tensor.mm, Tensor.__matmul__)


@dataclass(eq=False)
class Operation:
    """One call of a linear map."""

    x: Tensor
    weight: Tensor
    bias: Tensor | None = None

    def inputs(self) -> Tensor:
        """Return what the weights multiply, `[n, inputs]`."""
        return self.x.reshape(-1, self.weight.shape[1])

    def outputs(self, z: Tensor) -> Tensor:
        """Return a tensor that is shaped like the operation's result as `[n, outputs]`."""
        return z.reshape(-1, len(self.weight))


@dataclass(eq=False)
class Lookup(Operation):
    """An embedding: a linear map of inputs that are one-hot."""

    padding: int | None = None


@dataclass(eq=False)
class Convolution(Operation):
    stride: tuple[int, ...] = ()
    padding: tuple[int, ...] = ()
    """Before and after each axis, from the last, as `functional.pad` takes it."""
    dilation: tuple[int, ...] = ()

    def inputs(self) -> Tensor:
        return self.patches.flatten(0, 1)

    def outputs(self, z: Tensor) -> Tensor:
        return z.transpose(0, 1).flatten(1).T

    @cached_property
    def patches(self) -> Tensor:
        """What the kernel covers, `[rows, places, inputs]`, with the channels running fastest."""
        x, axes = functional.pad(self.x, self.padding), len(self.stride)
        # Copying costs by the number of unbroken runs, so lay it out for the longer ones.
        by_channel = x.shape[1] * self.weight.shape[-1] > x.shape[-1]
        x = x.movedim(1, -1).contiguous() if by_channel else x.movedim(1, -1)
        for axis, size in enumerate(self.weight.shape[2:]):
            gap = self.dilation[axis]
            x = x.unfold(1 + axis, gap * (size - 1) + 1, self.stride[axis])[..., ::gap]
        x, inputs = x.movedim(1 + axes, -1), self.weight[0].numel()
        if by_channel:
            return x.reshape(len(x), -1, inputs)
        inputs_first = x.permute(*range(1 + axes, x.ndim), *range(1 + axes))
        return inputs_first.reshape(inputs, len(x), -1).permute(1, 2, 0)


def recognise(function: object, args: tuple, kwargs: dict[str, Any]) -> Operation | None:
    """Return the operation that a call of one of torch's functions is, if it is one."""

    def named(*names: str) -> list[Any]:
        given = dict(zip(names, args, strict=False)) | kwargs
        return [given.get(name) for name in names]

    if function is functional.linear:
        x, weight, bias = named("input", "weight", "bias")
        return Operation(x, weight, bias) if weight.ndim == 2 and not x.is_sparse else None
    if function in _PRODUCTS and len(args) == 2 and args[1].ndim == 2:
        return None if args[0].is_sparse or args[1].is_sparse else Operation(args[0], args[1].T)
    if function is functional.embedding:
        ids, weight, padding, max_norm = named("input", "weight", "padding_idx", "max_norm")
        return Lookup(ids, weight, None, padding) if max_norm is None else None
    if function in _CONVOLUTIONS:
        return _convolution(*named("input", "weight", "bias", "stride", "padding", "dilation"))
    return None


def _convolution(
    x: Tensor, weight: Tensor, bias: Tensor | None, stride: Any, padding: Any, dilation: Any
) -> Convolution | None:
    if x.ndim != weight.ndim or x.shape[1] != weight.shape[1]:  # Unbatched, or in groups.
        return None

    def per_axis(value: Any) -> tuple[int, ...]:
        values = tuple(value) if isinstance(value, tuple | list) else (value,)
        return values * ((x.ndim - 2) // len(values))

    dilation = per_axis(dilation or 1)
    if padding == "same":
        totals = [gap * (size - 1) for gap, size in zip(dilation, weight.shape[2:], strict=True)]
    else:
        totals = [2 * size for size in per_axis(0 if padding in (None, "valid") else padding)]
    sides = tuple(n for total in reversed(totals) for n in (total // 2, total - total // 2))
    return Convolution(x, weight, bias, per_axis(stride or 1), sides, dilation)
