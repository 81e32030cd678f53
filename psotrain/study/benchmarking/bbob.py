"""BBOB, the 24 noiseless functions of COCO (Hansen et al., 2021), by way of `coco-experiment`."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch

from psotrain.search import minimize
from psotrain.study.benchmarking.cell import error_curve
from psotrain.study.output import plots
from psotrain.study.output.results import Row
from psotrain.swarm.rules.algorithm import Algorithm

NAMES = [f"bbob/f{number}" for number in range(1, 25)]
BOUNDS, TARGETS = (-5.0, 5.0), np.logspace(2, -8, 51)
_MAX_DIMENSIONS, _CURVE_POINTS = 40, 21


def check_available(dim: int) -> None:
    try:
        import cocoex  # noqa: F401
    except ImportError:
        raise ValueError("the suite bbob needs coco-experiment: install the extra `bbob`") from None
    if not 2 <= dim <= _MAX_DIMENSIONS:
        raise ValueError(f"the suite bbob has 2 to {_MAX_DIMENSIONS} dimensions, not {dim}")


class Instance:
    """One instance of a function. It keeps the error of every evaluation within the budget."""

    def __init__(self, name: str, dim: int, number: int, max_evals: int) -> None:
        from cocoex import BareProblem

        self._f = BareProblem("bbob", NAMES.index(name) + 1, dim, number)
        self.dim, self.max_evals, self._optimum = dim, max_evals, self._f.best_value()
        self._errors, self.evals, self.error = list[np.ndarray](), 0, np.inf

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the values as BBOB defines them. A method must not learn the optimum's."""
        values = np.array([self._f(point) for point in np.ascontiguousarray(points, float)])
        self._errors.append(values[: self.max_evals - self.evals] - self._optimum)
        self.evals += len(self._errors[-1])
        self.error = min(self.error, self._errors[-1].min(initial=np.inf))
        return values

    @property
    def is_over(self) -> bool:
        return self.evals >= self.max_evals or self.error <= TARGETS[-1]

    def best_so_far(self) -> np.ndarray:
        return np.minimum.accumulate(np.concatenate(self._errors)).clip(0)


Solver = Callable[[Instance, int], object]
"""Minimises an instance, given a seed."""


def by_minimize(
    algorithm: str | Algorithm, f: Instance, seed: int, particles: int | None = None,
    device: torch.device | str = "cpu",
) -> None:  # fmt: skip
    minimize(
        f, BOUNDS, dim=f.dim, algorithm=algorithm, particles=particles, max_evals=f.max_evals,
        numpy=True, seed=seed, device=device, callback=lambda _: f.is_over, progress=False,
    )  # fmt: skip


@dataclass(frozen=True)
class BbobCell:
    """One method on one function, with a run on each of the first `runs` instances."""

    name: str
    grade: str
    solve: Solver
    function: str
    dim: int
    runs: int
    max_evals: int
    seed: int = 0
    tolerance: float = 1e-8
    labels: Mapping[str, object] = field(default_factory=dict)
    with_curve: bool = True

    @property
    def identity(self) -> Row:
        return {"algorithm": self.name, "function": self.function, "dim": self.dim, **self.labels}

    def run(self, device: torch.device | str = "cpu") -> Row:
        began, runs = time.perf_counter(), []
        for number in range(1, self.runs + 1):
            f = Instance(self.function, self.dim, number, self.max_evals)
            self.solve(f, hash((self.seed, NAMES.index(self.function), number)) % 2**31)
            runs.append(f.best_so_far())
        grid = np.unique(np.geomspace(1, self.max_evals, _CURVE_POINTS).round().astype(int))
        errors = np.array([run[np.minimum(grid, len(run)) - 1] for run in runs])
        reached = (errors[..., None] <= TARGETS).mean(axis=(0, 2))
        row = self.identity | {
            "grade": self.grade,
            "evals": max(map(len, runs)),
            "seconds": round(time.perf_counter() - began, 2),
            "errors": [float(f"{run[-1]:.6g}") for run in runs],
            "evals_to_success": [
                int((run > self.tolerance).sum()) + 1 if run[-1] <= self.tolerance else None
                for run in runs
            ],
            "targets": {"evals": grid.tolist(), "reached": reached.round(3).tolist()},
        }
        curves = [(np.arange(1, len(run) + 1), run) for run in runs]
        return row | {"curve": error_curve(curves)} if self.with_curve else row


def share_reached(rows: Sequence[Row]) -> np.ndarray:
    """Return the share of all targets that is reached at each of the rows' evaluations."""
    return np.mean([row["targets"]["reached"] for row in rows], axis=0)


def draw_targets(rows: Sequence[Row], path: Path) -> None:
    """The usual plot of COCO, with a panel for each dimension."""
    dims, names = (list(dict.fromkeys(row[key] for row in rows)) for key in ("dim", "algorithm"))
    figure, axes = plots.panels(len(dims), 3)
    for panel, dim in zip(axes, dims, strict=True):
        for index, name in enumerate(names):
            if own := [row for row in rows if (row["dim"], row["algorithm"]) == (dim, name)]:
                x, label = np.divide(own[0]["targets"]["evals"], dim), plots.label(name)
                panel.plot(x, share_reached(own), label=label, **plots.style(index))
        panel.set(xscale="log", ylim=(0, 1), title=f"{dim} dimensions")
        panel.set(xlabel="evaluations for each dimension", ylabel="share of targets reached")
        panel.grid(alpha=0.3)
    plots.add_legend(figure)
    plots.save(figure, path)
