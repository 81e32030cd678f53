"""One algorithm on one function: a batch of runs, and the row that records them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from psotrain.functions import Function
from psotrain.running.team import is_leader
from psotrain.search import minimize
from psotrain.study.output.results import Row, quartiles
from psotrain.swarm.result import History
from psotrain.swarm.rules.algorithm import Algorithm

_CURVE_POINTS = 40


@dataclass(frozen=True)
class Cell:
    """One algorithm on one function.

    Attributes:
        function: Makes the function afresh, so that its noise does not depend on other cells.
        unshifted: Makes the same function with its optimum at the origin, to run as a control.
        tolerance: The error at or below which a run has succeeded.
        labels: Entries of the row that, with the names and the dimension, tell cells apart.
        digits: The significant digits of the errors that are kept.
        with_curve: Whether the row holds the error against the evaluations.
        name: What the row calls the algorithm, if not by its own name.
    """

    algorithm: Algorithm
    function: Callable[[], Function]
    runs: int
    max_evals: int
    seed: int = 0
    particles: int | None = None
    tolerance: float = 1e-6
    unshifted: Callable[[], Function] | None = None
    labels: Mapping[str, object] = field(default_factory=dict)
    digits: int = 17
    with_curve: bool = True
    name: str = ""

    @property
    def identity(self) -> Row:
        f = self.function()
        return {
            "algorithm": self.name or self.algorithm.name,
            "function": f.name,
            "dim": f.dim,
            **self.labels,
        }

    def run(self, device: torch.device | str = "cpu") -> Row:
        f = self.function()
        history = self._history(f, device)
        row = self.identity | {
            "grade": self.algorithm.grade,
            "evals": history.evals[-1],
            "seconds": round(history.seconds[-1], 2),
            "errors": [
                float(f"{error:.{self.digits}g}") for error in history.run_losses[-1].tolist()
            ],
            # With no known optimum, there is nothing to come within a tolerance of.
            "evals_to_success": None if f.optimum is None else _successes(history, self.tolerance),
        }
        if self.with_curve:
            evals, errors = history.run_evals.numpy().T, history.run_losses.numpy().T
            row["curve"] = error_curve(list(zip(evals, errors, strict=True)))
        if self.unshifted is not None:
            row["unshifted_errors"] = (
                self._history(self.unshifted(), device).run_losses[-1].tolist()
            )
        return row

    def _history(self, f: Function, device: torch.device | str) -> History:
        return minimize(
            f, f.bounds, dim=f.dim, start=f.start, algorithm=self.algorithm, runs=self.runs,
            particles=self.particles, max_evals=self.max_evals, seed=self.seed, device=device,
            progress=None if is_leader() else False,
        ).history  # fmt: skip


def _successes(history: History, tolerance: float) -> list[int | None]:
    """Return the evaluations that each run had spent by the generation in which it succeeded."""
    reached, first = (history.run_losses <= tolerance).max(dim=0)
    evals = history.run_evals.gather(0, first[None])[0]
    return [int(count) if success else None for count, success in zip(evals, reached, strict=True)]


def error_curve(runs: Sequence[tuple[np.ndarray, np.ndarray]]) -> dict[str, list[float]]:
    """Return the quartiles of the runs' errors, at evenly spaced evaluations."""
    first, last = (max(evals[end] for evals, _ in runs) for end in (0, -1))
    grid = np.unique(np.linspace(first, last, _CURVE_POINTS).astype(int))
    values = [errors[np.searchsorted(evals, grid, "right") - 1] for evals, errors in runs]
    rounded = ([float(f"{value:.4g}") for value in line] for line in quartiles(values))
    return {"evals": grid.tolist()} | dict(zip(("q1", "median", "q3"), rounded, strict=True))
