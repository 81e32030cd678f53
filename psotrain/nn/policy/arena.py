"""Shares episodes out among ranks and workers, and charges the budget for their steps."""

import copy
import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor, nn

from psotrain.nn.model.network import Network
from psotrain.nn.policy.actors import Actors
from psotrain.nn.policy.environments import Environments
from psotrain.nn.policy.episodes import Episodes, Limits, Player
from psotrain.nn.policy.spaces import Spaces
from psotrain.running.pool import Lost
from psotrain.running.team import Team
from psotrain.running.workers import Workers, count_of, mapping
from psotrain.swarm.budget import Budget


class SpentError(Exception):
    """The budget ran out before the episodes ended."""


class _Remote:
    """What a worker calls. It makes environments of its own."""

    def __init__(self, policy: nn.Module, make: Callable[[], Any]) -> None:
        self.policy, self.make = copy.deepcopy(policy).cpu(), make

    @cached_property
    def player(self) -> Player:
        environments = Environments(self.make)
        return Player(Actors(Network(self.policy), Spaces(*environments.spaces)), environments)

    def __call__(self, item: tuple[Tensor, list[int], Limits]) -> Episodes:
        return self.player.play(item[0], np.array(item[1]), item[2])


class Arena:
    def __init__(
        self, player: Player, budget: Budget, team: Team, workers: Workers | None, undo: ExitStack
    ) -> None:
        self.player, self.budget, self.team = player, budget, team
        self.workers, self.pool, make = count_of(workers), None, player.environments.make
        if self.workers > 1:
            if make is None:
                raise ValueError("workers need an id, or a function that makes one environment")
            remote = _Remote(player.actors.network.model, make)
            self.pool = undo.enter_context(mapping(remote, workers, budget.is_overdue))

    def play(
        self, weights: Tensor, seeds: np.ndarray, horizon: float = math.inf, mark: int = 0
    ) -> Episodes:
        """Return episodes that ended, or that reached the horizon."""
        budget, affordable = self.budget, math.inf
        if budget.max_evals is not None:
            affordable = budget.left // len(seeds)
        if affordable < 1:
            raise SpentError("max_steps")
        seconds = (budget.max_seconds or math.inf) - budget.spare_seconds - budget.clock
        found = self.freely(weights, seeds, Limits(min(affordable, horizon), seconds, mark))
        budget.charge(int(found.lengths.sum()))
        if len(cut := found.lengths[found.is_cut & (found.lengths < horizon)]):
            raise SpentError("max_steps" if cut.min() == affordable else "max_seconds")
        return found

    def freely(self, weights: Tensor, seeds: np.ndarray, limits: Limits) -> Episodes:
        """The same, at no charge."""
        mine = _shares(np.arange(len(seeds)), self.team.size)[self.team.rank]

        def work() -> list[Episodes]:
            if self.pool is None:
                return [self.player.play(weights[mine], seeds[mine], limits)] if len(mine) else []
            parts = [x for x in _shares(mine, self.workers) if len(x)]
            return self.pool([(weights[x], seeds[x].tolist(), limits) for x in parts])

        found = [part for parts in self.team.gather(work) for part in parts]
        if lost := next((part for part in found if isinstance(part, Lost)), None):
            if lost is Lost.DIED:
                raise RuntimeError("a worker's process died while its environments were running")
            raise SpentError("max_seconds")
        return Episodes.joined(found)


def _shares(indices: np.ndarray, count: int) -> list[np.ndarray]:
    """Mirrored pairs stay together."""
    pairs = np.array_split(indices[::2], count)
    return np.split(indices, 2 * np.cumsum([len(x) for x in pairs])[:-1])
