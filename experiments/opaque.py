"""Losses that leave torch, tie their rows together or read the weights, beside an expert's methods.

The runs are limited by time, so make them on a quiet machine.
"""

import sys
import time
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median
from typing import Annotated

import torch
import typer

import psotrain
from experiments.common.opaque_tasks import HELD_OUT, TUNED
from experiments.common.tasks import heading, run_tasks
from psotrain.cli.shell import execute, new_app, split
from psotrain.study.methods import Method
from psotrain.study.output.results import Row
from psotrain.study.output.tables import Table
from psotrain.support import checks

TASKS, SECONDS = TUNED | HELD_OUT, 6
METHODS = ("psotrain", "perturbed", "specialist")
_SPECIALIST_STEPS, _SPECIALIST_BATCH = 3000, 256
_FOR_PERTURBED = ("arm", "shortest path, per row", "sharpe")

app = new_app()


def run(task: str, method: str, seed: int, share: float) -> Row:
    torch.manual_seed(seed)
    problem, began, tuned = TASKS[task](), time.perf_counter(), dict[str, float]()
    model, train, seconds = problem.model, problem.train, share * SECONDS
    if method == "psotrain":
        began = time.perf_counter()
        psotrain.fit(model, train, problem.loss_fn, max_seconds=seconds, seed=seed)
        seconds = time.perf_counter() - began
    elif method == "perturbed":
        result, tuned, _ = Method(method).train(
            model, train, problem.loss_fn, None, seed, None, seconds
        )
        seconds = result.seconds
    else:
        name = "ste" if problem.specialist == "straight-through" else "adam"
        evals = round(2 * share * _SPECIALIST_STEPS)
        held_out = 0.1 if task == "sharpe" else None  # Without it, Adam learns the noise.
        result, tuned, _ = Method(name).train(
            model, train, problem.twin_loss, evals, seed, None, None, _SPECIALIST_BATCH, held_out
        )
        seconds = result.seconds
    with torch.no_grad():
        score = round(float(problem.score()), 4)
    return {"score": score, "seconds": round(seconds, 1), "specialist": problem.specialist} | tuned


def tables(rows: list[Row]) -> str:
    def cell(task: str, method: str) -> str:
        scores = [row["score"] for row in rows if (row["task"], row["method"]) == (task, method)]
        spread = f" ({min(scores):.3g} to {max(scores):.3g})" if len(scores) > 1 else ""
        return f"{median(scores):.3g}{spread}" if scores else ""

    specialists = {row["task"]: row["specialist"] for row in rows}
    lines = [
        [
            task + " (held out)" * (task in HELD_OUT),
            specialists[task],
            *(cell(task, method) for method in METHODS),
        ]
        for task in TASKS
        if task in specialists
    ]
    table = Table(["task", "specialist's method", *map(heading, METHODS)], lines, 2).markdown()
    return f"Made by `python -m experiments.opaque`.\n\n{table}\n"


@app.command()
def main(
    tasks: Annotated[str, typer.Option(help="Between semicolons.")] = ";".join(TASKS),
    methods: str = ",".join(METHODS),
    seeds: Annotated[int, typer.Option(min=1)] = 3,
    quick: Annotated[bool, typer.Option("--quick", help="One seed and a tiny budget.")] = False,
    out: Path = Path("results/opaque"),
) -> None:
    """Print the held-out scores, of which lower is better. An interrupted run resumes."""
    chosen = [checks.one_of("task", name.strip(), TASKS) for name in tasks.split(";")]
    wanted = [checks.one_of("method", name, METHODS) for name in split("--methods", methods)]
    runs = (
        (
            {"task": task, "method": method, "seed": seed},
            partial(run, task, method, seed, 0.01 if quick else 1),
        )
        for seed, task, method in product(range(1 if quick else seeds), chosen, wanted)
        if method != "perturbed" or task in _FOR_PERTURBED
    )
    print(tables(run_tasks(runs, out, {"quick": quick}, "{task}, {method}, seed {seed}: {score}")))


if __name__ == "__main__":
    sys.exit(execute(app, "python -m experiments.opaque"))
