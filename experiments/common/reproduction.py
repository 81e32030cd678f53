"""What the papers' scripts share: running a protocol, and writing its page."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from experiments.common.claims import LEGEND, Results
from psotrain import functions
from psotrain.cli.shell import execute, new_app, note
from psotrain.running.team import is_leader
from psotrain.study.benchmarking.cell import Cell
from psotrain.study.benchmarking.grid import Job, run_grid
from psotrain.study.output.results import Row
from psotrain.support.files import write_text
from psotrain.swarm.rules.algorithm import Algorithm


def _function(name: str, dim: int, shift: bool, changes: Mapping[str, Any]) -> functions.Function:
    return replace(functions.get(name, dim, shift=shift), **changes)


def cell(
    part: str, label: str, rule: Algorithm, name: str, dim: int, shift: bool = False,
    box: Mapping[str, Any] | None = None, **protocol: Any,
) -> Cell:  # fmt: skip
    """Return one cell of a paper's experiment `part`. `box` overrides the function's ranges."""
    labels = {"part": part, "label": label, "shifted": shift}
    f = partial(_function, name, dim, shift, box or {})
    return Cell(rule, f, labels=labels, digits=4, **protocol)


@dataclass(frozen=True)
class Paper:
    """A script: `protocol(full)` gives its cells, and `page` the paragraphs of its report."""

    name: str
    title: str
    protocol: Callable[[bool], Iterable[Job]]
    page: Callable[[Results], Iterator[str]]

    def tables(self, rows: Sequence[Row], pictures: Path | None) -> str:
        """Return the report's text, and draw its pictures if there is a folder for them."""
        made_by = f"Made by `python -m experiments.{self.name}`."
        return "\n\n".join([made_by, *self.page(Results(rows, self.name, pictures))]) + "\n"

    def app(self) -> typer.Typer:
        app = new_app()

        @app.command(help=f"Rerun the experiments of {self.title}. An interrupted run resumes.")
        def main(
            full: Annotated[bool, typer.Option("--full", help="Cut nothing.")] = False,
            quick: Annotated[bool, typer.Option("--quick", help="Two tiny runs a cell.")] = False,
            out: Path = Path("results", self.name),
        ) -> None:
            cells: list[Any] = list(self.protocol(full))
            if quick:
                cells = [replace(cell, runs=2, max_evals=70) for cell in cells]
            report = note if is_leader() else lambda line: None
            rows = run_grid(cells, out, {"quick": quick, "full": full}, report)
            if is_leader():
                write_text(
                    out / "report.md",
                    f"# Results: {self.title}\n\n{self.tables(rows, out)}\n{LEGEND}\n",
                )
                note(f"Wrote {out / 'report.md'}.")

        return app

    def launch(self) -> None:
        sys.exit(execute(self.app(), f"python -m experiments.{self.name}"))
