"""Runs the cells of a grid, on one rank or several, and saves each as it finishes."""

import math
import time
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Protocol

import numpy as np
import torch

from psotrain.running.team import Team
from psotrain.study.output.results import Row, resume_results, write_results
from psotrain.support.files import prepare_folder
from psotrain.support.text import printable

_SECONDS_WORTH_A_SAVE = 0.1


class Job(Protocol):
    """What a grid runs. Its row holds its identity, and the `errors` of its runs."""

    @property
    def identity(self) -> Row: ...

    def run(self, device: torch.device | str) -> Row: ...


def run_grid(
    cells: Sequence[Job],
    folder: Path,
    settings: Mapping[str, object],
    report: Callable[[str], None],
    device: torch.device | str = "cpu",
    afresh: Container[str] = (),
) -> list[Row]:
    """Return a row for each cell, running those that the folder does not hold yet.

    The algorithms named in `afresh` run again, since their code may have changed.
    Under `torchrun` the ranks take a cell each at a time, and rank 0 alone reads and saves.
    """
    team = Team(distributed=True)
    identities = [cell.identity for cell in cells]  # Any fault in a function shows here.
    team.agree(lambda: settings)
    stored = team.from_leader(lambda: resume_results(folder, settings))
    team.from_leader(lambda: prepare_folder(folder))
    stale = [key for key in identities if key["algorithm"] in afresh]
    stored = [row for row in stored if not find_rows(stale, [row])]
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
                report(f"[{len(rows)}/{len(cells)}] {printable(name)}: median error {median:.3g}")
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


def _one_line_per_run(rows: Sequence[Row]) -> Iterator[Row]:
    per_run = {"errors": "error", "evals_to_success": "evals_to_success"}
    per_run["unshifted_errors"] = "unshifted_error"
    for row in rows:
        shared = {
            key: value for key, value in row.items() if key not in (*per_run, "curve", "targets")
        }
        for run in range(len(row["errors"])):
            own = {column: row[key][run] for key, column in per_run.items() if row.get(key)}
            yield shared | {"run": run} | own
