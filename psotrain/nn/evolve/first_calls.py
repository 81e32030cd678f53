"""What a few plain calls show of an objective."""

import math
from contextlib import ExitStack

import torch
from torch import Tensor

from psotrain.nn.evolve.objective import SequentialCalls
from psotrain.nn.evolve.task import OBSERVED_ROWS
from psotrain.nn.model.calls import in_float64
from psotrain.nn.model.failures import LossScale
from psotrain.nn.run.opening import Run
from psotrain.nn.scaling.layers import Observer
from psotrain.support.seeding import next_draws, seeded_everywhere
from psotrain.support.stored import is_same

TRIAL_ROWS = 64
_FEW_COSTS, _NOISE_CALLS, _SHARE_FOR_TRIALS = 4, 6, 0.1


class FirstCalls:
    """It also gives `sequential` the scale of the costs.

    Attributes:
        seen: The layers, and the weights that are used.
        is_random: Whether the costs have noise.
    """

    def __init__(self, run: Run, sequential: SequentialCalls) -> None:
        self.run, self.sequential, self.weights = run, sequential, run.network.read()
        self.rows = torch.arange(
            min(sequential.starts.count if sequential.starts else 1, TRIAL_ROWS)
        )
        self.seen = Observer(run.network, OBSERVED_ROWS)
        costs = sequential((self.weights, self.rows, 0), self.seen)
        if not sequential.has_residuals:
            sequential.scale = LossScale.of(in_float64(sequential.latest), self._elsewhere)
        if not has_time(run):
            self.rows = self.rows[:2]
        if sequential.scale.offset or len(costs) > len(self.rows):
            costs = sequential((self.weights, self.rows, 0))
        self.is_random = self._is_random(costs)
        # Threads and TorchScript hide their calls from an observer.
        is_scripted = any(
            isinstance(x, torch.jit.ScriptModule) for x in run.network.model.modules()
        )
        if not (self.seen.used or self.is_random or is_scripted) and is_same(costs, self._moved()):
            raise ValueError("the objective never uses the weights of the model that it is given")

    def _moved(self) -> Tensor:
        return self.sequential((1.5 * self.weights + 0.1, self.rows, 0))

    def _elsewhere(self) -> Tensor:
        self._moved()
        return in_float64(self.sequential.latest)

    def _is_random(self, costs: Tensor) -> bool:
        """One number, such as a hit or a miss, may well be the same twice by chance."""
        for seed in range(1, _NOISE_CALLS):
            again = self.sequential((self.weights, self.rows, seed))
            if not costs.allclose(again, 1e-3, equal_nan=True):
                return True
            if len(costs) > _FEW_COSTS or not has_time(self.run):
                return False
        return self._draws()

    def _draws(self) -> bool:
        """Whether the objective draws from a global generator that it has not seeded itself."""
        after, device = list[list[float]](), self.weights.device
        with seeded_everywhere(device, 0):
            undisturbed = next_draws(device)
        for seed in (0, 1):
            watcher = ExitStack()
            watcher.callback(lambda: after.append(next_draws(device)))
            self.sequential((self.weights, self.rows, seed), watcher)
        return any(a not in (b, c) for a, b, c in zip(*after, undisturbed, strict=True))


def has_time(run: Run) -> bool:
    """Whether there is any for trials that a run can do without."""
    limit = (run.budget.max_seconds or math.inf) * _SHARE_FOR_TRIALS + 0.5
    return limit == math.inf or run.team.from_leader(lambda: run.budget.clock < limit)
