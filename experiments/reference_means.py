"""Checks five algorithms against the means that their own authors published.

The figures are from Liang et al. (2006), Zhan et al. (2009) and Zhan et al. (2011). Those of CSO
are as Aote et al. quote them. Each runs with its paper's box, starting range and settings.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean, median
from typing import Annotated

import typer

from experiments.common.claims import verdict
from psotrain import functions
from psotrain.algorithms import APSO, CLPSO, CSO, OLPSO, PSO
from psotrain.cli.shell import execute, new_app, note
from psotrain.study.benchmarking.cell import Cell
from psotrain.study.benchmarking.grid import errors_of, run_grid
from psotrain.study.output.tables import Table
from psotrain.support.files import write_text

Boxes = dict[str, tuple[float, float]]
"""Each function's half-width, and the top of its starting range."""

LIANG: Boxes = {
    "sphere": (100, 50),
    "rosenbrock": (2.048, 2.048),
    "ackley": (32.768, 16),
    "griewank": (600, 200),
    "rastrigin": (5.12, 2),
}
ZHAN_2011 = LIANG | {"rosenbrock": (10, 10), "ackley": (32, 16)}
ZHAN_2009: Boxes = {name: (half, half) for name, (half, _) in ZHAN_2011.items()}
INERTIA, SKIP = PSO(max_speed=0.2, boundary="skip"), "skip"

# The label, the algorithm, the boxes, (dimensions, particles, evaluations), and the means.
PUBLISHED = [
    ("pso, Liang", INERTIA, LIANG, (10, 10, 30_000), (7.96e-51, 3.08, 1.58e-14, 9.69e-2, 5.82)),
    ("pso, Liang", INERTIA, LIANG, (30, 40, 200_000), (9.78e-30, 29.3, 3.94e-14, 8.13e-3, 29.0)),
    ("pso, Zhan", INERTIA, ZHAN_2009, (30, 20, 200_000), (1.98e-53, 28.1, 1.15e-14, 2.37e-2, 30.7)),
    (
        "clpso",
        CLPSO(boundary=SKIP),
        LIANG,
        (10, 10, 30_000),
        (5.15e-29, 2.46, 4.32e-14, 4.56e-3, 0),
    ),
    (
        "clpso",
        CLPSO(boundary=SKIP),
        LIANG,
        (30, 40, 200_000),
        (4.46e-14, 21, 0, 3.14e-10, 4.85e-10),
    ),
    (
        "apso",
        APSO(boundary=SKIP),
        ZHAN_2009,
        (30, 20, 200_000),
        (1.45e-150, 2.84, 1.11e-14, 1.67e-2, 5.8e-15),
    ),
    (
        "olpso-g",
        OLPSO(local=False, boundary=SKIP),
        ZHAN_2011,
        (30, 40, 200_000),
        (4.12e-54, 21.5, 7.98e-15, 4.83e-3, 1.07),
    ),
    (
        "olpso-l",
        OLPSO(boundary=SKIP),
        ZHAN_2011,
        (30, 40, 200_000),
        (1.11e-38, 1.26, 4.14e-15, 0, 0),
    ),
]
CSO_MEANS = {
    100: (9.11e-29, 33.5, 390, 56.0, 0, 1.2e-14),
    1000: (1.09e-21, 41.5, 1010, 698, 2.26e-16, 1.21e-12),
}

app = new_app()


def boxed(name: str, dim: int, half_width: float, top: float) -> functions.Function:
    box, start = (-half_width, half_width), (-half_width, top)
    return replace(functions.get(name, dim), bounds=box, start=start)


def cells(large: bool) -> Iterator[tuple[Cell, float]]:
    for label, rule, boxes, (dim, particles, evals), means in PUBLISHED:
        for (name, box), mean in zip(boxes.items(), means, strict=True):
            f = partial(boxed, name, dim, *box)
            yield Cell(rule, f, 25, evals, particles=particles, labels={"label": label}), mean
    for dim in (100, 1000) if large else (100,):
        for number, mean in enumerate(CSO_MEANS[dim], 1):
            phi = 0 if dim == 100 else 0.1 if number in (2, 3) else 0.15
            f = partial(functions.get, f"cec2008/f{number}", dim)
            rule, runs = CSO(phi=phi, boundary="clamp"), 10 if dim == 100 else 1
            yield Cell(rule, f, runs, 5000 * dim, labels={"label": "cso"}), mean


@app.command()
def main(
    large: Annotated[bool, typer.Option("--large", help="Also CSO in 1,000 dimensions.")] = False,
    quick: Annotated[bool, typer.Option("--quick", help="Two runs and a tiny budget.")] = False,
    out: Path = Path("results/reference_means"),
) -> None:
    """Print measured means beside published ones. An interrupted run resumes."""
    grid, means = zip(*cells(large), strict=True)
    grid = tuple(replace(cell, runs=2, max_evals=120) if quick else cell for cell in grid)
    lines = []
    for row, mean in zip(run_grid(grid, out, {"quick": quick}, note), means, strict=True):
        errors = errors_of(row)
        figures = (f"{value:.3g}" for value in (mean, fmean(errors), median(errors)))
        near = "yes" if verdict(fmean(errors), mean) == "reproduced" else "no"
        lines.append(
            [row["label"], row["function"], str(row["dim"]), str(len(errors)), *figures, near]
        )
    header = ["algorithm", "function", "D", "runs", "published mean", "mean", "median", "near"]
    report = (
        "# Reference means\n\nMade by `python -m experiments.reference_means`. A mean is near if "
        "it is within a factor of 3\nof the published one, or both are below 1e-8.\n\n"
        f"{Table(header, lines, 2).markdown()}\n"
    )
    write_text(out / "report.md", report)
    print(report)


if __name__ == "__main__":
    sys.exit(execute(app, "python -m experiments.reference_means"))
