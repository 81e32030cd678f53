"""Runs long tasks one after another, and saves each one's row as it finishes."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from psotrain.cli.shell import note
from psotrain.study.output.results import Row, resume_results, write_results
from psotrain.support.files import prepare_folder

GUIDES = {"psotrain": "auto", "pso-rank+backprop": "backprop"}
"""`fit`'s argument for each of its two columns."""

Task = tuple[Row, Callable[[], Row]]
"""The entries that tell a row from the others, and a function that gives the rest of it."""


def run_tasks(
    tasks: Iterable[Task], folder: Path, settings: Mapping[str, object], line: str
) -> list[Row]:
    """Return the folder's rows, with those that it lacked. Each new row is printed as `line`."""
    rows = resume_results(folder, settings)
    prepare_folder(folder)
    for key, run in tasks:
        if not any(key.items() <= row.items() for row in rows):
            rows.append(key | run())
            write_results(folder, rows, settings)
            note(line.format(**rows[-1]))
    return rows


def heading(method: str) -> str:
    return {"psotrain": "psotrain, gradient-free", "backprop": "Adam"}.get(method, method)
