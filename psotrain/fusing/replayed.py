"""CUDA graphs: all of a function's kernels in one launch, and never in silence if that fails."""

import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from psotrain.support import internals
from psotrain.support.precision import nearly_equal
from psotrain.support.stored import is_same

_CHECKS = 3


def has_graphs(device: torch.device) -> bool:
    return device.type == "cuda" and os.environ.get("PSOTRAIN_CUDA_GRAPHS") != "0"


class Replayed:
    """Calls a function of tensors from a graph, whose first replays must equal the function.

    A graph reads and writes fixed addresses. So arguments are copied in, but for the `constants`
    among them, which stay where they are. Results are copied out, since callers keep them.

    Attributes:
        failure: Why the function runs as it is, from now on.
    """

    def __init__(self, function: Callable, constants: Sequence[Tensor]) -> None:
        self.function, self.constants, self.failure, self._checks = function, constants, "", 0
        self._buffers, self._held = list[Tensor](), list[Tensor]()

    def __call__(self, *tensors: Tensor) -> Sequence[Tensor]:
        if not self._checks and len({x.device for x in tensors}) > 1:
            self.failure = "it reads a tensor on the host, which a graph would freeze"
        if self.failure or not tensors:
            return self.function(*tensors)
        return self._checked(tensors) if self._checks < _CHECKS else self._replayed(tensors)

    def _replayed(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        # An argument is replaced and never changed, so the same data need not be copied again.
        given = zip(self._buffers, tensors, self._held, strict=True)
        _copy((buffer, x) for buffer, x, held in given if x is not held)
        self._held = list(tensors)
        self._replay()
        found = [*map(torch.empty_like, self._results)]
        _copy(zip(found, self._results, strict=True))
        return found

    def _checked(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        before, found = [x.clone() for x in self.constants], list[Tensor]()

        def put_back() -> None:  # The function may write to a constant, such as a running mean.
            for x, value in zip(self.constants, before, strict=True):
                if not is_same(x, value):
                    x.copy_(value)

        try:
            if not self._checks:
                self._record(tensors)
                put_back()
            found = self._replayed(tensors)
        except RuntimeError as error:
            self.failure = f"it cannot be captured ({str(error).strip().splitlines()[0][:160]})"
        put_back()
        expected, self._checks = self.function(*tensors), self._checks + 1
        if not self.failure and not all(map(_agree, found, expected)):
            self.failure = "a replay gave other values than the step itself"
        return expected

    def _record(self, tensors: Sequence[Tensor]) -> None:
        self._held = [x if any(x is y for y in self.constants) else x.clone() for x in tensors]
        self._buffers = self._held
        self._replay, self._results = _captured(self.function, self._buffers)


def _captured(function: Callable, buffers: list[Tensor]) -> tuple[Callable, Sequence[Tensor]]:
    """Return a way to replay the function's kernels, and the tensors that they write to."""
    with torch.cuda.device(buffers[0].device), warnings.catch_warnings(action="ignore"):
        graph, side = torch.cuda.CUDAGraph(), torch.cuda.Stream()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):  # Libraries and the compiler set up on a first call.
            function(*buffers)
        torch.cuda.current_stream().wait_stream(side)
        # A loader's thread may be pinning memory meanwhile, which a global capture forbids.
        capture = torch.cuda.graph(graph, stream=side, capture_error_mode="thread_local")
        with torch.cuda.stream(side), capture:  # A capture that fails leaves its stream current.
            results = function(*buffers)
    return graph.replay, results


def _copy(pairs: Iterable[tuple[Tensor, Tensor]]) -> None:
    """Copy the second of each into the first, with one launch for each dtype."""
    groups = defaultdict[torch.dtype, list](list)
    for pair in pairs:
        groups[pair[0].dtype].append(pair)
    for group in groups.values():
        internals.copy_each(*zip(*group, strict=True))


def _agree(found: Tensor, expected: Tensor) -> bool:
    return nearly_equal(found, expected) if found.is_floating_point() else found.equal(expected)
