"""What the tasks of `evolve` and `fit_policy` share: a particle is scored by rollouts."""

import math
from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from psotrain.nn.run.method import Method
from psotrain.nn.run.opening import Run
from psotrain.nn.run.task import Task
from psotrain.support.stored import State
from psotrain.swarm.accounting.budget import Budget, SpentError
from psotrain.swarm.random import Random

TRAINING_SEEDS = 2**30
"""Training draws the seeds of its rollouts below this, and checks draw theirs above."""

Combining = Callable[[Tensor], Tensor]
"""Gives the sum of the pairs' noises, each times its share, from those shares, `[pairs]`."""


class _Schedule(Budget):
    """A swarm's budget has no end of its own, and its schedules follow the run's."""

    def __init__(self, run: Budget) -> None:
        super().__init__(None, None)
        self.run = run

    @property
    def spent(self) -> np.ndarray:
        return self.run.spent


class LoopTask(Task):
    """It charges the budget itself. A check rolls out one set of weights from fixed starts.

    Attributes:
        is_guided: Whether mirrored pairs train it. A generation has pairs around `centres` points,
            of which each `group` share their starts, so that they can be compared.
        scaling: What it has measured of the layers' inputs.
        check_share: The share of the budget that goes into checks.
        checked_at: What had been spent at the last one.
        latest: Its mean cost, and `lowest` that of the best.
    """

    check_share: float
    group: int
    scaling: State
    is_guided = False

    def __init__(self, run: Run, default_budget: int) -> None:
        super().__init__(run.network, run.budget, run.seed, run.team)
        if run.budget.max_evals is None and run.budget.max_seconds is None:
            run.budget.max_evals = default_budget
        self.swarm_budget = _Schedule(run.budget)
        self.checked_at, self.latest, self.lowest = 0, math.inf, math.inf

    @abstractmethod
    def mirrored(self, centres: Tensor, noises: Tensor, random: Random) -> tuple[Tensor, Combining]:
        """Roll out pairs to either side of each centre. Their costs are `[pairs, centres, 2]`."""

    @abstractmethod
    def weights_of_centre(self, centre: Tensor) -> Tensor:
        """Return the flat weights of such a centre. That of zeros is where the search began."""

    @property
    @abstractmethod
    def centres(self) -> int: ...

    @property
    @abstractmethod
    def check_cost(self) -> float: ...

    @abstractmethod
    def check(self, weights: Tensor) -> np.ndarray:
        """Pay for a check, and `keep` what it shows. Return each rollout's cost."""

    def confirmed(self, weights: Tensor) -> float:
        """Return their cost in a test that is long enough to be held against the target."""
        return self.evaluate(weights)

    def review(self, method: Method) -> None:
        if self.check_share * (self.budget.evals[0] - self.checked_at) >= self.check_cost:
            with suppress(SpentError):  # The generation before it stands.
                method.checked(self.check(method.candidates()[0]))

    def keep(self, weights: Tensor, cost: float) -> None:
        """Take note of weights that have had this mean cost from the checks' starts."""
        selection, is_record = self.selection, cost <= self.lowest
        if selection.reached <= self.target:
            return
        self.latest, self.lowest = cost, min(cost, self.lowest)
        loss = self.evaluate(weights, held_out=True) if self.has_validation else cost
        selection.offer(weights, loss, self.history.length)
        if is_record and cost <= self.target and (whole := self.confirmed(weights)) <= self.target:
            selection.weights, selection.loss, selection.reached = weights, loss, whole

    def batch_seed(self, batch: int) -> int:
        return hash((self.seed, batch)) % TRAINING_SEEDS

    @staticmethod
    def on_host(cost: float) -> Tensor:
        return torch.tensor([cost], dtype=torch.float64, device="cpu")
