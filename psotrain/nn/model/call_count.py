"""Counts the runs of a model, and holds them to a limit."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from psotrain.swarm.accounting.budget import Budget, SpentError


@dataclass
class CallCount:
    """A call is one set of weights on one batch, however many of them share a forward pass.

    Attributes:
        spare: Those that a search must leave for the last checks.
    """

    limit: float = math.inf
    made: int = 0
    spare: int = 0
    is_searching: bool = False

    @property
    def left(self) -> float:
        """Those that a search may still make."""
        return self.limit - self.spare - self.made

    def add(self, calls: int) -> None:
        if calls > (self.left if self.is_searching else self.limit - self.made):
            raise SpentError("max_calls")
        self.made += calls

    @contextmanager
    def batched(self, calls: int) -> Iterator[None]:
        """Count so many, unless the model is seen to run more often than that."""
        before = self.made
        self.add(calls)
        self.made = before
        try:
            yield
        finally:
            self.made = max(self.made, before + calls)


class CallBudget(Budget):
    """Has as many evaluations left as calls, so that schedules end when the calls do."""

    def __init__(self, max_evals: int | None, max_seconds: float | None, calls: CallCount) -> None:
        super().__init__(max_evals, max_seconds)
        self.calls = calls

    @property
    def _allowed(self) -> float:
        return min(super()._allowed, int(self.evals[0]) + self.calls.left)
