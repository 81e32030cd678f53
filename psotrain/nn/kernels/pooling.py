"""Pooling for all particles, which leaves them as groups of channels."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from psotrain.nn.kernels.batched import batched, is_batched, unbatched
from psotrain.nn.kernels.convolution import as_channels, as_particles


def pooling(function: Callable, input: Tensor, *args: Any, **kwargs: Any) -> Tensor | None:
    if function is functional.max_pool2d and input.is_cpu and (side := _tile(*args, **kwargs)):
        return _max_pool(input, side)
    has_rows = input.ndim == 2 + int(function.__name__[-2])
    if not (is_batched(input) and has_rows) or (x := unbatched(input)).stride(0) > x.stride(1):
        return None
    return batched(as_particles(function(as_channels(x), *args, **kwargs), len(x)))


def _tile(
    kernel_size: Any, stride: Any = None, padding: Any = 0, dilation: Any = 1,
    ceil_mode: bool = False, return_indices: bool = False,
) -> int | None:  # fmt: skip
    """Return the side of square windows that tile the map, if that is what the arguments say."""
    side = kernel_size[0] if isinstance(kernel_size, tuple | list) else kernel_size
    wanted = ((kernel_size, side), (stride or side, side), (padding, 0), (dilation, 1))
    is_plain = all(given in (n, (n, n), [n, n]) for given, n in wanted)
    return side if is_plain and side > 1 and not (ceil_mode or return_indices) else None


def _max_pool(x: Tensor, side: int) -> Tensor:
    """Torch's own also finds the indices, which on a CPU are nine tenths of a small CNN's time."""
    height, width = (size - size % side for size in x.shape[-2:])
    x = reduce(torch.maximum, [x[..., i:height:side, :] for i in range(side)])
    return reduce(torch.maximum, [x[..., i:width:side] for i in range(side)])
