"""The evaluations and seconds that each run may spend."""

import math
import time

import numpy as np
import torch
from torch import Tensor

from psotrain.fusing.graph_breaks import graph_break, refuse
from psotrain.support import checks
from psotrain.support.memory import require_memory
from psotrain.swarm.state import Request


class SpentError(BaseException):
    """The budget ran out within a generation, which is then undone. It names the limit.

    It is no `Exception`, so that no trial takes it for a fault of what it tries.
    """


class Budget:
    """Counts on the host, so that a generation need not wait for the device."""

    def __init__(self, max_evals: int | None, max_seconds: float | None, runs: int = 1) -> None:
        self.max_evals = None if max_evals is None else checks.count("max_evals", max_evals)
        self.max_seconds = (
            None if max_seconds is None else checks.positive("max_seconds", max_seconds)
        )
        runs = checks.count("runs", runs)
        require_memory(2048 * runs, f"the histories of {runs:,} runs")
        self.evals = np.zeros(runs, dtype=np.int64)
        self.reserve = 0
        """Evaluations that are held back for later."""
        self.spare_seconds = 0.0
        """Seconds that are."""
        self.began = time.perf_counter()
        self.agreed_seconds: float | None = None
        """Stands in for the clock where several ranks must all read the same time."""

    @property
    def seconds(self) -> float:
        return self.clock if self.agreed_seconds is None else self.agreed_seconds

    @property
    def clock(self) -> float:
        return time.perf_counter() - self.began

    @property
    def limits(self) -> dict[str, object]:
        return {"max_evals": self.max_evals, "max_seconds": self.max_seconds}

    @property
    def _allowed(self) -> float:
        return math.inf if self.max_evals is None else self.max_evals - self.reserve

    @property
    def left(self) -> float:
        """The evaluations that every run can still afford."""
        return self._allowed - int(self.evals.max())

    @property
    def exhausted(self) -> str | None:
        """The name of the limit that has been reached, if any."""
        if self.evals.min() >= self._allowed:
            return "max_evals"
        if self.max_seconds is not None and self.seconds >= self.max_seconds - self.spare_seconds:
            return "max_seconds"
        return None

    def is_overdue(self) -> bool:
        """Whether calls that are still running may be given up."""
        return self.max_seconds is not None and self.clock > self.max_seconds

    @property
    def usage(self) -> tuple[np.ndarray, float]:
        """What each run has used, and what it may. Evaluations rule, since they can be repeated."""
        if (allowed := self._allowed) < math.inf:
            return self.evals, max(allowed, 1)
        if self.max_seconds is not None:
            return np.full(len(self.evals), self.seconds), self.max_seconds - self.spare_seconds
        return np.ones(len(self.evals)), 2  # With no end in sight, schedules stay midway.

    @property
    def spent(self) -> np.ndarray:
        """Each run's progress from 0 to 1."""
        used, allowed = self.usage
        return np.minimum(used / allowed, 1)

    def resume(self, evals: list[int], seconds: float) -> None:
        self.evals, self.began = np.array(evals, dtype=np.int64), time.perf_counter() - seconds

    @graph_break
    def charge(self, evals: int) -> None:
        self.evals = self.evals + evals

    def grant(self, request: Request) -> Tensor | None:
        """Charge for the points that can be afforded, and return their mask (None for all)."""
        points, where = request
        runs, size, _ = points.shape
        if where is None:
            if size <= self.left:
                self.charge(size)
                return None
            where = torch.ones(runs, size, dtype=torch.bool, device=points.device)
        refuse("the algorithm evaluates a varying number of points")
        if size > self.left:
            left = torch.as_tensor(self._allowed - self.evals, device=points.device)
            where = where & (where.cumsum(dim=1) <= left[:, None])
        self.evals = self.evals + where.sum(dim=1).cpu().numpy()
        return where
