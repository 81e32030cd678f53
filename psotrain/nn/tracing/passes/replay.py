"""Runs the model itself again, with changes to some of its calls. It serves where no tape can."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from psotrain.nn.kernels.modes import Unrolling, without_statistics
from psotrain.nn.operations.recognising import LAYERS
from psotrain.nn.tracing.passes.watch import Watch


class Reached(BaseException):
    """Ends a forward pass early."""


class Replay(Unrolling):
    """Repeats a watched pass. By their indices, some calls are `replaced` and some `added` to.

    It ends after the call `until`, whose result is then `last`.
    """

    def __init__(
        self, watch: Watch, replaced: Mapping[int, Tensor], added: Mapping[int, Tensor],
        until: int = -1,
    ) -> None:  # fmt: skip
        super().__init__()
        self.replaced, self.added, self.until = replaced, added, until
        self.places, self.counts = watch.places, Counter[Callable]()
        self.last: Any = watch.calls[until].z if until >= 0 else None

    def call(self, function: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
        if function not in LAYERS:
            return super().call(function, args, kwargs)
        self.counts[function] += 1
        index = self.places.get((function, self.counts[function]), -2)
        if index in self.replaced:
            return self.replaced[index].clone()
        z = super().call(function, without_statistics(function, args, kwargs), kwargs)
        # The noise may have sent the module down another branch.
        z = (
            z + self.added[index]
            if index in self.added and self.added[index].shape == z.shape
            else z
        )
        if index == self.until and z.shape == self.last.shape:
            self.last = z
            raise Reached
        return z
