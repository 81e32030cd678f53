"""`fit_policy` beside EvoTorch and Stable-Baselines3, by steps."""

import sys
from collections.abc import Callable
from functools import partial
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
METHODS, _POINTS = ("psotrain", *RIVALS), 8
FEWER_STEPS = {"ARS": 240_000, "PPO": 60_000}
"""Their steps take far longer."""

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
    steps = round(share * TASKS[name].steps)
    result = psotrain.fit_policy(policy_for(name), name, max_steps=steps, seed=seed)
    points = list(zip(result.history.evals, result.history, strict=True))
    curve = [[x, round(y, 1)] for x, y in points[:: -(-len(points) // 40)] + points[-1:]]
    return {"return": mean_return(name, result.act, 20 if share == 1 else 1), "curve": curve}


def theirs(method: str, name: str, seed: int, share: float) -> Row:
    curve, allowed = list[list[float]](), share * FEWER_STEPS.get(method, TASKS[name].steps)
    for steps, act in RIVALS[method](name, seed):
        if (spent := steps / allowed) * _POINTS >= len(curve):
            curve.append([steps, mean_return(name, act, 20 if spent >= 1 == share else 2)])
        if spent >= 1:
            break
    return {"return": curve[-1][1], "curve": curve}


def run(name: str, method: str, seed: int, share: float) -> Row:
    torch.manual_seed(seed)
    return ours(name, seed, share) if method == "psotrain" else theirs(method, name, seed, share)


def tables(rows: list[Row], pictures: Path | None) -> str:
    def of(name: str, method: str) -> list[Row]:
        return [row for row in rows if (row["environment"], row["method"]) == (name, method)]

    def whole(name: str, method: str) -> str:
        returns = sorted(row["return"] for row in of(name, method))
        return f"{median(returns):,.0f} ({returns[0]:,.0f} to {returns[-1]:,.0f})"

    def cut_short(name: str, method: str) -> str:
        curves = (np.array(row["curve"]).T for row in of(name, "psotrain"))
        then = median(float(np.interp(FEWER_STEPS[method], *curve)) for curve in curves)
        return f"{whole(name, method)} / {then:,.0f}"

    names, lines = [name for name in TASKS if of(name, "psotrain")], []
    for name in names:
        title = name + " (held out)" * (name in HELD_OUT)
        lines.append([title, f"{TASKS[name].steps / 1000:,.0f}k"])
        for method in METHODS:
            cell = cut_short if method in FEWER_STEPS else whole
            lines[-1].append(cell(name, method) if of(name, method) else "")
    if pictures is not None and names:
        figure, panels = plots.panels(len(names), 4, (3.2, 2.3))
        for panel, name in zip(panels, names, strict=True):
            for index, method in enumerate(METHODS):
                curves = [
                    (np.array(row["curve"]) / [1000, 1]).T.tolist() for row in of(name, method)
                ]
                if curves:
                    plots.draw_runs(panel, curves, method, index)
            panel.set(xlabel="thousands of steps", ylabel="return")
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
    seeds: Annotated[int, typer.Option(min=1)] = 3,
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
    )
    rows = run_tasks(runs, out, {"quick": quick}, "{environment}, {method}, seed {seed}: {return}")
    print(tables(rows, out))


if __name__ == "__main__":
    sys.exit(execute(app, "python -m experiments.policies"))
