"""Several processes that advance the same swarm, on `torch.distributed`.

Every rank holds the whole swarm and draws the same random numbers, so only losses travel.
"""

import atexit
import gc
import os
import time
from collections.abc import Callable, Mapping
from datetime import timedelta
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch import distributed as dist

from psotrain.fusing.graph_breaks import refuse

_SHARED = "the ranks share it"
T = TypeVar("T")

# A rank that dies closes its sockets, which the others see at once. So the time limit is only for
# a machine that vanishes, and must outlast the slowest objective or cell.
_PATIENCE = timedelta(hours=2)


def is_launched() -> bool:
    """Whether this process is one of several, as under `torchrun`."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_world_size() > 1
    return int(os.environ.get("WORLD_SIZE", 1)) > 1 and "RANK" in os.environ


def is_leader() -> bool:
    """Whether this process is rank 0, or alone."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank() == 0
    return not is_launched() or os.environ["RANK"] == "0"


@cache
def _group(world: object) -> object:
    """A gloo group of our own: the messages are a few numbers, which the host has to read.

    It is made once for each default group, `world`.
    """
    return dist.new_group(backend="gloo", timeout=_PATIENCE)


def _leave(is_ours: bool) -> None:
    """Join gloo's threads now: one that outlives the interpreter aborts the process."""
    # They need the GIL to free the last message, and torch may hold it while it joins them.
    time.sleep(0.1)
    if dist.is_initialized():
        dist.destroy_process_group(None if is_ours else _group(dist.group.WORLD))  # type: ignore[arg-type]
    _group.cache_clear()
    gc.collect()


class Team:
    """The ranks of a job. Without `distributed`, or outside a job, it is this process alone."""

    def __init__(self, distributed: bool = False) -> None:
        self.rank, self.size = 0, 1
        if distributed and is_launched():
            if is_ours := not dist.is_initialized():
                dist.init_process_group("gloo", timeout=_PATIENCE)
            if not _group.cache_info().currsize:
                atexit.register(_leave, is_ours)
            _group(dist.group.WORLD)
            self.rank, self.size = dist.get_rank(), dist.get_world_size()

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Return every rank's result of `work`. If one rank fails, all raise."""
        if self.size == 1:
            return [work()]
        outcomes: list[Any] = [None] * self.size
        try:
            outcome = True, work()
        except Exception as error:
            self._talk(dist.all_gather_object, outcomes, (False, f"{error}"))
            raise
        self._talk(dist.all_gather_object, outcomes, outcome)
        for rank, (succeeded, value) in enumerate(outcomes):
            if not succeeded:
                raise RuntimeError(f"rank {rank} has failed: {value}")
        return [value for _, value in outcomes]

    def from_leader(self, work: Callable[[], T]) -> T:
        """Do `work` on rank 0 alone, and return its result on every rank."""
        results: list[Any] = self.gather(lambda: work() if self.rank == 0 else None)
        return results[0]

    def agree(self, facts: Callable[[], Mapping[str, object]]) -> None:
        """Refuse to go on unless every rank has the same facts."""
        first, *others = self.gather(facts) if self.size > 1 else [{}]
        for rank, theirs in enumerate(others, 1):
            if key := next((key for key in first if theirs.get(key) != first[key]), None):
                raise RuntimeError(
                    f"the ranks have drifted apart: {rank} differs from 0 in its {key}"
                )

    def share(self, objective: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """Return an objective of which each rank computes one part."""
        return objective if self.size == 1 else lambda points: self._score(objective, points)

    def joined(self, work: Callable[[], list[Tensor]]) -> list[Tensor]:
        """Return tensors of which each rank's `work` gives some rows, in the order of the ranks."""
        if self.size == 1:
            return work()
        refuse(_SHARED)
        mine: list[Tensor] = []

        def arrays() -> list[Any]:  # They pickle far faster than tensors.
            mine.extend(work())
            return [part.numpy(force=True) for part in mine]

        return [
            torch.cat([torch.from_numpy(part) for part in parts]).to(like.device)
            for *parts, like in zip(*self.gather(arrays), mine, strict=True)
        ]

    def settle(self, stop: bool, seconds: float) -> tuple[bool, float]:
        """Return whether any rank wants to stop, and the time by the slowest clock."""
        message = torch.tensor([stop, seconds], dtype=torch.float64, device="cpu")
        self._talk(dist.all_reduce, message, dist.ReduceOp.MAX)
        return bool(message[0]), float(message[1])

    def _score(self, objective: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        refuse(_SHARED)
        parts = points.tensor_split(self.size)
        # A failure flag, a checksum of all the points, then this rank's losses.
        message = torch.zeros(2 + len(parts[0]), dtype=torch.float64, device="cpu")
        message[1] = int(points.contiguous().view(torch.int32).sum()) % 2**52
        messages = [torch.empty_like(message) for _ in parts]
        try:
            if len(mine := parts[self.rank]):
                message[2 : 2 + len(mine)] = objective(mine).cpu()
        except Exception:
            message[0] = 1
            self._talk(dist.all_gather, messages, message)
            raise
        self._talk(dist.all_gather, messages, message)
        for rank, (has_failed, checksum) in enumerate(m[:2].tolist() for m in messages):
            if has_failed:
                raise RuntimeError(f"rank {rank} has failed in its objective")
            if checksum != message[1]:
                raise RuntimeError(
                    f"the ranks have drifted apart: {rank} and {self.rank} hold different swarms. "
                    "They need the same torch, kind of processor and number of threads"
                )
        losses = torch.cat([m[2 : 2 + len(part)] for m, part in zip(messages, parts, strict=True)])
        return losses.to(points.dtype).to(points.device)

    def _talk(self, collective: Callable[..., object], *arguments: object) -> None:
        try:
            collective(*arguments, group=_group(dist.group.WORLD))
        except RuntimeError as error:
            raise RuntimeError("another rank has died or cannot be reached") from error
