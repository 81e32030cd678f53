"""Carries out a plan: one swarm, training one model, through each phase in turn."""

from contextlib import nullcontext
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from psotrain.nn.phases import start as starting
from psotrain.nn.phases.all_weights import AllWeights
from psotrain.nn.phases.base import Phase
from psotrain.nn.phases.selection import Selection
from psotrain.nn.phases.subspace import Subspace
from psotrain.nn.planning.plan import Choices, Stage
from psotrain.nn.tracing.ties import untied
from psotrain.nn.training_setup import TrainingSetup
from psotrain.support.memory import check_memory
from psotrain.support.stored import State, placed
from psotrain.swarm.algorithm import Algorithm
from psotrain.swarm.budget import Budget
from psotrain.swarm.engine import Engine, Objective, answer
from psotrain.swarm.random import NoiseTable
from psotrain.swarm.result import Status


def swarm_phase(setup: TrainingSetup, budget: Budget, stage: Stage) -> Phase:
    return (Subspace if stage.subspace else AllWeights)(setup, budget, stage)


class SwarmTrainer:
    """Joins the phases to an engine. `algorithm` has the settings to train with, as they are.

    Attributes:
        choices: The plan, with the changes made to it so far. With none, `first` is all there is.
        handed_over: The weights that the present phase was given, unless it is the first.
    """

    def __init__(
        self, first: Phase, algorithm: Algorithm, choices: Choices | None = None,
        particles: int | None = None, patience: float | None = None, try_starts: bool = True,
    ) -> None:  # fmt: skip
        self.setup, self.budget = setup, budget = first.setup, first.budget
        self.choices = choices or Choices(algorithm=algorithm, stages=(first.stage,))
        self.first = self.phase = first
        self.name, self.index, self.handed_over = self.choices.plan.method, 0, setup.start[:0]
        # Inference mode makes small operations cheaper, but must not reach the user's code.
        self.is_sealed = setup.path == "stack" and setup.traits.loss.kind is not None
        self._size, network = first.swarm_size(algorithm, particles), setup.network
        check_memory(1, self._size, network.layout.dim, network.device, network.dtype, False)
        network.load(untied(setup.traits, setup.seed) if try_starts else {})
        first.begin(algorithm, try_starts and budget.left >= starting.FEWEST_EVALS)
        self.engine = Engine(algorithm, first.space, budget, self._size, setup.seed, NoiseTable)
        self.selection = Selection(setup, patience, first.generations_between_checks)
        self.objective: Objective = lambda points: self.phase.score(points)

    @property
    def stop_reason(self) -> str | None:
        is_last = self.index == len(self.choices.stages) - 1
        is_over = is_last and self.selection.has_given_up(self.engine.generations)
        return self.engine.stop_reason or ("early_stopping" if is_over else None)

    def advance(self) -> None:
        """Make one generation."""
        if self.stop_reason is None and self.selection.has_given_up(self.engine.generations):
            self._hand_over(self.selection.weights, "The validation loss stopped falling")
            self.selection.generation = self.engine.generations
        self.phase.before_generation(self.engine, self.objective)
        if self.phase.ending == "dropped":
            stages = self.phase.stage, cast(Stage, self.choices.fallback)
            self.choices = replace(self.choices, stages=stages)
            self._hand_over(
                self.setup.start, "The stand-in did not lower your loss and was dropped"
            )
        elif self.phase.ending:
            self._hand_over(self.setup.network.read())
        with torch.inference_mode() if self.is_sealed else nullcontext():
            answer(self.engine.generation(), self.objective)
        self.selection.review(self.engine.generations, self.candidates)

    def status(self) -> Status:
        status, latest = self.engine.status(), self.selection.latest
        return status if latest is None else replace(status, validation_loss=latest)

    def candidates(self) -> list[Tensor]:
        return [*self.phase.candidates(self.engine), *[self.handed_over] * (self.index > 0)]

    def state(self) -> State:
        return {
            "start": self.setup.start,
            "buffers": self.setup.buffers,
            "engine": self.engine.state(),
            "stages": [vars(stage) for stage in self.choices.stages],
            "changes": self.choices.changes,
            "stage": self.index,
            "handed over": self.handed_over,
            "phase": self.phase.state(),
            "selection": self.selection.state(),
        }

    def restore(self, state: State) -> None:
        device, stages = self.setup.network.device, (Stage(**each) for each in state["stages"])
        self.choices = replace(self.choices, stages=tuple(stages), changes=state["changes"])
        self.index, self.handed_over = state["stage"], state["handed over"].to(device)
        self.phase, self.first.stage = self.first, self.choices.stages[0]
        self.engine.restart(self.first.space, self._size)
        if self.index:
            self._begin_next(try_starts=False)
        self.phase.restore(placed(state["phase"], device))
        self.engine.restore(state["engine"])
        self.selection.restore(placed(state["selection"], device))

    def _hand_over(self, weights: Tensor, why_early: str = "") -> None:
        self.choices = self.choices.ended(self.index, float(self.budget.spent[0]), why_early)
        self.index, self.handed_over = self.index + 1, weights
        self._begin_next(try_starts=self.budget.left >= starting.FEWEST_EVALS)

    def _begin_next(self, try_starts: bool) -> None:
        self.setup.network.write(self.handed_over)
        self.phase = swarm_phase(self.setup, self.budget, self.choices.stages[self.index])
        self.phase.begin(rule := self.engine.algorithm, try_starts)
        self.engine.restart(self.phase.space, self.phase.swarm_size(rule, None))
