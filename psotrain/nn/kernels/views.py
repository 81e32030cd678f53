"""`view`, for outputs that the kernels have laid out in a way that it would refuse."""

from typing import Any

import torch
from torch import Tensor

from psotrain.nn.kernels.batched import unbatched


def view(x: Tensor, *shape: Any, **named: Any) -> Tensor | None:
    return None if named or isinstance(shape[0], torch.dtype) else x.reshape(*shape)


class Twins:
    """A tensor, and a copy that stands in for a view of it. A write to either must reach both."""

    def __init__(self, first: Tensor, second: Tensor) -> None:
        self.pair, self.versions = (first, second), (first._version, second._version)

    @classmethod
    def unless_shared(cls, x: Tensor, viewed: Tensor) -> list["Twins"]:
        first, second = unbatched(x), unbatched(viewed)
        places = {x.untyped_storage().data_ptr() for x in (first, second)}
        is_copy = first.numel() == second.numel() and len(places) == 2
        return [cls(first, second)] if is_copy and not second.is_inference() else []

    def keep_alike(self) -> None:
        for index, changed in enumerate(self.pair):
            if changed._version != self.versions[index]:
                other = self.pair[1 - index]
                other.copy_(changed.reshape(other.shape))
                self.versions = self.pair[0]._version, self.pair[1]._version
