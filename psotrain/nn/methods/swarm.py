"""A swarm alone: a particle is a point of the task's preconditioner."""

from torch import Tensor

from psotrain.nn.methods.base import AnyTask, SwarmMethod
from psotrain.nn.planning.plan import describe_method
from psotrain.nn.scaling.units import REMEASURING
from psotrain.swarm.engine import answer
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.spaces.space import Space
from psotrain.swarm.spaces.steps import StepControl

_ROUND = 5
"""The generations for which a batch, a dropout mask and a subspace are kept."""
_AVERAGED_SHARE = 0.1
"""The running average of the weights spans about this share of the rounds so far."""
_NEARBY, _STEP_TRIALS, _STEP_FACTOR, _LONGEST_STEP = 5, 8, 3, 2.7
_WRECKED = 0.25
"""A rise of the loss, as a share of it."""


class SwarmSearch(SwarmMethod[AnyTask]):
    """Where losses are not steady, it goes in rounds. Each has a batch of its own, on which the
    swarm's bests are scored again, since a loss from another batch says nothing about this one.
    """

    format = ("swarm", 1)
    stored = ("round", "average", "first_step")

    def __init__(self, task: AnyTask, algorithm: Algorithm, particles: int | None = None) -> None:
        super().__init__(task, algorithm, self._size(task, algorithm, particles))
        self.round, self.average, self.first_step = 0, task.start, task.first_step

    @property
    def description(self) -> tuple[str, ...]:
        return (
            "1. 100% of the budget: the swarm searches all weights, on shared starts.",
            describe_method(self.name),
        )

    @property
    def notes(self) -> list[str]:
        move = getattr(self, "move", None)
        return [move.capture.note] if move else []

    def start(self, weights: Tensor) -> None:
        self.average = weights
        self._prepare(weights, self._can_try)
        self._new_engine()

    def step(self) -> None:
        self._between_generations()
        with self.task.scoring():
            answer(self.engine.unrecorded_generation(), self.objective)

    def candidates(self) -> list[Tensor]:
        best = self.task.weights_at(self.engine.swarm.g[0])
        return [self.average, best] if self.round else [best]

    def score(self, points: Tensor) -> Tensor:
        return self.task.losses(self.task.preconditioner.weights(points), len(points), self.round)

    @property
    def has_rounds(self) -> bool:
        return not self.task.is_steady

    def _size(self, task: AnyTask, algorithm: Algorithm, particles: int | None) -> int:
        return algorithm.size_in_training(task.network.layout.dim, particles)

    def _prepare(self, weights: Tensor, tries: bool) -> None:
        """Choose the preconditioner and the first step."""
        self.task.precondition(weights, tries)
        if tries and self.task.preconditioner.layout.dim:
            self.first_step = self._tried_step()

    def _tried_step(self) -> float:
        """Return the usual step, or less if that would wreck what the weights have learnt. Where no
        layer's inputs have shown the scale, it starts from a long one."""
        task, random = self.task, self.task.random.fork(-1)
        dim, weights = task.preconditioner.layout.dim, task.preconditioner.weights
        is_guessed = not task.preconditioner.layers
        step = _LONGEST_STEP if is_guessed else task.first_step
        loss = task.trial(weights(task.start.new_zeros(1, dim)), 1)[0]
        for _ in range(_STEP_TRIALS):
            nearby = task.trial(weights(step * random.jitter(_NEARBY, dim)), _NEARBY)
            if nearby.median() <= loss + _WRECKED * loss.abs():
                break
            step /= _STEP_FACTOR
        return step

    def _space(self) -> Space:
        network, dim = self.task.network, max(self.task.preconditioner.layout.dim, 1)
        success = self.algorithm.usual_success
        space = StepControl(dim, self.first_step, success, network.device, network.dtype)
        space.is_steady = not self.has_rounds
        return space

    def _new_engine(self) -> None:
        super()._new_engine()
        self.objective, self.move = self.task.serve(self.engine, self.score)
        self.engine.captured_move = self.move

    def _between_generations(self) -> None:
        engine, task, swarm = self.engine, self.task, self.engine.swarm
        if self.has_rounds and self._is_due(_ROUND):
            centre = self.algorithm.centre(swarm)
            self.round += 1
            share = min(1 / (_AVERAGED_SHARE * self.round), 1)
            self.average = self.average.lerp(task.weights_at(centre[0]), share)
            self._next_round(centre)
            answer(engine.rescore(), self.objective)
        if self._is_due(REMEASURING) and self._recentre():
            swarm.shift(-swarm.g)
            answer(engine.rescore(swarm.gf), self.objective)

    def _next_round(self, centre: Tensor) -> None:
        self.task.end_round()

    def _recentre(self) -> bool:
        swarm = self.engine.swarm
        return self.task.recentre(swarm.g[0], swarm.generation, self.round)

    def _is_due(self, period: int) -> bool:
        """Whether a period has ended, and the budget can pay for scoring the swarm again."""
        generation = self.engine.swarm.generation
        has_ended = generation > 0 and generation % period == 0
        return has_ended and self.task.swarm_budget.left > 3 * self.size
