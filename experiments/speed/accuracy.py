"""The time to a test accuracy of 86% on Fashion-MNIST, beside a plain, tuned Adam loop."""

import time
from functools import partial
from statistics import median

import torch
from torch import nn

import psotrain
from examples.digits import Data
from examples.sign_network import accuracy
from experiments.common import fashion
from experiments.common.networks import signs
from experiments.common.rivals import best_on_grid
from experiments.speed.report import Cell, measured
from psotrain.study.output.results import Row

GOAL, BATCH = 0.86, 128
_GROWTH, _LONGEST = 1.2, 25


def _adam(rate: float, model: nn.Module, data: Data, steps: int) -> None:
    optimizer = torch.optim.Adam(model.parameters(), rate, fused=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    (x, y), epochs = data, 1 + steps * BATCH // len(data[0])
    order = torch.cat([torch.randperm(len(x), device=x.device) for _ in range(epochs)])
    for rows in order.split(BATCH)[:steps]:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
        optimizer.step()
        schedule.step()


def _ours(guide: str, model: nn.Module, data: Data, evals: int) -> None:
    seed = torch.initial_seed()
    psotrain.fit(
        model, data, nn.CrossEntropyLoss(), guide=guide, max_evals=evals, seed=seed, progress=False
    )


def _beside(has_signs: bool, rounds: int, device: torch.device) -> list[Cell]:
    training, (x, y) = ((a.to(device), b.to(device)) for a, b in fashion.load(None))

    def attempt(guide: str, budget: int, settings: dict, seed: int) -> tuple[float, float]:
        """Return the accuracy and the seconds. With no guide, it is Adam that trains."""
        torch.manual_seed(seed)
        model = signs(128)(settings.get("width", 0)) if has_signs else fashion.dense(784, 128, 10)
        model, began = model.to(device), time.perf_counter()
        (partial(_ours, guide) if guide else partial(_adam, settings["rate"]))(
            model, training, budget
        )
        torch.get_device_module(device).synchronize()
        seconds = time.perf_counter() - began
        return float(accuracy(model(x), y)), seconds

    def shortest(guide: str, budget: int, settings: dict) -> tuple[str, int, dict]:
        for _ in range(_LONGEST):
            settings = best_on_grid(lambda s: -attempt(guide, budget, s, 0)[0], settings)  # noqa: B023
            if median(attempt(guide, budget, settings, seed)[0] for seed in range(rounds)) >= GOAL:
                break
            budget = int(round(budget * _GROWTH, -1))
        return guide, budget, settings

    first = {"rate": 0.01} | ({"width": 1.0} if has_signs else {})
    sides = shortest("auto", 10_000, {}), shortest("backprop", 1000, {}), shortest("", 400, first)
    turns = [[attempt(*side, seed)[1] for side in sides] for seed in range(rounds)]
    ours, chained, theirs = map(median, zip(*turns, strict=True))
    name = "signs, beside ste" if has_signs else "ReLU, beside Adam"
    return [name, ours, chained, theirs, ours / theirs]


def to_accuracy(rounds: int, device: torch.device) -> Row:
    return measured(
        f"Seconds to {GOAL:.0%} on Fashion-MNIST with 784-128-10, on the shortest budget that gets "
        "there. Adam is a plain loop, tuned for each budget free of charge.",
        ["network", "fit, gradient-free", "pso-rank+backprop", "Adam", "first over last"],
        [_beside(has_signs, rounds, device) for has_signs in (False, True)],
    )
