"""`fit_policy` beside EvoTorch and Stable-Baselines3, by steps and by seconds."""

import math
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from itertools import product
from pathlib import Path
from statistics import fmean, median
from typing import Annotated, Any

import gymnasium
import numpy as np
import torch
import typer

import psotrain
from experiments.common import policy_rivals
from experiments.common.policy_rivals import HELD_OUT, TASKS, policy_for
from experiments.common.tasks import run_tasks
from psotrain.cli.shell import execute, new_app, split
from psotrain.study.output import plots
from psotrain.study.output.results import Row
from psotrain.study.output.tables import Table
from psotrain.support import checks

RIVALS: dict[str, Callable[[str, int], policy_rivals.Progress]] = {
    "EvoTorch": policy_rivals.evotorch,
    "ARS": partial(policy_rivals.stable_baselines, True),
    "PPO": partial(policy_rivals.stable_baselines, False),
}
METHODS, RIVAL_SECONDS, _POINTS = ("psotrain", *RIVALS), {"ARS": 60, "PPO": 60}, 8

app = new_app()


def mean_return(name: str, act: Callable[[Any], Any], episodes: int) -> float:
    """A plain loop on raw observations, which no method has had a hand in."""
    env, returns = gymnasium.make(name), []
    for seed in range(episodes):
        observation, total, is_over = env.reset(seed=2**31 + seed)[0], 0.0, False
        while not is_over:
            observation, reward, terminated, truncated, _ = env.step(act(observation))
            total, is_over = total + float(reward), terminated or truncated
        returns.append(total)
    return round(fmean(returns), 1)


def ours(name: str, seed: int, share: float) -> Row:
    steps, seconds, began = round(share * TASKS[name].steps), list[float](), time.process_time()
    result = psotrain.fit_policy(
        policy_for(name), name, max_steps=steps, seed=seed,
        callback=lambda _: seconds.append(time.process_time() - began),
    )  # fmt: skip
    points = list(zip(result.history.evals, seconds, result.history, strict=True))
    curve = [
        [round(x, 1) for x in point] for point in points[:: -(-len(points) // 40)] + points[-1:]
    ]
    return {"return": mean_return(name, result.act, 20 if share == 1 else 1), "curve": curve}


def theirs(method: str, name: str, seed: int, share: float) -> Row:
    """Seconds are those of the processor, without imports and without the curve's episodes."""
    curve, seconds, most_seconds = list[list[float]](), 0.0, RIVAL_SECONDS.get(method, math.inf)
    import_module("evotorch.neuroevolution" if method == "EvoTorch" else "sb3_contrib")
    began = time.process_time()
    for steps, act in RIVALS[method](name, seed):
        seconds += time.process_time() - began
        spent = max(steps / TASKS[name].steps, seconds / most_seconds) / share
        if spent * _POINTS >= len(curve):
            found = mean_return(name, act, 20 if spent >= 1 == share else 2)
            curve.append([steps, round(seconds, 1), found])
        if spent >= 1:
            break
        began = time.process_time()
    return {"return": curve[-1][2], "curve": curve}


def run(name: str, method: str, seed: int, share: float) -> Row:
    torch.manual_seed(seed)
    return ours(name, seed, share) if method == "psotrain" else theirs(method, name, seed, share)


def tables(rows: list[Row], pictures: Path | None) -> str:
    def of(name: str, method: str) -> list[Row]:
        return [row for row in rows if (row["environment"], row["method"]) == (name, method)]

    def whole(name: str, method: str) -> str:
        returns = sorted(row["return"] for row in of(name, method))
        seconds = median(row["curve"][-1][1] for row in of(name, method))
        return f"{median(returns):,.0f} ({returns[0]:,.0f} to {returns[-1]:,.0f}), {seconds:.0f} s"

    def cut_short(name: str, method: str) -> str:
        steps, _, found = of(name, method)[0]["curve"][-1]
        curves = (np.array(row["curve"]) for row in of(name, "psotrain"))
        then = median(float(np.interp(steps, curve[:, 0], curve[:, 2])) for curve in curves)
        return f"{found:,.0f} / {then:,.0f} at {steps / 1000:,.0f}k"

    names, lines = [name for name in TASKS if of(name, "psotrain")], []
    for name in names:
        title = name + " (held out)" * (name in HELD_OUT)
        lines.append([title, f"{TASKS[name].steps / 1000:,.0f}k"])
        for method in METHODS:
            cell = cut_short if method in RIVAL_SECONDS else whole
            lines[-1].append(cell(name, method) if of(name, method) else "")
    if pictures is not None and names:
        figure, panels = plots.panels(2 * len(names), 4, (3.2, 2.3))
        for panel, (name, axis) in zip(panels, product(names, (0, 1)), strict=True):
            for index, method in enumerate(METHODS):
                curves = [np.array(row["curve"]) / [1000, 1, 1] for row in of(name, method)]
                if curves:
                    lines_ = [(x[:, axis].tolist(), x[:, 2].tolist()) for x in curves]
                    plots.draw_runs(panel, lines_, method, index)
            panel.set(xlabel=("thousands of steps", "seconds")[axis], ylabel="return" * (not axis))
            panel.set_title(name, fontsize=10)
        plots.add_legend(figure)
        plots.save(figure, pictures / "policies.png")
    table = Table(["environment", "steps", *METHODS], lines).markdown()
    picture = "![Learning curves](policies.png)"
    return f"Made by `python -m experiments.policies`.\n\n{table}\n\n{picture}\n"


@app.command()
def main(
    environments: str = ",".join(TASKS),
    methods: str = ",".join(METHODS),
    seeds: Annotated[int, typer.Option(min=1, help="ARS and PPO get one.")] = 3,
    quick: Annotated[bool, typer.Option("--quick", help="One seed and a tiny budget.")] = False,
    out: Path = Path("results/policies"),
) -> None:
    """Print the mean returns on 20 fresh episodes. An interrupted run resumes."""
    torch.set_num_threads(1)
    names = [checks.one_of("environment", x, TASKS) for x in split("--environments", environments)]
    wanted = [checks.one_of("method", x, METHODS) for x in split("--methods", methods)]
    runs = (
        (
            {"environment": name, "method": method, "seed": seed},
            partial(run, name, method, seed, 0.05 if quick else 1),
        )
        for seed, name, method in product(range(1 if quick else seeds), names, wanted)
        if seed == 0 or method not in RIVAL_SECONDS
    )
    rows = run_tasks(runs, out, {"quick": quick}, "{environment}, {method}, seed {seed}: {return}")
    print(tables(rows, out))


if __name__ == "__main__":
    sys.exit(execute(app, "python -m experiments.policies"))
