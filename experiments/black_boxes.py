"""`fit` on black boxes, at equal calls, beside tuned SPSA, pycma, SciPy's and DFO-LS."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from itertools import product
from pathlib import Path
from statistics import median
from typing import Annotated

import numpy as np
import torch
import typer
from scipy.optimize import approx_fprime, least_squares
from scipy.special import log_softmax
from torch import nn

import psotrain
from experiments.common.boxes import HELD_OUT, TUNED_ON, Device
from experiments.common.tasks import run_tasks
from psotrain.cli.shell import execute, new_app, split
from psotrain.study.output import plots
from psotrain.study.output.results import Row
from psotrain.study.output.tables import Table
from psotrain.support import checks

TASKS, CALLS, _POINTS = TUNED_ON | HELD_OUT, 2000, 40
_MAX_SLOPES_FOR_DFO_LS = 10**6

app = new_app()


class SpentError(Exception):
    pass


class Bench(Device):
    """Counts the calls and their time, and keeps what a method would return at each point."""

    def __init__(self, task: str, seed: int, limit: int) -> None:
        super().__init__(TASKS[task](), seed)
        self.limit, self.seed, self.calls = limit, seed, list[float]()
        self.x, self.y = (part[: self.problem.rows] for part in (self.problem.x, self.problem.y))
        self.lowest, self.kept = np.inf, [(1, self.problem.start)]

    def read(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        if len(self.calls) == self.limit:
            raise SpentError
        began, outputs = time.perf_counter(), super().read(weights, x)
        self.calls.append(time.perf_counter() - began)
        return outputs

    def keep(self, weights: np.ndarray) -> None:
        self.kept.append((len(self.calls), weights.copy()))

    def loss(self, weights: np.ndarray) -> float:
        if not self.problem.has_classes:
            return float(np.mean((self.read(weights, self.x) - self.y) ** 2))
        logs = log_softmax(self.read(weights, self.x), axis=1)
        return float(-logs[np.arange(len(logs)), self.y].mean())

    def residuals(self, weights: np.ndarray) -> np.ndarray:
        """Classes are fitted as probabilities. The best point so far is kept."""
        found, wanted = self.read(weights, self.x), self.y
        if self.problem.has_classes:
            found, wanted = np.exp(log_softmax(found, axis=1)), np.eye(found.shape[1])[wanted]
        residuals = np.nan_to_num(found - wanted, nan=1e6).clip(-1e6, 1e6).ravel()
        if residuals @ residuals < self.lowest:
            self.lowest = residuals @ residuals
            self.keep(weights)
        return residuals


def ours(bench: Bench, _: None) -> None:
    loss = nn.CrossEntropyLoss() if bench.problem.has_classes else nn.MSELoss()

    def keep(_: object = None) -> None:
        bench.keep(bench.weights.detach().double().numpy())

    data = bench.x, bench.y
    psotrain.fit(bench, data, loss, max_calls=bench.limit, seed=bench.seed, callback=keep)
    keep()


def spsa(bench: Bench, setting: tuple[float, float]) -> None:
    """Spall's (1992) estimate, followed by Adam at a falling rate."""
    (rate, size), random = setting, np.random.default_rng(bench.seed)
    weights = torch.tensor(bench.problem.start)
    adam = torch.optim.Adam([weights], betas=(0.9, 0.99), eps=1e-30)
    while True:
        nudge, here = size * random.choice((-1, 1), len(weights)), weights.numpy()
        rise = np.nan_to_num(bench.loss(here + nudge) - bench.loss(here - nudge))
        weights.grad = torch.tensor(rise * nudge)
        adam.param_groups[0]["lr"] = rate * (1 - len(bench.calls) / bench.limit)
        adam.step()
        bench.keep(weights.numpy())


def pycma(bench: Bench, sigma: float) -> None:
    import cma

    options = {"seed": bench.seed + 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(bench.problem.start, sigma, options)
    while True:
        strategy.tell(points := strategy.ask(), list(map(bench.loss, points)))
        bench.keep(strategy.mean)


def scipys(bench: Bench, size: float) -> None:
    def jacobian(weights: np.ndarray) -> np.ndarray:
        return approx_fprime(weights, bench.residuals, size)

    least_squares(bench.residuals, bench.problem.start, jacobian, ftol=None, gtol=None, xtol=1e-14)


def dfo_ls(bench: Bench, _: None) -> None:
    import dfols

    is_noisy = bool(bench.problem.noise)
    found = dfols.solve(
        bench.residuals, bench.problem.start, maxfun=bench.limit, objfun_has_noise=is_noisy
    )
    bench.keep(found.x)


METHODS: dict[str, tuple[Callable, list]] = {
    "psotrain": (ours, [None]),
    "SPSA": (spsa, list(product((0.003, 0.01, 0.03, 0.1), (0.01, 0.05)))),
    "pycma": (pycma, [0.03, 0.1, 0.3]),
    "least_squares": (scipys, [1e-6, 1e-3, 0.03, 0.2]),
    "DFO-LS": (dfo_ls, [None]),
}
"""Each with the settings that it is tuned over, on the first seed's score."""


@cache
def _run(task: str, method: str, setting: object, seed: int, calls: int) -> Row:
    bench, began = Bench(task, seed, calls), time.perf_counter()
    with suppress(SpentError), np.errstate(all="ignore"):
        METHODS[method][0](bench, setting)
    seconds = time.perf_counter() - began - sum(bench.calls)
    grid = np.linspace(1, calls, _POINTS).astype(int).tolist()
    places = np.searchsorted([made for made, _ in bench.kept], grid, "right") - 1
    scores = [float(f"{bench.problem.score(bench.kept[place][1]):.3g}") for place in places]
    return {
        "score": scores[-1],
        "seconds": round(seconds, 1),
        "setting": str(setting),
        "curve": [grid, scores],
    }


def tuned(task: str, method: str, seed: int, calls: int) -> Row:
    best = min(METHODS[method][1], key=lambda each: _run(task, method, each, 0, calls)["score"])
    return _run(task, method, best, seed, calls)


def tables(rows: list[Row], pictures: Path | None = None) -> str:
    tasks = [task for task in TASKS if any(row["task"] == task for row in rows)]

    def runs(task: str, method: str) -> list[Row]:
        return [row for row in rows if (row["task"], row["method"]) == (task, method)]

    def table(key: str, methods: list[str]) -> str:
        cells = [[[row[key] for row in runs(task, x)] for x in methods] for task in tasks]
        lines = [
            [
                task + " (held out)" * (task in HELD_OUT),
                *(f"{median(x):g}" if x else "" for x in line),
            ]
            for task, line in zip(tasks, cells, strict=True)
        ]
        return Table(["task", *methods], lines).markdown()

    if pictures is not None:
        figure, axes = plots.panels(len(tasks), 3, (3.6, 2.6))
        for panel, task in zip(axes, tasks, strict=True):
            for index, method in enumerate(METHODS):
                if curves := [row["curve"] for row in runs(task, method)]:
                    plots.draw_runs(panel, curves, method, index)
            ylabel = "% wrong" if task == "crossbar" else "test error"
            panel.set(title=task, xlabel="calls", ylabel=ylabel, yscale="log")
        plots.add_legend(figure)
        plots.save(figure, pictures / "black-boxes.png")
    return (
        "Made by `python -m experiments.black_boxes`.\n\n"
        "![Error against calls](black-boxes.png)\n\n"
        f"### Test error\n\n{table('score', [*METHODS])}\n\n"
        f"### Seconds outside the box\n\n{table('seconds', ['psotrain', 'DFO-LS'])}\n"
    )


def _can_run(task: str, method: str) -> bool:
    problem = TASKS[task]()
    slopes = problem.run(problem.start, problem.x[: problem.rows]).size * len(problem.start)
    return method != "DFO-LS" or slopes <= _MAX_SLOPES_FOR_DFO_LS


@app.command()
def main(
    tasks: str = ",".join(TASKS),
    methods: str = ",".join(METHODS),
    seeds: Annotated[int, typer.Option(min=1)] = 3,
    quick: Annotated[bool, typer.Option("--quick", help="One seed and a tiny budget.")] = False,
    out: Path = Path("results/black_boxes"),
) -> None:
    """Print the median test errors, on one thread. An interrupted run resumes."""
    torch.set_num_threads(1)
    chosen = product(
        [checks.one_of("task", name, TASKS) for name in split("--tasks", tasks)],
        [checks.one_of("method", name, METHODS) for name in split("--methods", methods)],
        range(1 if quick else seeds),
    )
    runs = (
        (
            {"task": task, "method": method, "seed": seed},
            partial(tuned, task, method, seed, 100 if quick else CALLS),
        )
        for task, method, seed in chosen
        if _can_run(task, method)
    )
    print(tables(run_tasks(runs, out, {"quick": quick}, "{task}, {method}: {score}"), out))


if __name__ == "__main__":
    sys.exit(execute(app, "python -m experiments.black_boxes"))
