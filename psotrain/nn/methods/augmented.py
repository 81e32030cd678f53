"""Mirrored probes for episodes, which come by the few: augmented random search, with restarts."""

import math
from dataclasses import asdict, replace

import numpy as np
import torch
from torch import Tensor

from psotrain.nn.methods.mirrored import Mirrored
from psotrain.nn.methods.restarts import Restart
from psotrain.nn.run.loop_task import LoopTask
from psotrain.support.stored import State
from psotrain.swarm.rules.algorithm import Algorithm

_RATES, _RATE_FADE = {False: 0.38, True: 1.0}, 0.7
"""By whether the noise is high, and the share of that which is gone by the end."""


class Augmented(Mirrored):
    """It follows the better half of the pairs, with no momentum.

    Attributes:
        home: The centre of the best check, and the task's scaling then. A restart with low noise
            begins there. A new one with high noise begins afresh, to find another optimum.
    """

    format = ("augmented", 1)
    stored = ("origin", "move", "noise", "home")
    restart: Restart

    def __init__(self, task: LoopTask, algorithm: Algorithm) -> None:
        super().__init__(task, algorithm)
        self.home: tuple[Tensor, State] = self.origin, {}
        self._begin(Restart())

    @property
    def description(self) -> tuple[str, ...]:
        plan, method = super().description
        return plan, f"{method} A stalled run restarts, with more noise."

    def start(self, weights: Tensor) -> None:
        super().start(weights)
        self.home = self.origin, self.task.scaling

    def checked(self, costs: np.ndarray) -> None:
        spent = float(self.task.budget.spent[0])
        if -costs.mean() > self.restart.best:
            self.home = self.origin + self.move, self.task.scaling
        self.restart = self.restart.scored(-costs, spent)
        if (following := self.restart.following(spent)) is not self.restart:
            self.task.scaling = self.home[1]
            self._begin(following)

    def state(self) -> State:
        return super().state() | {"restart": asdict(self.restart)}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.restart, self.home = Restart(**state["restart"]), (self.home[0], state["home"][1])
        self.noises = self.restart.noises

    def _begin(self, restart: Restart) -> None:
        self.restart, self.noises, self.move = restart, restart.noises, 0 * self.move
        is_afresh = restart.has_high_noise and restart.number != restart.leader
        self.origin = torch.zeros_like(self.origin) if is_afresh else self.home[0]
        self.noise = math.sqrt(math.prod(self.noises))

    def _noise_share(self, spent: float) -> float:
        return 1.0

    def _widen(self) -> None:
        self.restart = replace(self.restart, number=self.restart.number | 1)
        self.noises = self.restart.noises
        self.noise = min(2 * self.noise, self.noises[1])

    def _weighed(self, returns: Tensor) -> tuple[Tensor, Tensor]:
        best = returns.amax(dim=1).topk(len(returns) // 2).indices
        gaps, size = returns[best, 0] - returns[best, 1], len(best) * returns[best].std()
        shares = returns.new_zeros(len(returns)).index_copy_(0, best, gaps / size.clamp(min=1e-30))
        return shares, returns

    def _next_move(self, direction: Tensor, spent: float, pairs: int) -> Tensor:
        return _RATES[self.restart.has_high_noise] * (1 - _RATE_FADE * spent) * direction
