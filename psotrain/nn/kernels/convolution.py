"""A convolution for all particles: each is a group of channels, and channels run fastest."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from psotrain.nn.kernels.batched import batched, is_batched, unbatched


def convolution(
    function: Callable, input: Tensor, weight: Tensor, bias: Tensor | None = None,
    stride: Any = 1, padding: Any = 0, dilation: Any = 1, groups: int = 1,
) -> Tensor | None:  # fmt: skip
    if not is_batched(weight) or input.ndim != weight.ndim:
        return None
    x, weights = unbatched(input), unbatched(weight)
    count = len(weights)
    if len(x) > 1 or groups > 1:  # Otherwise it is one convolution with many outputs.
        x, groups = x.expand(count, *x.shape[1:]), count * groups
    biases = None if bias is None else unbatched(bias).expand(count, -1).flatten()
    kernels = _channels_last(weights.flatten(0, 1))
    out = function(as_channels(x), kernels, biases, stride, padding, dilation, groups)
    return batched(as_particles(out, count))


def as_channels(x: Tensor) -> Tensor:
    """Turn `[particles, rows, channels, ...]` into `[rows, particles * channels, ...]`."""
    return x.movedim((0, 2), (-2, -1)).flatten(-2).contiguous().movedim(-1, 1)


def as_particles(x: Tensor, count: int) -> Tensor:
    return x.unflatten(1, (count, -1)).transpose(0, 1)


def _channels_last(x: Tensor) -> Tensor:
    return x.movedim(1, -1).flatten().view(len(x), *x.shape[2:], -1).movedim(-1, 1)
