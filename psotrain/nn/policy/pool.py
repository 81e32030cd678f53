"""Shares episodes out among ranks and workers, and charges the budget for their steps."""

import copy
import math
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import cached_property
from multiprocessing.util import Finalize
from typing import Any

import numpy as np
from torch import Tensor, nn

from psotrain.nn.model.network import Network
from psotrain.nn.policy.actors import Actors
from psotrain.nn.policy.environments import Environments
from psotrain.nn.policy.episodes import Episodes, Limits, Rollout
from psotrain.nn.policy.spaces import Spaces
from psotrain.running.pool import Casualties, Lost
from psotrain.running.team import Team
from psotrain.running.workers import Workers, count_of, mapping
from psotrain.swarm.accounting.budget import Budget, SpentError


class _Remote:
    """What a worker calls. It makes environments of its own."""

    def __init__(self, policy: nn.Module, make: Callable[[], Any]) -> None:
        self.policy, self.make = copy.deepcopy(policy).cpu(), make

    @cached_property
    def rollout(self) -> Rollout:
        environments = Environments(self.make, is_played=False)
        Finalize(self, environments.close, exitpriority=0)  # A worker runs no `atexit`.
        return Rollout(Actors(Network(self.policy), Spaces(*environments.spaces)), environments)

    def __call__(self, item: tuple[Tensor, list[int], Limits, int] | None) -> Any:
        """With no item, find out how many copies can step together, and why."""
        if item is None:
            with closing(Environments(self.make)) as environments:
                return environments.size, environments.note
        weights, seeds, limits, self.rollout.environments.size = item
        return self.rollout.play(weights, np.array(seeds), limits)


class RolloutPool:
    def __init__(
        self, rollout: Rollout, budget: Budget, team: Team, workers: Workers | None, undo: ExitStack
    ) -> None:
        self.rollout, self.budget, self.team = rollout, budget, team
        self.workers, self.processes, make = count_of(workers), None, rollout.environments.make
        self.casualties = Casualties("an episode")
        if self.workers > 1:
            if make is None:
                raise ValueError("workers need an id, or a function that makes one environment")
            remote = _Remote(rollout.actors.network.model, make)
            self.processes = undo.enter_context(
                mapping(remote, workers, budget.is_overdue, has_state=True)
            )
            if self.processes and not isinstance(found := self.processes([None])[0], Lost):
                rollout.environments.size, rollout.environments.note = found

    def play(
        self, weights: Tensor, seeds: np.ndarray, horizon: float = math.inf, mark: int = 1
    ) -> Episodes:
        """Return episodes that have ended, or have reached the horizon."""
        budget, affordable = self.budget, math.inf
        if budget.max_evals is not None:
            affordable = budget.left // len(seeds)
        if affordable < 1:
            raise SpentError("max_evals")
        seconds = (budget.max_seconds or math.inf) - budget.spare_seconds - budget.clock
        found = self.freely(weights, seeds, Limits(min(affordable, horizon), seconds, mark))
        budget.charge(int(found.lengths.sum()))
        if len(cut := found.lengths[found.is_cut & (found.lengths < horizon)]):
            raise SpentError("max_evals" if cut.min() == affordable else "max_seconds")
        return found

    def freely(self, weights: Tensor, seeds: np.ndarray, limits: Limits) -> Episodes:
        """The same, at no charge."""
        mine = _shares(np.arange(len(seeds)), self.team.size)[self.team.rank]

        def work() -> list:
            if self.processes is None:
                return [self.rollout.play(weights[mine], seeds[mine], limits)] if len(mine) else []
            parts = [x for x in _shares(mine, self.workers) if len(x)]
            found = zip(parts, self._pooled(weights, seeds, limits, parts), strict=True)
            return [
                each
                for part, outcome in found
                # Played one by one, only the episode that is to blame is lost.
                for each in (
                    self._pooled(weights, seeds, limits, part[:, None])
                    if outcome is Lost.DIED
                    else [outcome]
                )
            ]

        found = [part for parts in self.team.gather(work) for part in parts]
        if any(part is Lost.OVERDUE for part in found):
            raise SpentError("max_seconds")
        if not (whole := [part for part in found if isinstance(part, Episodes)]):
            raise RuntimeError(f"the worker's process died in each of {len(found)} episodes")
        self.casualties.count(found)
        return Episodes.joined([whole[0].lost() if part is Lost.DIED else part for part in found])

    def _pooled(self, weights: Tensor, seeds: np.ndarray, limits: Limits, parts: Any) -> list:
        size = self.rollout.environments.size
        items = [(weights[x], seeds[x].tolist(), limits, size) for x in parts]
        return self.processes(items) if self.processes else []


def _shares(indices: np.ndarray, count: int) -> list[np.ndarray]:
    """Mirrored pairs stay together."""
    pairs = np.array_split(indices[::2], count)
    return np.split(indices, 2 * np.cumsum([len(x) for x in pairs])[:-1])
