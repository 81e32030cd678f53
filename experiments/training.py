"""What the guide and the swarm each add to `fit`, by evaluations."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median
from typing import Annotated, Any

import torch
import typer
from torch import Tensor, nn

import psotrain
from examples import digits
from examples.digits import Data
from examples.sign_network import Sign, accuracy
from experiments.common import fashion, rivals
from experiments.common.small_tasks import one_less_f1, rare_class
from experiments.common.tasks import run_tasks
from psotrain.cli.shell import execute, new_app, split
from psotrain.nn.planning.settings import GuideSettings
from psotrain.study.output.results import Row
from psotrain.study.output.tables import Table
from psotrain.support import checks

EVALS, _SWARM_BATCH = 20_000, 512
DEFAULT, ALONE = "pso-rank+guide", "guide alone"
METHODS = (DEFAULT, ALONE, "pso-rank", "es")

app = new_app()


@dataclass(frozen=True)
class Problem:
    """With no `data`, it is Fashion-MNIST."""

    model: Callable[[], nn.Module]
    data: Callable[[], tuple[Data, Data]] | None = None
    loss_fn: Callable = nn.functional.cross_entropy
    metric: Callable[[Tensor, Tensor], Tensor] = accuracy
    first_rate: float = GuideSettings.first_rate
    methods: tuple[str, ...] = METHODS


_FASHION = Problem(partial(fashion.dense, 784, 128, 10, activation=nn.ReLU))
_DIGITS = Problem(partial(fashion.dense, 64, 20, 10, activation=nn.Tanh), digits.load)
TASKS = {
    "fashion": _FASHION,
    "fashion-signs": Problem(partial(fashion.dense, 784, 128, 10, activation=Sign)),
    "fashion-error-rate": replace(_FASHION, loss_fn=digits.error_rate),
    "fashion-rate-too-low": replace(_FASHION, first_rate=0.001, methods=METHODS[:2]),
    "fashion-rate-too-high": replace(_FASHION, first_rate=1.0, methods=METHODS[:2]),
    "digits": _DIGITS,
    "digits-error-rate": replace(_DIGITS, loss_fn=digits.error_rate),
    "rare-class-f1": Problem(
        partial(fashion.dense, 6, 12, 1, activation=nn.Tanh),
        rare_class,
        one_less_f1,
        lambda *pair: 1 - one_less_f1(*pair),
    ),
}


def run(task: Problem, method: str, seed: int, evals: int, folder: Path | None) -> Row:
    train, (x, y) = task.data() if task.data else fashion.load(folder)
    torch.manual_seed(seed)
    model = task.model()
    guide: Any = GuideSettings(first_rate=task.first_rate)
    options: dict[str, Any] = {"max_evals": evals, "seed": seed}
    if method == ALONE:
        rivals.guide_alone(model, train, task.loss_fn, guide=guide, **options)
    elif method == DEFAULT:
        psotrain.fit(model, train, task.loss_fn, guide=guide, **options)
    else:
        size = None if task.data else _SWARM_BATCH
        psotrain.fit(model, train, task.loss_fn, algorithm=method, batch_size=size, **options)
    with torch.no_grad():
        return {"score": round(100 * float(task.metric(model(x), y)), 2)}


def tables(rows: list[Row]) -> str:
    def cell(task: str, method: str) -> str:
        scores = [row["score"] for row in rows if (row["task"], row["method"]) == (task, method)]
        return f"{median(scores):.1f} ({min(scores):.1f} to {max(scores):.1f})" if scores else ""

    lines = [[task, *(cell(task, method) for method in METHODS)] for task in TASKS]
    table = Table(["task", *METHODS], [line for line in lines if any(line[1:])]).markdown()
    return f"Made by `python -m experiments.training`.\n\n{table}\n"


@app.command()
def main(
    tasks: str = ",".join(TASKS),
    seeds: Annotated[int, typer.Option(min=1)] = 3,
    fashion_folder: Annotated[
        Path | None, typer.Option(help="Fashion-MNIST's files. Default: Debian's, or a download.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="One seed and a tiny budget.")] = False,
    out: Path = Path("results/training"),
) -> None:
    """Print the test accuracy or F1 in percent. An interrupted run resumes."""
    torch.set_num_threads(1)
    chosen = [checks.one_of("task", name, TASKS) for name in split("--tasks", tasks)]
    evals = EVALS // 100 if quick else EVALS
    runs = (
        (
            {"task": task, "method": method, "seed": seed},
            partial(run, TASKS[task], method, seed, evals, fashion_folder),
        )
        for seed, task in product(range(1 if quick else seeds), chosen)
        for method in TASKS[task].methods
    )
    print(tables(run_tasks(runs, out, {"quick": quick}, "{task}, {method}, seed {seed}: {score}")))


if __name__ == "__main__":
    sys.exit(execute(app, "python -m experiments.training"))
