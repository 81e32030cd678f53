"""An objective that gives residuals, as a black box."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from psotrain.nn.ensemble.box import BlackBox
from psotrain.nn.ensemble.losses import OutputLoss, SquaredError
from psotrain.nn.evolve.task import DEFAULT_ROLLOUTS, ObjectiveTask
from psotrain.nn.model.network import Weights
from psotrain.nn.planning.ensemble_rules import EnsembleSize
from psotrain.nn.scaling.preconditioner import Preconditioner, default_scales
from psotrain.nn.scaling.units import loose_scales
from psotrain.swarm.random import Random

_MIN_GENERATIONS, _DEFAULT_GENERATION = 40, 20


class Residuals(BlackBox):
    task: ObjectiveTask

    def __init__(self, task: ObjectiveTask, particles: int | None) -> None:
        self.task, self.rollouts, rows = task, task.rollouts, task.rollouts.count
        rollouts, each = task.budget.max_evals or DEFAULT_ROLLOUTS, task.sequential.row_size
        limits = 0, max(rollouts // (_MIN_GENERATIONS * _DEFAULT_GENERATION), 1)
        self.size = EnsembleSize.of(len(task.start), rows, each, rollouts, limits, particles)

    @property
    def affordable(self) -> float:
        return self.task.budget.left / self.size.rows

    def precondition(self, weights: Tensor, tries: bool) -> None:
        """Parameters in physical units get scales of their own."""

        def score(each: Weights, count: int) -> Tensor:
            costs = self.outputs(each, count, 0).square().mean(dim=1)
            return costs.nan_to_num(math.inf, math.inf)

        task, network = self.task, self.task.network
        task.preconditioner = self._preconditioner()
        if scales := loose_scales(network, network.layout.split(weights), score, self.affordable):
            task.preconditioner = task.preconditioner.with_scales(scales)

    def loss(self, batch: int) -> OutputLoss:
        return SquaredError(self.task.start.new_zeros(1))

    def state(self) -> Tensor:
        return self.task.preconditioner.scale

    def restore(self, state: Tensor) -> None:
        self.task.preconditioner = replace(self._preconditioner(), scale=state)

    def _preconditioner(self) -> Preconditioner:
        """An untrained loop's states hardly vary, so they say too little, unless they are raw."""
        task, layout = self.task, self.task.network.layout
        if task.raw_layers:
            return task.noise.preconditioner(task.base)
        scales = layout.join(default_scales(task.network, layout.shapes))
        return Preconditioner(layout, task.base, scales, [])

    @contextmanager
    def _paying(self, count: int, batch: int) -> Iterator[None]:
        self.rollouts.pay(count * self.size.rows)
        yield

    def _run(self, weights: Weights, count: int, batch: int) -> Tensor:
        seed, rows = self.task.batch_seed(batch), torch.arange(self.size.rows, device="cpu")
        if not self.size.is_whole:
            random = Random(seed, rows.device, self.task.start.dtype)
            rows = random.permutations(self.rollouts.count)[: self.size.rows]
        return self.rollouts.residuals(weights, count, rows, seed)
