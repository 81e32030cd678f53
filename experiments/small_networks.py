"""`fit` on small networks, at equal time, beside tuned Adam and L-BFGS."""

import math
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise, product
from pathlib import Path
from statistics import geometric_mean, median
from typing import Annotated, NamedTuple

import numpy as np
import torch
import typer
from torch import Tensor, nn

import psotrain
from experiments.common.tasks import run_tasks
from psotrain.cli.shell import execute, new_app, split
from psotrain.study.output.results import Row
from psotrain.study.output.tables import Table
from psotrain.support import checks

SECONDS, _TEST_ROWS, _RATES = 5.0, 2000, (0.003, 0.01, 0.03)

app = new_app()


class Problem(NamedTuple):
    """`rows` draws so many, and `noise` spoils the training targets."""

    widths: tuple[int, ...]
    rows: Callable[[int], tuple[Tensor, Tensor]]
    size: int
    activation: type = nn.Tanh
    loss: Callable = nn.MSELoss()
    noise: Callable[[Tensor], Tensor] = torch.zeros_like
    ending: nn.Module = nn.Identity()
    opaque_loss: Callable | None = None
    """What `fit` gets in place of the ending and the loss."""


def _uniform(width: int, function: Callable, count: int) -> tuple[Tensor, Tensor]:
    x = 2 * torch.rand(count, width) - 1
    return x, torch.stack(function(*x.T), dim=1)


def _friedman(*x: Tensor) -> list[Tensor]:
    a, b, c, d, e = ((column + 1) / 2 for column in x[:5])
    return [(10 * (math.pi * a * b).sin() + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e - 14.4) / 4.9]


def _kinks(a: Tensor, b: Tensor, c: Tensor, d: Tensor, e: Tensor, f: Tensor) -> list[Tensor]:
    return [(a + b).abs() * c + d.relu(), (2 * e).sin() * f + a.maximum(b).maximum(c)]


class Tip(nn.Module):
    """Where an arm of four links ends, given its angles."""

    def forward(self, angles: Tensor) -> Tensor:
        headings = angles.cumsum(dim=1)
        return torch.stack([headings.cos().mean(dim=1), headings.sin().mean(dim=1)], dim=1)


def _goals(count: int) -> tuple[Tensor, Tensor]:
    return (goals := Tip()(0.6 * torch.randn(count, 4))), goals


def _miss_in_numpy(angles: Tensor, goals: Tensor) -> np.ndarray:
    headings, (x, y) = np.cumsum(angles.numpy(), axis=1), goals.numpy().T
    return (np.cos(headings).mean(axis=1) - x) ** 2 + (np.sin(headings).mean(axis=1) - y) ** 2


def _spiral(count: int) -> tuple[Tensor, Tensor]:
    radius, arm = torch.rand(count).sqrt(), torch.arange(count) % 2
    points = torch.view_as_real(torch.polar(radius, math.pi * (12 * radius + arm)))
    return points + 0.003 * torch.randn(count, 2), arm


def _wild(y: Tensor) -> Tensor:
    return 3 * torch.randn_like(y) * (torch.rand_like(y) < 0.05)


_WAVE = Problem(
    (2, 16, 16, 1), partial(_uniform, 2, lambda a, b: [(3 * a).sin() * (4 * b).cos() + a * b]), 1000
)
_KINKS = Problem((6, 32, 32, 2), partial(_uniform, 6, _kinks), 5000, nn.ReLU)
_REACH = Problem((2, 32, 32, 4), _goals, 4000, ending=Tip())
TASKS = {
    "wave": _WAVE,
    "friedman": Problem(
        (10, 24, 1),
        partial(_uniform, 10, _friedman),
        2000,
        noise=lambda y: 0.02 * torch.randn_like(y),
    ),
    "kinks": _KINKS,
    "reach": _REACH,
    "reach, in NumPy": _REACH._replace(opaque_loss=_miss_in_numpy),
    "wave, Huber": _WAVE._replace(loss=nn.HuberLoss(delta=0.02), noise=_wild),
    "wave, L1": _WAVE._replace(loss=nn.L1Loss(), noise=_wild),
    "spiral": Problem((2, 32, 32, 2), _spiral, 3000, loss=nn.CrossEntropyLoss()),
    "kinks, wide": _KINKS._replace(widths=(6, 256, 256, 2)),
}
_PLAIN = ("wave", "friedman", "kinks", "reach")


def ours(guide: str, model: nn.Sequential, data: tuple, task: Problem, seconds: float) -> None:
    is_opaque = task.opaque_loss is not None
    model, loss = (model[:-1], task.opaque_loss) if is_opaque else (model, task.loss)
    model = model[:-1] if isinstance(model[-1], nn.Identity) else model
    psotrain.fit(model, data, loss, guide=guide, max_seconds=seconds, seed=torch.initial_seed())


def adam(rate: float, model: nn.Module, data: tuple, task: Problem, seconds: float) -> None:
    optimizer = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99), fused=True)
    began = time.perf_counter()
    while (left := 1 - (time.perf_counter() - began) / seconds) > 0:
        optimizer.param_groups[0]["lr"] = rate * min(left, 20 * (1 - left) + 0.01)
        picked = torch.randint(len(data[0]), (256,))
        optimizer.zero_grad()
        task.loss(model(data[0][picked]), data[1][picked]).backward()
        optimizer.step()


def lbfgs(model: nn.Module, data: tuple, task: Problem, seconds: float) -> None:
    options: dict = {"history_size": 50, "tolerance_grad": 0, "tolerance_change": 0}
    optimizer = torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe", **options)

    def loss() -> Tensor:
        optimizer.zero_grad()
        # Scaled, since torch drops any curvature below a fixed size.
        (value := 1000 * task.loss(model(data[0]), data[1])).backward()
        return value

    deadline = time.perf_counter() + seconds
    while time.perf_counter() < deadline:
        optimizer.step(loss)


METHODS: dict[str, list[Callable]] = {
    "psotrain": [partial(ours, "auto")],
    "Adam": [partial(adam, rate) for rate in _RATES],
    "L-BFGS": [lbfgs],
    'guide="backprop"': [partial(ours, "backprop")],
}


@cache
def _error(task: Problem, train: Callable, seed: int, seconds: float) -> float:
    """Return the root mean squared error on fresh rows, or the share of them that is wrong."""
    torch.manual_seed(1)
    (x, y), (test_x, test_y) = task.rows(task.size), task.rows(_TEST_ROWS)
    data = x, y + task.noise(y)
    torch.manual_seed(seed)
    layers = [
        part for pair in pairwise(task.widths) for part in (nn.Linear(*pair), task.activation())
    ]
    train(model := nn.Sequential(*layers[:-1], task.ending), data, task, seconds)
    with torch.no_grad():
        output = model(test_x)
    if not test_y.is_floating_point():
        return float((output.argmax(dim=1) != test_y).float().mean())
    return float((output - test_y).square().mean().sqrt().nan_to_num(1e9))


def tuned(name: str, method: str, seed: int, seconds: float) -> Row:
    """A gradient method gets an exact copy in torch of what is in NumPy."""
    task = TASKS[name]._replace(opaque_loss=None) if method in ("Adam", "L-BFGS") else TASKS[name]
    best, *others = ways = METHODS[method]
    best = min(ways, key=lambda train: _error(task, train, 0, seconds)) if others else best
    return {"error": float(f"{_error(task, best, seed, seconds):.3g}")}


def tables(rows: list[Row]) -> str:
    lines, leads = [], {}
    for task in dict.fromkeys(row["task"] for row in rows):
        errors = (
            [row["error"] for row in rows if (row["task"], row["method"]) == (task, x)]
            for x in METHODS
        )
        own, *rivals, _ = medians = [median(each) if each else math.nan for each in errors]
        leads[task] = min(rivals) / max(own, 1e-9)
        lines.append(
            [task, *("" if math.isnan(x) else f"{x:g}" for x in medians), f"{leads[task]:.2f}"]
        )
    mean = geometric_mean([leads[task] for task in _PLAIN if leads.get(task, 0) > 0] or [math.nan])
    return (
        f"Made by `python -m experiments.small_networks`.\n\n"
        f"{Table(['task', *METHODS, 'lead'], lines).markdown()}\n\n"
        f"The geometric mean of the lead on the first four is {mean:.2f}.\n"
    )


@app.command()
def main(
    tasks: Annotated[str, typer.Option(help="With semicolons between them.")] = ";".join(TASKS),
    methods: str = ",".join(METHODS),
    seeds: Annotated[int, typer.Option(min=1)] = 3,
    quick: Annotated[bool, typer.Option("--quick", help="One seed and a tiny budget.")] = False,
    out: Path = Path("results/small_networks"),
) -> None:
    """Print the median test errors, on one thread. An interrupted run resumes."""
    torch.set_num_threads(1)
    names = [checks.one_of("task", name, TASKS) for name in tasks.split(";")]
    ways = [checks.one_of("method", name, METHODS) for name in split("--methods", methods)]
    for way in ways:  # So that no side pays for a first import.
        _error(_WAVE, METHODS[way][0], 0, 0.2)
    runs = (
        (
            {"task": name, "method": way, "seed": seed},
            partial(tuned, name, way, seed, 0.3 if quick else SECONDS),
        )
        for name, seed, way in product(names, range(1 if quick else seeds), ways)
        if name in _PLAIN or "backprop" not in way
    )
    print(tables(run_tasks(runs, out, {"quick": quick}, "{task}, {method}: {error}")))


if __name__ == "__main__":
    sys.exit(execute(app, "python -m experiments.small_networks"))
