"""Looks behind vmap's batched tensors, so that a kernel can lay the particles out as it likes.

Torch offers this only privately. A path that uses it is tried first, and dropped if it fails.
"""

from typing import Any

import torch
from torch import Tensor

_functorch: Any = torch._C._functorch


def is_batched(x: Tensor | None) -> bool:
    return x is not None and _functorch.is_batchedtensor(x)


def unbatched(x: Tensor) -> Tensor:
    """Return `x` with a leading axis of particles, which has length one if they all share it."""
    if not is_batched(x):
        return x[None]
    return _functorch.get_unwrapped(x).movedim(_functorch.maybe_get_bdim(x), 0)


def batched(x: Tensor) -> Tensor:
    """Hide the leading axis of particles again."""
    return _functorch._add_batch_dim(x, 0, _functorch.current_level())
