"""`evolve` on closed loops, beside a tuned evolution strategy, EvoTorch and gradient methods."""

import math
import sys
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median
from typing import Annotated, Any
from unittest import mock

import torch
import typer
from torch import Tensor, nn

import psotrain
from experiments.common import loop_rivals
from experiments.common.loop_tasks import HELD_OUT, TUNED_ON
from experiments.common.rivals import best_on_grid
from experiments.common.tasks import run_tasks
from psotrain.cli.shell import execute, new_app, split
from psotrain.nn.methods.mirrored import Mirrored
from psotrain.study.output import plots
from psotrain.study.output.results import Row
from psotrain.study.output.tables import Table
from psotrain.support import checks

TASKS, ROLLOUTS, _POINTS = TUNED_ON | HELD_OUT, 100_000, 10
OURS: dict[str, dict[str, Any]] = {
    "evolve": {},
    "half the rollouts": {"max_rollouts": ROLLOUTS // 2},
    "no swarm": {"reaches": (0, 0)},
    "pso-rank alone": {"algorithm": "pso-rank"},
}
RIVALS: dict[str, tuple[Callable, dict[str, float]]] = {
    "evolution strategy": (loop_rivals.strategy, {"noise": 0.1, "rate": 0.03}),
    "EvoTorch": (loop_rivals.pgpe, {"noise": 0.1, "rate": 0.1}),
    "gradient": (loop_rivals.by_gradient, {"rate": 0.01}),
}
"""Each with the settings that its tuning starts from."""
KNOWN = {
    "swing_up": (0.3, 0.3),
    "blind_pendulum": (0.1, 0.2),
    "tour": (0.1, 0.03),
    "stock": (0.1, 0.01),
}
"""The strategy's noise and rate: the best of a wide grid, on several seeds."""

app = new_app()


def problem(task: str, seed: int) -> tuple[nn.Module, Tensor, Callable[[], float]]:
    """Return a model, its training rows, and a function that gives its cost on fresh ones."""
    torch.manual_seed(seed)
    loop = TASKS[task]
    model, data, fresh = loop.model(), loop.rows(4096), loop.rows(2000)
    cost = torch.no_grad()(lambda: round(float(loop.objective(model, fresh).mean()), 4))
    return model, data, cost


def ours(task: str, method: str, seed: int, share: float) -> Row:
    model, data, cost = problem(task, seed)
    curve = [[0, cost()]]
    options: dict[str, Any] = {"max_rollouts": ROLLOUTS, "seed": seed} | OURS[method]
    options["max_rollouts"] = round(share * options["max_rollouts"])
    noise, length = options.pop("reaches", (Mirrored.noise_reach, Mirrored.length_reach))

    def note(status: psotrain.Status) -> None:
        if method == "evolve" and status.progress * _POINTS >= len(curve):
            curve.append([status.evals, cost()])

    with mock.patch.multiple(Mirrored, noise_reach=noise, length_reach=length):
        result = psotrain.evolve(model, TASKS[task].objective, data, callback=note, **options)
    rollouts = result.rollouts
    return {"cost": cost(), "curve": [*curve[:_POINTS], [rollouts, cost()]]}


def theirs(task: str, method: str, seed: int, share: float, tuned: dict, points: int) -> Row:
    model, data, cost = problem(task, seed)
    curve, rollouts, spent = [[0, cost()]], round(share * ROLLOUTS), 0
    for spent in RIVALS[method][0](TASKS[task], model, data, rollouts, **tuned):
        if spent * points >= len(curve) * rollouts:
            curve.append([spent, cost()])
    return {"cost": cost(), "curve": [*curve[:points], [spent, cost()]], "tuned": tuned}


def tune(task: str, method: str, share: float) -> Row:
    """Whole runs, on a seed that the table does not use."""
    if method == "evolution strategy" and task in KNOWN:
        return {"tuned": dict(zip(("noise", "rate"), KNOWN[task], strict=True))}

    def cost_at(settings: dict) -> float:
        cost = theirs(task, method, 99, share, settings, 1)["cost"]
        return cost if math.isfinite(cost) else math.inf

    first = RIVALS[method][1]  # A walk that starts where nothing learns would stay there.
    starts = first, {key: 3 * x for key, x in first.items()}
    return {"tuned": best_on_grid(cost_at, min(starts, key=cost_at)) if share == 1 else first}


def tables(rows: list[Row], pictures: Path | None) -> str:
    def of(task: str, method: str) -> list[Row]:
        return [row for row in rows if (row["task"], row["method"]) == (task, method)]

    def cell(task: str, method: str) -> str:
        costs = sorted(row["cost"] for row in of(task, method))
        return f"{median(costs):#.3g} ({costs[0]:#.3g} to {costs[-1]:#.3g})" if costs else ""

    def table(methods: list[str]) -> str:
        methods = [x for x in methods if any(of(task, x) for task in tasks)]
        lines = [
            [task + " (held out)" * (task in HELD_OUT), *(cell(task, x) for x in methods)]
            for task in tasks
        ]
        return Table(["task", *methods], lines).markdown()

    tasks = [task for task in TASKS if any(row["task"] == task for row in rows)]
    compared = ["evolve", *RIVALS]
    if pictures is not None and tasks:
        figure, panels = plots.panels(len(tasks), 3, (3.6, 2.7))
        for panel, task in zip(panels, tasks, strict=True):
            for index, method in enumerate(compared):
                curves = [[*zip(*row["curve"], strict=True)] for row in of(task, method)]
                if curves:
                    plots.draw_runs(
                        panel, [([n / 1000 for n in x], y) for x, y in curves], method, index
                    )
            panel.set(xlabel="thousands of rollouts", ylabel="cost on fresh rows", title=task)
        plots.add_legend(figure)
        plots.save(figure, pictures / "loops.png")
    return (
        f"Made by `python -m experiments.loops`.\n\n{table(compared)}\n\n"
        f"![Learning curves](loops.png)\n\n## What each part adds\n\n{table([*OURS])}\n"
    )


@app.command()
def main(
    tasks: str = ",".join(TASKS),
    methods: str = ",".join([*OURS, *RIVALS]),
    seeds: Annotated[int, typer.Option(min=1)] = 3,
    quick: Annotated[bool, typer.Option("--quick", help="One seed and a tiny budget.")] = False,
    out: Path = Path("results/loops"),
) -> None:
    """Print the costs on fresh rows, of which lower is better. An interrupted run resumes."""
    torch.set_num_threads(1)
    chosen = [checks.one_of("task", name, TASKS) for name in split("--tasks", tasks)]
    wanted = [checks.one_of("method", x, OURS | RIVALS) for x in split("--methods", methods)]
    pairs = [
        (x, way) for x, way in product(chosen, wanted) if way != "gradient" or TASKS[x].gradient
    ]
    share, settings = 0.02 if quick else 1, {"quick": quick}
    pilots = (
        ({"task": x, "method": way}, partial(tune, x, way, share))
        for x, way in pairs
        if way in RIVALS
    )
    found = run_tasks(pilots, out / "tuning", settings, "{task}, {method}: {tuned}")
    tuned = {(row["task"], row["method"]): row["tuned"] for row in found}

    def run(task: str, method: str, seed: int) -> Row:
        if method in OURS:
            return ours(task, method, seed, share)
        return theirs(task, method, seed, share, tuned[task, method], _POINTS)

    runs = (
        ({"task": task, "method": method, "seed": seed}, partial(run, task, method, seed))
        for seed, (task, method) in product(range(1 if quick else seeds), pairs)
    )
    print(tables(run_tasks(runs, out, settings, "{task}, {method}, seed {seed}: {cost}"), out))


if __name__ == "__main__":
    sys.exit(execute(app, "python -m experiments.loops"))
