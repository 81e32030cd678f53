"""Timing that is fair on a noisy machine."""

import statistics
import time
from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn

from psotrain.algorithms.registry import resolve
from psotrain.image.blocks import to_blocks
from psotrain.image.files import SAMPLE, read_image
from psotrain.nn.methods.swarm import SwarmSearch
from psotrain.nn.model.network import Network
from psotrain.nn.run.trainer import Trainer
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.nn.supervised.task import DataTask
from psotrain.swarm.accounting.budget import Budget

PARTICLES = 30


def race(
    entrants: Mapping[str, Callable[[], object]],
    rounds: int,
    device: torch.device,
    calls: int = 5,
) -> dict[str, float]:
    """Return median ms a call. Entrants take turns, so that noise falls on all alike."""
    times: dict[str, list[float]] = {name: [] for name in entrants}
    wait = torch.get_device_module(device).synchronize
    for turn in range(rounds):
        for name, call in entrants.items():
            if calls > 1 or turn == 0:
                call()  # Compiles it, or brings its data back into the cache.
            wait()
            began = time.perf_counter()
            for _ in range(calls):
                call()
            wait()
            times[name].append((time.perf_counter() - began) * 1000 / calls)
    return {name: statistics.median(values) for name, values in times.items()}


def sample_blocks(count: int, device: torch.device) -> Tensor:
    blocks = to_blocks(read_image(SAMPLE).pixels)
    return blocks[torch.arange(count) * 17 % len(blocks)].to(device)


def generation(
    model: nn.Module,
    blocks: Tensor,
    algorithm: str,
    particles: int = PARTICLES,
    compiles: bool = False,
) -> Callable[[], None]:
    """One whole generation of `fit` on all weights: the update, the evaluation and the books."""
    setup = TrainingSetup(Network(model), (blocks, blocks), nn.MSELoss(), seed=0)
    task = DataTask(setup, Budget(10**9, None))
    task.compiles = compiles
    trainer = Trainer(
        task, SwarmSearch(task, resolve(algorithm).for_training(), particles), "evals"
    )

    def as_the_loop_does() -> None:
        trainer.advance()
        trainer.status()
        trainer.state()

    return as_the_loop_does


def pays_from(compiling: float | None, eager: float, compiled: float | None) -> int | str | None:
    """Return the steps after which so many seconds of compiling are won back. The others are ms."""
    if compiling is None or compiled is None:
        return None
    return int(round(1000 * compiling / (eager - compiled), -2)) if compiled < eager else "never"
