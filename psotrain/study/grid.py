"""Runs algorithms on functions, a batch of runs to a cell, and saves each cell as it finishes."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Protocol

import numpy as np
import torch

from psotrain.functions import Function
from psotrain.search import minimize
from psotrain.study.results import Row, resume_results, write_results
from psotrain.swarm.algorithm import Algorithm
from psotrain.swarm.files import prepare_folder
from psotrain.swarm.result import History
from psotrain.swarm.team import Team, is_leader

_CURVE_POINTS = 40
_SECONDS_WORTH_A_SAVE = 0.1


class Job(Protocol):
    """What a grid runs. Its row holds its identity, and the `errors` of its runs."""

    @property
    def identity(self) -> Row: ...

    def run(self, device: torch.device | str) -> Row: ...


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

    @property
    def identity(self) -> Row:
        f = self.function()
        return {"algorithm": self.algorithm.name, "function": f.name, "dim": f.dim, **self.labels}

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
            row["curve"] = _curve(history)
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


def run_grid(
    cells: Sequence[Job],
    folder: Path,
    settings: Mapping[str, object],
    report: Callable[[str], None],
    device: torch.device | str = "cpu",
) -> list[Row]:
    """Return a row for each cell, running those that the folder does not hold yet.

    Under `torchrun` the ranks take a cell each at a time, and rank 0 alone reads and saves.
    """
    team = Team(distributed=True)
    identities = [cell.identity for cell in cells]  # Any fault in a function shows here.
    team.agree(lambda: settings)
    stored = team.from_leader(lambda: resume_results(folder, settings))
    team.from_leader(lambda: prepare_folder(folder))
    rows = find_rows(identities, stored)
    if rows:
        report(f"Resuming: {len(rows)} of {len(cells)} cells are done.")
    pending = [index for index in range(len(cells)) if index not in rows]
    if team.size > 1:  # Cells of one algorithm take about as long as each other.
        pending.sort(key=lambda index: identities[index]["algorithm"])
    unsaved, saved_at = False, -math.inf

    def save() -> None:
        nonlocal unsaved, saved_at
        if unsaved and team.rank == 0:
            write_results(folder, stored, settings, _one_line_per_run(stored))
        unsaved, saved_at = False, time.monotonic()

    try:
        for first in range(0, len(pending), team.size):
            turn = pending[first : first + team.size]
            mine = [cells[index] for index in turn[team.rank : team.rank + 1]]
            finished = [
                row for part in team.gather(partial(_run_all, mine, device)) for row in part
            ]
            stored, unsaved = stored + finished, True
            if time.monotonic() - saved_at > _SECONDS_WORTH_A_SAVE:
                save()
            for index, row in zip(turn, finished, strict=True):
                rows[index], name = row, ", ".join(map(str, identities[index].values()))
                median = np.median(errors_of(row))
                report(f"[{len(rows)}/{len(cells)}] {name}: median error {median:.3g}")
    finally:
        save()
    return [rows[index] for index in range(len(cells))]


def find_rows(identities: Sequence[Row], stored: Sequence[Row]) -> dict[int, Row]:
    """Return the stored row of each identity that has one, by its index."""
    return {
        i: row for i, key in enumerate(identities) for row in stored if key.items() <= row.items()
    }


def _run_all(cells: Sequence[Job], device: torch.device | str) -> list[Row]:
    return [cell.run(device) for cell in cells]


def errors_of(row: Row, key: str = "errors") -> list[float]:
    """Return a row's errors. The file holds null for a run that never had a finite one."""
    return [math.inf if error is None else error for error in row[key]]


def _successes(history: History, tolerance: float) -> list[int | None]:
    """Return the evaluations that each run had spent by the generation in which it succeeded."""
    reached, first = (history.run_losses <= tolerance).max(dim=0)
    evals = history.run_evals.gather(0, first[None])[0]
    return [int(count) if success else None for count, success in zip(evals, reached, strict=True)]


def _curve(history: History) -> dict[str, list[float]]:
    """Return the quartiles of the runs' errors, at evenly spaced evaluations."""
    evals, losses = history.run_evals.numpy().T, history.run_losses.numpy().T
    grid = np.unique(np.linspace(evals[:, 0].max(), evals.max(), _CURVE_POINTS).astype(int))
    values = [y[np.searchsorted(x, grid, "right") - 1] for x, y in zip(evals, losses, strict=True)]
    quartiles = np.quantile(values, [0.25, 0.5, 0.75], axis=0, method="nearest")
    rounded = ([float(f"{value:.4g}") for value in line] for line in quartiles)
    return {"evals": grid.tolist()} | dict(zip(("q1", "median", "q3"), rounded, strict=True))


def _one_line_per_run(rows: Sequence[Row]) -> Iterator[Row]:
    per_run = {"errors": "error", "evals_to_success": "evals_to_success"}
    per_run["unshifted_errors"] = "unshifted_error"
    for row in rows:
        shared = {key: value for key, value in row.items() if key not in (*per_run, "curve")}
        for run in range(len(row["errors"])):
            own = {column: row[key][run] for key, column in per_run.items() if row.get(key)}
            yield shared | {"run": run} | own
