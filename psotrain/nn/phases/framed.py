"""What the phases share that search a frame directly."""

from dataclasses import replace

import torch
from torch import Tensor

from psotrain.fusing.live import is_capturing
from psotrain.nn.data.batch import Batch
from psotrain.nn.model.network import Weights
from psotrain.nn.phases import start as starting
from psotrain.nn.phases.base import Phase
from psotrain.nn.phases.frame import Frame, measure_frame
from psotrain.nn.planning.plan import Stage
from psotrain.nn.scoring.evaluators import ReadoutEvaluator
from psotrain.nn.training_setup import TrainingSetup
from psotrain.support.nested import tensors_in
from psotrain.support.stored import State
from psotrain.swarm.algorithm import Algorithm
from psotrain.swarm.budget import Budget
from psotrain.swarm.engine import Engine, Objective, answer
from psotrain.swarm.random import Random
from psotrain.swarm.state import Swarm
from psotrain.swarm.steps import USUAL_STEP, StepControl

_ROUND = 5
"""The generations for which a batch, a dropout mask and a subspace are kept."""
_THRESHOLD_STEP, _FEW = 0.5, 10
_AVERAGED_SHARE = 0.1
"""The running average of the weights spans about this share of the rounds so far."""


class Framed(Phase):
    """A particle is a point of a `Frame`.

    Where losses are not steady, training goes in rounds. Each has a batch of its own, on which the
    swarm's bests are scored again, since a loss from another batch says nothing about this one.
    """

    def __init__(self, setup: TrainingSetup, budget: Budget, stage: Stage) -> None:
        super().__init__(setup, budget, stage)
        self.has_rounds = not setup.is_steady or bool(stage.subspace)
        self.average = self._base = setup.network.read()
        self.random = Random(setup.seed, setup.network.device, setup.network.dtype)

    def swarm_size(self, algorithm: Algorithm, particles: int | None) -> int:
        if len(self.stage.names) == 1:  # A few thresholds need generations more than particles.
            return algorithm.size(self.frame.layout.dim, max(_FEW, algorithm.fewest_particles))
        return super().swarm_size(algorithm, particles)

    def begin(self, algorithm: Algorithm, try_starts: bool) -> None:
        setup, network, step = self.setup, self.setup.network, USUAL_STEP
        start = {
            name: setup.searched[name].detach().clone()
            for name in self.stage.names or setup.searched
        }
        try_starts = try_starts and bool(start)
        if try_starts and not self.stage.names:
            start = starting.rescaled(
                setup.traits, start, self._trial, setup.traits.regression_layer
            )
        if try_starts and setup.readout is not None:
            start = starting.shrunk(setup.traits, start, self._trial)
        frame = measure_frame(setup.traits, start, self._whitens)
        if try_starts and (measured := self._units(start)):
            frame = frame.with_scales(measured)
        if is_thresholds := len(self.stage.names) == 1 and bool(setup.traits.linear_calls):
            # They may have to cross all the outputs, however far those have spread.
            layer, inputs = setup.traits.linear_calls_at({})[-1]
            spread = layer(inputs).std().nan_to_num(1).clamp(min=1e-6)
            frame, step = replace(frame, scale=spread.expand_as(frame.scale)), _THRESHOLD_STEP
        self._look_through(self._first_frame(frame))
        if try_starts and not is_thresholds:
            step = starting.first_step(self.frame, self._trial, self.random.fork(-1))
        dim = max(self.frame.layout.dim, 1)
        self.space = StepControl(dim, step, algorithm.usual_success, network.device, network.dtype)
        self.space.is_steady = not self.has_rounds

    def before_generation(self, engine: Engine, objective: Objective) -> None:
        if not (self.has_rounds and self._is_due(engine.swarm, _ROUND)):
            return
        centre = engine.algorithm.centre(engine.swarm)
        self.round += 1
        share = min(1 / (_AVERAGED_SHARE * self.round), 1)
        self.average = self.average.lerp(self._flat(centre), share)
        self.rows = self.setup.batch(self.round)
        self._look_through(self._next_frame(engine.swarm, centre))
        answer(engine.rescore(), objective)

    def score(self, points: Tensor) -> Tensor:
        return self._scored(self.frame.weights(points), self.rows, len(points))

    @property
    def tensors(self) -> list[Tensor]:
        """Those that a score reads, and that a later round may replace."""
        return tensors_in([self.frame.state(), self.rows.inputs, self.rows.targets])

    def candidates(self, engine: Engine) -> list[Tensor]:
        best = self._flat(engine.swarm.g)
        return [self._solved(w) for w in ([self.average, best] if self.round else [best])]

    def state(self) -> State:
        return {"round": self.round, "average": self.average, "frame": self.frame.state()}

    def restore(self, state: State) -> None:
        self.round, self.average = state["round"], state["average"]
        self.rows = self.setup.batch(self.round)
        self._look_through(self.frame.restored(state["frame"]))

    def _scored(self, weights: Weights, rows: Batch, count: int) -> Tensor:
        # What a batch has worked out and kept would not hold for the next.
        rows = rows.changed() if self.has_rounds and is_capturing() else rows
        return self.evaluator(weights, rows, count, self._mask_seed)

    def _first_frame(self, measured: Frame) -> Frame:
        return measured

    def _next_frame(self, swarm: Swarm, centre: Tensor) -> Frame:
        """Return the frame for a new round, having moved the swarm into it."""
        return self.frame

    def _look_through(self, frame: Frame) -> None:
        self.frame = frame

    def _is_due(self, swarm: Swarm, period: int) -> bool:
        """Whether a period has ended, and the budget can pay for scoring the swarm again."""
        has_ended = swarm.generation > 0 and swarm.generation % period == 0
        return has_ended and self.budget.left > 3 * swarm.size

    @property
    def _whitens(self) -> bool:
        """Whitening speeds up a regression. It makes a classifier generalise worse, and a solved
        readout has no need of it."""
        return self.setup.traits.regression_layer is not None and self.setup.readout is None

    def _flat(self, point: Tensor) -> Tensor:
        layout = self.setup.network.layout
        return layout.join(layout.split(self._base) | self.frame.weights(point[0]))

    def _solved(self, flat: Tensor) -> Tensor:
        """Return the weights with their readout solved, on all the data that is at hand."""
        if not isinstance(self.evaluator, ReadoutEvaluator):
            return flat
        setup, network = self.setup, self.setup.network
        weights = network.layout.split(flat[None])
        rows = setup.traits.aligned(setup.source.sample) if self.has_rounds else self.rows
        with torch.no_grad(), network.preserved(), network.seeded(self._mask_seed):
            return network.layout.join(weights | self.evaluator.solve(weights, rows, 1))
