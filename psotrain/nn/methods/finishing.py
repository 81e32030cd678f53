"""A swarm on some parameters of a model that is already trained, such as its thresholds."""

from dataclasses import replace

from torch import Tensor

from psotrain.nn.methods.swarm import SwarmSearch
from psotrain.nn.planning.plan import Stage
from psotrain.nn.supervised.task import DataTask
from psotrain.swarm.rules.algorithm import Algorithm

_THRESHOLD_STEP, _FEW_PARTICLES = 0.5, 10


class FinishingSearch(SwarmSearch[DataTask]):
    def __init__(
        self, task: DataTask, algorithm: Algorithm, particles: int | None, stage: Stage
    ) -> None:
        self.names = stage.names
        if len(self.names) == 1:  # A few thresholds need generations more than particles.
            particles = max(_FEW_PARTICLES, algorithm.fewest_particles)
        super().__init__(task, algorithm, particles)

    def _prepare(self, weights: Tensor, tries: bool) -> None:
        task = self.task
        task.precondition(weights, tries, self.names)
        if len(self.names) == 1 and task.setup.traits.linear_calls:
            # They may have to cross all the outputs, however far those have spread.
            layer, inputs = task.setup.traits.linear_calls_at({})[-1]
            std = layer(inputs).std().nan_to_num(1).clamp(min=1e-6)
            scale = std.expand_as(task.preconditioner.scale)
            task.preconditioner = replace(task.preconditioner, scale=scale)
            self.first_step = _THRESHOLD_STEP
        elif tries:
            self.first_step = self._tried_step()
