"""Ways to train that are not methods of `compare`: the guide alone, and other libraries."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any, cast

import torch
from torch import Tensor, nn

from examples.digits import Data
from psotrain.nn.fit import planned
from psotrain.nn.guide.guide import Guide
from psotrain.nn.methods.guided import Guided
from psotrain.nn.model.losses import LossFn

POLYSTEP_SETTINGS = {"epsilon": 0.1, "step_radius": 3.0, "probe_radius": 2.0, "directions": 128}
"""Those that its tuning starts from."""


@contextmanager
def bare_guide(model: nn.Module, data: Data, loss_fn: LossFn, **options: Any) -> Iterator[Guide]:
    """Yield the guide that `fit` would use, with no swarm. The model keeps what it does."""
    with planned(model, data, loss_fn, **{"guide": True} | options) as (run, task, stages):
        method = stages.make(replace(stages.choices.stages[0], end=1), True)
        guide = cast(Guided, method).guide
        guide.calibrate()
        yield guide
        weights = task.network.read()
        run.close()
        task.install(weights)


def guide_alone(model: nn.Module, data: Data, loss_fn: LossFn, **options: Any) -> None:
    """Take the guide's updates as they come."""
    with bare_guide(model, data, loss_fn, **options) as guide:
        guide.run(sys.maxsize)


def timed_adam(model: nn.Module, data: Data, loss_fn: LossFn, seconds: float, rate: float) -> None:
    """Its rate falls to zero with the time. A model may leave an `extra_loss` of its own."""
    optimizer = torch.optim.Adam(model.parameters(), rate, fused=True)
    for spent, x, y in _timed_batches(data, seconds):
        optimizer.param_groups[0]["lr"] = rate * (1 - spent)
        optimizer.zero_grad()
        (loss_fn(model(x), y) + getattr(model, "extra_loss", 0)).backward()
        optimizer.step()


def polystep(
    model: nn.Module, data: Data, loss_fn: LossFn, seconds: float, directions: float,
    **settings: float,
) -> None:  # fmt: skip
    """PolyStep (Le, 2026) in the subspace of its quick start, with momentum."""
    from polystep import HybridSubspace, ParamLayout, PolyStepOptimizer

    with warnings.catch_warnings(action="ignore"):  # It keeps every bias, however few are asked.
        layout, most = ParamLayout.from_module(model), max(round(directions), 1)
        subspace = HybridSubspace.from_layout(layout, rank=4, max_subspace_dim=most)
        optimizer = PolyStepOptimizer(
            model, subspace=subspace, solver="softmax", use_momentum=True, seed=0, **settings
        )
        for _, x, y in _timed_batches(data, seconds):
            optimizer.step_batch(x, y, loss_fn=loss_fn)
        optimizer.release_evaluator()
    with torch.no_grad():  # For BatchNorm's statistics.
        for x in data[0][:8192].split(128):
            model.train()(x)


def _timed_batches(data: Data, seconds: float) -> Iterator[tuple[float, Tensor, Tensor]]:
    began = time.perf_counter()
    while (spent := (time.perf_counter() - began) / seconds) < 1:
        rows = torch.randint(len(data[0]), (128,))
        yield spent, data[0][rows], data[1][rows]


def best_on_grid(loss_at: Callable[[dict[str, float]], float], first: dict[str, float]) -> dict:
    """Walk a grid with a factor of three between its settings, until no neighbour is better.

    The grid grows as needed, so the best setting is never at its edge.
    """

    def settings(powers: tuple[int, ...]) -> dict[str, float]:
        return {key: first[key] * 3.0**power for key, power in zip(first, powers, strict=True)}

    loss, best = cache(lambda powers: loss_at(settings(powers))), (0,) * len(first)
    while True:
        around = (
            (*best[:i], best[i] + d, *best[i + 1 :]) for i in range(len(best)) for d in (1, -1)
        )
        if (better := next((x for x in around if loss(x) < loss(best)), None)) is None:
            return settings(best)
        best = better
