"""PSO-BP: Zhang, Zhang, Lok and Lyu (2007), reconstructed from its abstract.

A swarm searches first, with a burst of gradient descent from its best point whenever it stalls.
Gradient descent then takes the rest of the budget.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from psotrain.algorithms import PSO
from psotrain.nn.baselines.backprop import Descent, Rule
from psotrain.nn.methods.swarm import SwarmSearch
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.nn.supervised.task import DataTask
from psotrain.nn.supervised.validation import Validation
from psotrain.swarm.accounting.budget import Budget
from psotrain.swarm.particles import choose
from psotrain.swarm.result import Result, Status
from psotrain.swarm.state import Step, Swarm

_SWARM_SHARE = 0.25
_STALL_GENERATIONS = 10
_BURST_STEPS = 50


@dataclass(frozen=True, kw_only=True)
class _SwarmPhase(PSO):
    """Inertia that falls in a line for half of the phase, and exponentially after."""

    def step(self, swarm: Swarm) -> Step:
        t = swarm.progress / _SWARM_SHARE
        w = torch.where(t <= 0.5, 0.9 - 0.8 * t, 0.5 * (4 * (0.5 - t)).exp())
        yield from swarm.fly(swarm.accelerate(w, (self.c1, swarm.p), (self.c2, swarm.g)))


class Hybrid:
    """One run of PSO-BP. Its swarm has the step control of every other swarm here."""

    name = "pso-bp"

    def __init__(
        self, setup: TrainingSetup, rule: Rule, budget: Budget, validation: Validation
    ) -> None:
        self.setup, self.budget, self.task = setup, budget, DataTask(setup, budget)
        self.search = SwarmSearch(self.task, _SwarmPhase())
        self.search.tries = False
        self.task.begin(self.search, setup.start)
        self.descent = Descent(setup, rule, budget, validation)
        self.stalled, self.swarming = 0, True

    @property
    def stop_reason(self) -> str | None:
        return self.descent.stop_reason

    def advance(self) -> None:
        if not self.swarming:
            self.descent.advance()
            return
        swarm, descent = self.search.engine.swarm, self.descent
        self.search.step()
        descent.recorder.add(self.search.loss, self.budget)
        descent.validation.review(descent.recorder.length, self.search.candidates)
        self.stalled += 1
        # Losses on different batches cannot show a stall, so minibatches have no bursts.
        if float(swarm.gf) < descent.best_loss or not self.setup.is_steady:
            descent.best_loss, descent.best_weights = float(swarm.gf), self.search.candidates()[0]
            self.stalled = 0
        if self.budget.spent[0] >= _SWARM_SHARE:
            self.swarming = False
            descent.restart(descent.best_weights)
        elif self.stalled >= _STALL_GENERATIONS:
            self.stalled = 0
            self._burst(swarm)

    def _burst(self, swarm: Swarm) -> None:
        """A better result replaces the leader; any other replaces the worst particle's position."""
        descent = self.descent
        descent.restart(descent.best_weights)
        for _ in range(_BURST_STEPS):
            if descent.stop_reason is None:
                descent.advance()
        is_better = descent.best_loss < float(swarm.gf)
        weights = descent.best_weights if is_better else self.setup.network.read()
        point = self.task.preconditioner.locate(self.setup.network.layout.split(weights))[
            None, None
        ]
        if is_better:
            swarm.g, swarm.gf = point, torch.full_like(swarm.gf, descent.best_loss)
            swarm.relocate(swarm.one_of(swarm.pf.argmin()), point, swarm.gf)
        elif point.isfinite().all():
            swarm.x = choose(swarm.one_of(swarm.f.argmax()), point, swarm.x)

    def status(self) -> Status:
        return self.descent.status()

    def candidates(self) -> list[Tensor]:
        return self.descent.candidates()

    def result(self, stop_reason: str) -> Result:
        return self.descent.result(stop_reason)
