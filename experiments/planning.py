"""What the planner's choice is worth at any budget, and what each of the guide's numbers adds."""

import sys
from collections.abc import Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path
from statistics import geometric_mean, median
from typing import Annotated, Any

import torch
import typer
from torch import Tensor, nn

from examples.digits import Data
from experiments.common import ladder_tasks
from experiments.common.small_tasks import HELD_OUT, TUNED, SmallTask
from experiments.common.tasks import Task, run_tasks
from psotrain.cli.shell import execute, new_app, split
from psotrain.image.autoencoder import Rounding
from psotrain.image.blocks import to_blocks
from psotrain.image.files import SAMPLE, read_image
from psotrain.nn.planning.settings import GuideSettings
from psotrain.study.output.results import Row
from psotrain.study.output.tables import Table
from psotrain.support import checks

BUDGETS = (100, 300, 1000, 3000, 10_000)
WITHOUT: dict[str, dict[str, Any]] = {
    "nothing": {},
    "more damping on few rows": {"few_rows": 0},
    "a higher rate in a short run": {"haste": 1.0},
}
NAMED = ("pso-rank+guide", "ensemble", "pso-rank+readout", "cma-es")
LIMITS: dict[str, dict[str, Any]] = {
    "3,000 evaluations": {"max_evals": 3000},
    "1 s": {"max_seconds": 1},
}

app = new_app()


@cache
def _blocks() -> tuple[Data, Data]:
    blocks = to_blocks(read_image(SAMPLE).gray().pixels)
    return (blocks[::2], blocks[::2]), (blocks[1::2], blocks[1::2])


def _rounded(bits: int) -> SmallTask:
    def model() -> nn.Module:
        return nn.Sequential(nn.Linear(64, 16), nn.Tanh(), Rounding(bits), nn.Linear(16, 64))

    def psnr(output: Tensor, target: Tensor) -> Tensor:  # In hundreds of dB, as percent are.
        return ((output - target).square().mean() / 4).log10() / -10

    return SmallTask(model, _blocks, nn.MSELoss(), psnr)


CHOICE_TASKS = {"digits-signs": TUNED["digits-signs"], **HELD_OUT}
PART_TASKS = {f"{bits}-bit codes, dB": _rounded(bits) for bits in (1, 4)} | {
    name: TUNED[name] for name in ("digits-signs", "rare-class", "friedman")
}


def _row(task: SmallTask, seed: int, **options: Any) -> Row:
    return {"score": task.score(seed, **options)[0]}


def _choices(seeds: int, quick: bool) -> Iterator[Task]:
    guides = {"auto": "auto", "guide=False": False}
    for evals, name, way, seed in product(
        BUDGETS[: 1 if quick else None], CHOICE_TASKS, guides, range(seeds)
    ):
        run = partial(_row, CHOICE_TASKS[name], seed, guide=guides[way], max_evals=evals)
        yield {"part": "choices", "task": name, "way": way, "evals": evals, "seed": seed}, run


def _parts(seeds: int, quick: bool) -> Iterator[Task]:
    evals = 30 if quick else 3000
    for seed, way, name in product(range(seeds), WITHOUT, PART_TASKS):
        run = partial(
            _row, PART_TASKS[name], seed, guide=GuideSettings(**WITHOUT[way]), max_evals=evals
        )
        yield {"part": "parts", "task": name, "way": way, "evals": evals, "seed": seed}, run


def _named(seeds: int, quick: bool) -> Iterator[Task]:
    def row(name: str, way: str, seed: int, limit: dict[str, Any]) -> Row:
        try:
            error, method = ladder_tasks.TASKS[name].error(seed, algorithm=way, **limit)
        except ValueError:  # Not every method can train every model.
            if way == "auto":
                raise
            return {"score": 0.0, "method": ""}
        return {"score": float(f"{error:.3g}"), "method": method}

    limits = {"quick": {"max_evals": 60}} if quick else LIMITS
    names = list(ladder_tasks.TASKS)[: 2 if quick else None]
    for limit, name, seed, way in product(limits, names, range(seeds), ("auto", *NAMED)):
        key = {"part": "named", "task": name, "way": way, "evals": limit, "seed": seed}
        yield key, partial(row, name, way, seed, limits[limit])


def _beside_named(rows: list[Row]) -> str:
    errors: dict[str, dict[str, dict[str, list[float]]]] = {}
    for row in (row for row in rows if row["part"] == "named" and row["method"]):
        ways = errors.setdefault(row["evals"], {}).setdefault(row["task"], {})
        ways.setdefault(row["way"], []).append(row["score"])
    lines = []
    for limit, tasks in errors.items():
        ratios = {
            task: median(ways.pop("auto")) / min(map(median, ways.values()))
            for task, ways in tasks.items()
        }
        worst = max(ratios, key=ratios.__getitem__)
        within = f"{sum(ratio <= 2 for ratio in ratios.values())} of {len(ratios)}"
        mean = f"{geometric_mean(ratios.values()):.2f}"
        lines.append([limit, within, mean, f"{ratios[worst]:.2f}, {worst}"])
    return Table(["budget", "within twice", "geometric mean", "worst"], lines).markdown()


def tables(rows: list[Row]) -> str:
    def table(part: str, down: list[str], across: str, header: list[str]) -> str:
        cells: dict[tuple, dict[Any, list[float]]] = {}
        for row in (row for row in rows if row["part"] == part):
            line = cells.setdefault(tuple(row[key] for key in down), {})
            line.setdefault(row[across], []).append(row["score"])
        columns = [f"{x:,}" if across == "evals" else x for x in next(iter(cells.values()), {})]
        lines = [
            [*key, *(f"{median(x):.1f}" for x in line.values())]
            for key, line in sorted(cells.items(), key=lambda item: item[0] * (len(down) > 1))
            if key[-1] == "auto" or line != cells.get((*key[:-1], "auto"))
        ]
        return Table([*header, *columns], lines, len(header)).markdown()

    return (
        "Made by `python -m experiments.planning`.\n\n"
        f"### Beside the best named method\n\n{_beside_named(rows)}\n\n"
        f"### By budget\n\n{table('choices', ['task', 'way'], 'evals', ['task', 'way'])}\n\n"
        f"### Without each part\n\n{table('parts', ['way'], 'task', ['without'])}\n"
    )


@app.command()
def main(
    parts: str = "named,choices,parts",
    seeds: Annotated[int, typer.Option(min=1)] = 3,
    quick: Annotated[bool, typer.Option("--quick", help="One seed and a tiny budget.")] = False,
    out: Path = Path("results/planning"),
) -> None:
    """Print the median held-out scores. An interrupted run resumes."""
    torch.set_num_threads(1)
    known = {"named": _named, "choices": _choices, "parts": _parts}
    chosen = [known[checks.one_of("part", name, known)] for name in split("--parts", parts)]
    runs = (run for part in chosen for run in part(1 if quick else seeds, quick))
    print(tables(run_tasks(runs, out, {"quick": quick}, "{task}, {way}, {evals}: {score:g}")))


if __name__ == "__main__":
    sys.exit(execute(app, "python -m experiments.planning"))
