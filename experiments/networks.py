"""Networks with steps, norms, attention or recurrence, beside tuned backprop and PolyStep.

The runs are limited by time, so make them on a quiet machine.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median
from typing import Annotated

import torch
import typer
from torch import Tensor, nn

import psotrain
from examples.digits import Data
from experiments.common import fashion, rivals
from experiments.common.networks import HELD_OUT, SMOOTH, WITH_STEPS
from experiments.common.tasks import GUIDES, heading, run_tasks
from psotrain.cli.shell import execute, new_app, split
from psotrain.study.output.results import Row
from psotrain.study.output.tables import Table
from psotrain.support import checks

TASKS, METHODS = WITH_STEPS | SMOOTH, (*GUIDES, "backprop", "PolyStep")
SECONDS, PILOT_SECONDS, _ROWS_TO_TUNE_ON = 8, 4, 5000
_FOR_POLYSTEP = ("hard tree", "NumPy step")
"""In such a time it learns little or nothing on the others."""
_TRAINERS: dict[str, Callable[..., object]] = {
    "backprop": rivals.timed_adam,
    "PolyStep": rivals.polystep,
}

app = new_app()


def problem(task: str, data: Data) -> tuple[Data, nn.Module]:
    is_image = task == "codebook"
    return ((data[0], data[0]), nn.MSELoss()) if is_image else (data, nn.CrossEntropyLoss())


@torch.no_grad()
def score(model: nn.Module, x: Tensor, y: Tensor) -> float:
    """Return the accuracy in percent, or the PSNR of images in dB."""
    output = model.eval()(x)
    if y.is_floating_point():
        return float(-10 * (output - y).square().mean().log10().nan_to_num(10))
    return 100 * float((output.argmax(dim=1) == y).float().mean())


def trained(
    task: str, method: str, seed: int, data: Data, seconds: float, tuned: dict
) -> nn.Module:
    torch.manual_seed(seed)
    settings = dict(tuned)
    model, (data, loss_fn) = TASKS[task](settings.pop("width", 0)), problem(task, data)
    if method in GUIDES:
        psotrain.fit(model, data, loss_fn, guide=GUIDES[method], max_seconds=seconds, seed=seed)
    else:
        _TRAINERS[method](model, data, loss_fn, seconds, **settings)
    return model


def tune(task: str, method: str, train: Data, share: float) -> Row:
    """Pilot runs are judged on some of the training rows, which they do not see."""
    held, rest = zip(
        *(x.split([_ROWS_TO_TUNE_ON, len(x) - _ROWS_TO_TUNE_ON]) for x in train), strict=True
    )

    def loss_at(settings: dict) -> float:
        model = trained(task, method, 0, rest, share * PILOT_SECONDS, settings)
        return -score(model, *problem(task, held)[0])

    first = {"rate": 3e-3} | ({"width": 1.0} if task in WITH_STEPS else {})
    first = first if method == "backprop" else rivals.POLYSTEP_SETTINGS
    return {"tuned": rivals.best_on_grid(loss_at, first) if share == 1 else first}


def run(
    task: str, method: str, seed: int, data: tuple[Data, Data], seconds: float, tuned: dict
) -> Row:
    began = time.perf_counter()
    model = trained(task, method, seed, data[0], seconds, tuned)
    seconds = round(time.perf_counter() - began, 2)
    return {
        "score": round(score(model, *problem(task, data[1])[0]), 2),
        "seconds": seconds,
        "tuned": tuned,
    }


def tables(rows: list[Row]) -> str:
    def cell(task: str, method: str) -> str:
        scores = [row["score"] for row in rows if (row["task"], row["method"]) == (task, method)]
        spread = f" ({min(scores):.1f} to {max(scores):.1f})" if len(scores) > 1 else ""
        return f"{median(scores):.1f}{spread}" if scores else ""

    lines = [
        [task + " (held out)" * (task in HELD_OUT), *(cell(task, method) for method in METHODS)]
        for task in TASKS
        if any(row["task"] == task for row in rows)
    ]
    table = Table(["network", *map(heading, METHODS)], lines).markdown()
    times = [row["seconds"] for row in rows if row["method"] in GUIDES] or [0]
    return (
        f"Made by `python -m experiments.networks`. psotrain's calls took {min(times):.1f} to "
        f"{max(times):.1f} s in all.\n\n{table}\n"
    )


@app.command()
def main(
    tasks: Annotated[str, typer.Option(help="Between semicolons.")] = ";".join(TASKS),
    methods: str = ",".join(METHODS),
    seeds: Annotated[int, typer.Option(min=0, help="With 0, it only tunes.")] = 3,
    data: Annotated[Path | None, typer.Option(help="A folder with Fashion-MNIST.")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="One seed and a tiny budget.")] = False,
    out: Path = Path("results/networks"),
) -> None:
    """Print the scores on the test rows, of which higher is better. An interrupted run resumes."""
    chosen = [checks.one_of("task", name.strip(), TASKS) for name in tasks.split(";")]
    wanted = [checks.one_of("method", name, METHODS) for name in split("--methods", methods)]
    parts, share, settings = fashion.load(data), 0.01 if quick else 1, {"quick": quick}
    pairs = [x for x in product(chosen, wanted) if x[1] != "PolyStep" or x[0] in _FOR_POLYSTEP]
    pilots = (
        ({"task": task, "method": method}, partial(tune, task, method, parts[0], share))
        for task, method in pairs
        if method not in GUIDES
    )
    found = run_tasks(pilots, out / "tuning", settings, "{task}, {method}: {tuned}")
    tuned = {(row["task"], row["method"]): row["tuned"] for row in found}
    runs = (
        (
            {"task": task, "method": method, "seed": seed},
            partial(run, task, method, seed, parts, share * SECONDS, tuned.get((task, method), {})),
        )
        for seed, (task, method) in product(range(1 if quick else seeds), pairs)
    )
    print(tables(run_tasks(runs, out, settings, "{task}, {method}, seed {seed}: {score}")))


if __name__ == "__main__":
    sys.exit(execute(app, "python -m experiments.networks"))
