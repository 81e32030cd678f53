"""The seam between an algorithm, which asks for losses, and whoever computes them."""

import math
from collections.abc import Callable, Generator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from psotrain.support import checks
from psotrain.support.memory import check_memory
from psotrain.support.precision import without_autocast
from psotrain.support.stored import State, placed
from psotrain.swarm.accounting.budget import Budget
from psotrain.swarm.accounting.recorder import Recorder
from psotrain.swarm.particles import take
from psotrain.swarm.random import Random
from psotrain.swarm.result import Result, Status
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.rules.foreign import guarded
from psotrain.swarm.spaces.space import Space
from psotrain.swarm.state import Request, Step, Swarm, T
from psotrain.swarm.view import SwarmView

Objective = Callable[[Tensor], Tensor]
"""Maps points, `[n, dim]`, to their losses, `[n]`."""
Exchange = Generator[Tensor, Tensor, T]
"""Yields points, `[n, dim]`, and is sent their losses, `[n]`."""

# A swarm that asks for nothing for this many generations in a row has left the box for good.
_MAX_IDLE_GENERATIONS = 1000
_ARRAY = "NumPy's "


class Engine:
    """Owns the budget, the best point, the history and the random numbers of a batch of runs."""

    def __init__(
        self,
        algorithm: Algorithm,
        space: Space,
        budget: Budget,
        particles: int | None,
        seed: int | None,
        draws: Callable[[int, torch.device, torch.dtype], Random] = Random,
    ) -> None:
        size = algorithm.size(space.dim, particles)
        starts = 0 if space.x0 is None else len(space.x0)
        if particles is not None and starts > size:
            raise ValueError(f"x0 has {starts} points, which is more than particles={size}")
        size = max(size, starts)
        runs = len(budget.evals)
        algorithm.warn_of_unused(space.has_bounds)
        check_memory(runs, size, space.dim, space.device, space.dtype, algorithm.is_pairwise)
        self.algorithm, self.budget, self.seed = algorithm, budget, checks.seed(seed)
        random = draws(self.seed, space.device, space.dtype)
        self.swarm = Swarm(space, runs, size, random, algorithm.boundary, algorithm.max_speed)
        self.name, self.recorder = algorithm.name, Recorder()
        self.idle_generations = 0
        self._queued: torch.cuda.Event | None = None
        self.captured_move: Callable[[], bool] | None = None
        """Makes a move with its scoring, and says whether it has."""
        # glibc hands freed memory back to the system, and faults it in again in every generation,
        # until it has seen a larger block freed. This block is never touched, so it costs nothing.
        torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")

    @property
    def generations(self) -> int:
        return self.recorder.length

    @property
    def stop_reason(self) -> str | None:
        if self.swarm.generation == 0:
            return None
        stalled = self.idle_generations >= _MAX_IDLE_GENERATIONS
        return self.budget.exhausted or ("stalled" if stalled else None)

    def generation(self) -> Exchange[None]:
        """Make one generation, and record it."""
        yield from self.unrecorded_generation()
        self.best_points = self.swarm.g[:, 0]
        self.recorder.add(self.swarm.gf[:, 0], self.budget)

    def unrecorded_generation(self) -> Exchange[None]:
        """For a caller that keeps a history of its own."""
        swarm, evals_before = self.swarm, self.budget.evals.sum()
        swarm.spent = self.budget.spent
        if swarm.generation == 0:
            yield from self.serve(self.algorithm.start)
        elif self.captured_move is None or not self.captured_move():
            yield from self.move()
        swarm.generation += 1
        idle = self.budget.evals.sum() == evals_before
        self.idle_generations = self.idle_generations + 1 if idle else 0
        if self.budget.max_seconds is not None and swarm.g.is_cuda:
            self._keep_pace()

    def _keep_pace(self) -> None:
        """The host may queue minutes of work in a moment, so wait for the last generation's."""
        if self._queued is not None:
            self._queued.synchronize()
        self._queued = torch.cuda.current_stream(self.swarm.g.device).record_event()

    def move(self) -> Exchange[None]:
        """Make a generation after the first, without its bookkeeping."""
        yield from self.serve(self.algorithm.step)
        self.swarm.space.adapt(self.swarm)

    def restart(self, space: Space, size: int) -> None:
        """Go on with a new swarm. The budget, the history and the random numbers carry over."""
        old, rule = self.swarm, self.algorithm
        self.swarm = Swarm(space, old.runs, size, old.random, rule.boundary, rule.max_speed)

    def rescore(self, best_loss: Tensor | None = None) -> Exchange[None]:
        """Score the swarm again, since the objective has changed.

        The best point is forgotten, unless its new loss is given.
        """
        self.swarm.gf = torch.full_like(self.swarm.gf, math.inf) if best_loss is None else best_loss
        return self.serve(self.algorithm.rescore)

    def serve(self, method: Callable[[Swarm], Step]) -> Exchange[None]:
        """Pass on the requests of one of the algorithm's methods, within the budget."""
        if self.algorithm.is_foreign:
            key = self.seed, self.swarm.generation, int(self.budget.evals.sum())
            method = partial(guarded, method, key=key)
        step = method(self.swarm)
        losses: Any = None
        while True:
            # Inference mode makes small operations cheaper. Neither may reach the objective.
            with torch.inference_mode(), without_autocast(self.swarm.space.device):
                try:
                    request = step.send(losses)
                except StopIteration:
                    return
            losses = yield from self._score(request)

    def _score(self, request: Request) -> Exchange[Tensor]:
        losses = yield from self._evaluate(request)
        self._keep_best(request.points, losses)
        return losses

    def _evaluate(self, request: Request) -> Exchange[Tensor]:
        points, granted = request.points, self.budget.grant(request)
        if granted is None:
            losses = (yield points.flatten(0, 1)).reshape(points.shape[:2])
        else:
            losses = self.swarm.full(torch.inf, *granted.shape)
            if len(wanted := points[granted]):
                losses[granted] = yield wanted
        # Whatever is not finite counts as worst: minus infinity is an overflow, not an optimum.
        return losses.nan_to_num(math.inf, math.inf, math.inf)

    def _keep_best(self, points: Tensor, losses: Tensor) -> None:
        swarm, (lowest, index) = self.swarm, losses.min(dim=1, keepdim=True)
        # If no first loss is finite, follow a point that is at least in bounds.
        better = (lowest if swarm.has_begun else lowest.nan_to_num()) < swarm.gf
        swarm.g = torch.where(better[..., None], take(points, index), swarm.g)
        swarm.gf = torch.minimum(lowest, swarm.gf)

    @property
    def identity(self) -> State:
        """What must be the same for a stored state to go on here."""
        swarm = self.swarm
        return {
            **self.algorithm.identity,
            "seed": self.seed,
            "runs": swarm.runs,
            "particles": swarm.size,
            "dim": swarm.dim,
            "dtype": str(swarm.space.dtype),
            "device": swarm.space.device.type,
        }

    def state(self) -> State:
        progress = {"seconds": self.budget.seconds, "history": self.recorder.state()}
        return self.swarm_state() | progress

    def restore(self, state: State) -> None:
        self.restore_swarm(state)
        self.budget.resume(state["evals"], state["seconds"])
        self.recorder.restore(state["history"], self.swarm.space.device)

    def swarm_state(self) -> State:
        swarm = self.swarm
        return {
            "swarm": swarm.state(),
            "memory": dict(map(_storable, swarm.memory.items()))
            if self.algorithm.is_foreign
            else dict(swarm.memory),
            "random": swarm.random.state(),
            "generation": swarm.generation,
            "idle_generations": self.idle_generations,
            "evals": self.budget.evals.tolist(),
        }

    def restore_swarm(self, state: State) -> None:
        swarm, device = self.swarm, self.swarm.space.device
        swarm.restore(placed(state["swarm"], device))
        swarm.memory, swarm.generation = placed(state["memory"], device), state["generation"]
        for key in [key for key in swarm.memory if str(key).startswith(_ARRAY)]:
            swarm.memory[key.removeprefix(_ARRAY)] = swarm.memory.pop(key).numpy(force=True)[()]
        swarm.random.restore(state["random"])
        self.idle_generations, self.best_points = state["idle_generations"], swarm.g[:, 0]
        self.budget.evals = np.array(state["evals"], dtype=np.int64)

    def status(self) -> Status:
        return self.recorder.status(self.swarm.gf, self.budget, self.view())

    def view(self) -> SwarmView | None:
        """Return None for a swarm that has not made its first generation."""
        return SwarmView(self.swarm) if self.swarm.has_begun else None

    def result(self, stop_reason: str) -> Result:
        """Return the result as of the last whole generation."""
        return self.recorder.result(
            self.best_points, self.budget, stop_reason, self.seed, self.name
        )


def _storable(entry: tuple[str, Any]) -> tuple[str, Any]:
    key, value = entry
    is_array = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc"
    return (f"{_ARRAY}{key}", torch.tensor(np.array(value), device="cpu")) if is_array else entry


def answer(exchange: Exchange[None], objective: Objective) -> None:
    """Run an exchange to its end, scoring its points with `objective`."""
    points = next(exchange, None)
    while points is not None:
        losses = objective(points)  # Outside the `try`: the user's StopIteration is not ours.
        try:
            points = exchange.send(losses)
        except StopIteration:
            return
