"""An algorithm as it was published: a particle is the weights themselves, in a box."""

import torch
from torch import Tensor

from psotrain.minimising.box import Box
from psotrain.nn.methods.swarm import SwarmSearch
from psotrain.nn.planning.plan import Stage
from psotrain.nn.scaling.preconditioner import Preconditioner
from psotrain.nn.supervised.task import DataTask
from psotrain.swarm.random import Random
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.spaces.space import Space


class BoxedSearch(SwarmSearch[DataTask]):
    """On all the rows, it makes the same moves as `minimize` does on the flat weights."""

    def __init__(
        self, task: DataTask, algorithm: Algorithm, particles: int | None, stage: Stage
    ) -> None:
        super().__init__(task, algorithm, particles)
        self.box, task.random = stage.box, Random(task.seed, task.start.device, task.start.dtype)

    def _size(self, task: DataTask, algorithm: Algorithm, particles: int | None) -> int:
        return algorithm.size(task.network.layout.dim, particles)

    def _prepare(self, weights: Tensor, tries: bool) -> None:
        zeros = torch.zeros_like(weights)
        self.task.preconditioner = Preconditioner(self.task.network.layout, zeros, zeros + 1, [])

    def _space(self) -> Space:
        network = self.task.network
        return Box(self.box, network.layout.dim, None, None, network.device, network.dtype)

    def _recentre(self) -> bool:
        return False
