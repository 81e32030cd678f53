"""A part's measurements as a row of `results.json`, and all of those as Markdown."""

from collections.abc import Sequence
from itertools import groupby

from psotrain.study.output.results import Row
from psotrain.study.output.tables import Table

HEADINGS = {
    **dict.fromkeys(["accuracy", "floor"], "Time to a trained network"),
    **dict.fromkeys(["guide", "credit", "neurons"], "The guide"),
    **dict.fromkeys(["models", "generation"], "The swarm"),
    **dict.fromkeys(["runs", "pycma"], "Minimising"),
    **dict.fromkeys(["scaling", "memory"], "Growth"),
    **dict.fromkeys(["loops", "wide", "no-data"], "Closed loops"),
    "episodes": "Policies",
    "ranks": "Processes",
    "codec": "Compression",
    "graphs": "CUDA graphs",
}
Cell = str | float | None


def measured(title: str, header: Sequence[str], cells: Sequence[Sequence[Cell]]) -> Row:
    return {"title": title, "header": header, "cells": cells}


def tables(rows: list[Row]) -> str:
    machines = dict.fromkeys(row["machine"] for row in rows)
    return "\n".join(_of(x, [row for row in rows if row["machine"] == x]) for x in machines)


def _of(machine: str, rows: list[Row]) -> str:
    place = "the CPU" if machine.startswith("cpu") else "a GPU"
    blocks = [f"## On {place}", f"Made by `python -m experiments.speed`, on {machine}."]
    ordered = sorted(rows, key=lambda row: list(HEADINGS).index(row["part"]))
    for heading, group in groupby(ordered, lambda row: HEADINGS[row["part"]]):
        blocks.append(f"### {heading}")
        for row in group:
            cells = [list(map(_shown, line)) for line in row["cells"]]
            blocks += [row["title"], Table(row["header"], cells).markdown()]
    return "\n\n".join(blocks) + "\n"


def _shown(cell: Cell) -> str:
    if cell is None or isinstance(cell, str):
        return cell or ""
    return f"{cell:,.0f}" if isinstance(cell, int) or cell >= 100 else f"{cell:#.3g}"
