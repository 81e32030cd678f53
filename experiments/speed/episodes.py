"""Where `fit_policy` spends its time, and what a second worker gains."""

import time
from statistics import median
from typing import Any

import gymnasium
import torch

import psotrain
from experiments.common.policy_rivals import policy_for
from experiments.speed.report import measured
from psotrain.study.output.results import Row

NAMES, STEPS = ("Swimmer-v5", "Hopper-v5", "HalfCheetah-v5"), 50_000


class _Timed(gymnasium.Wrapper):
    seconds = 0.0

    def step(self, action: Any) -> Any:
        return self._timed(self.env.step, action)

    def reset(self, **options: Any) -> Any:
        return self._timed(self.env.reset, **options)

    def _timed(self, method: Any, *args: Any, **kwargs: Any) -> Any:
        began = time.perf_counter()
        found = method(*args, **kwargs)
        _Timed.seconds += time.perf_counter() - began
        return found


def _run(name: str, workers: int) -> tuple[float, float]:
    """Return the steps a second of a whole call, and its share in this process's environments."""
    torch.manual_seed(0)
    policy, _Timed.seconds, began = policy_for(name), 0.0, time.perf_counter()
    result = psotrain.fit_policy(
        policy, lambda: _Timed(gymnasium.make(name)), max_steps=STEPS, workers=workers, seed=0
    )
    seconds = time.perf_counter() - began
    return result.steps / seconds, _Timed.seconds / seconds


def shares_and_workers(rounds: int) -> Row:
    rows = list[list]()
    for name in NAMES:
        runs = [(*_run(name, 1), _run(name, 2)[0]) for _ in range(rounds)]
        one, share, two = map(median, zip(*runs, strict=True))
        rows.append([name, one, 100 * share, two / one])
    header = ["environment", "steps a second", "% in the environments", "speed-up with two workers"]
    title = f"Whole calls of `fit_policy` on a linear policy, with {STEPS:,} steps."
    return measured(title, header, rows)
