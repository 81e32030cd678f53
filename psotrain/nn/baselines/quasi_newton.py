"""L-BFGS, as a baseline."""

import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from psotrain.nn.baselines.backprop import EVALS_PER_STEP, Descent, differentiate
from psotrain.swarm.accounting.budget import SpentError

_HISTORY, _ITERATIONS, _FIRST_LOSS = 50, 10, 1e4
"""The loss is scaled to the last, since torch drops any curvature below a fixed size."""


class QuasiNewton(Descent):
    """It takes all the rows at once, or as many as a loader's first pass gives, with a line search.

    Each pass is charged by its rows.
    """

    def restart(self, weights: Tensor) -> None:
        self.setup.network.write(weights)
        self.batches = [*map(self.setup.traits.aligned, self.setup.source.everything())]
        self.origin, self.factor = weights, 0.0
        self.point = torch.zeros_like(weights, requires_grad=True)
        self.optimizer = torch.optim.LBFGS(
            [self.point], max_iter=_ITERATIONS, tolerance_grad=0, tolerance_change=0,
            history_size=_HISTORY, line_search_fn="strong_wolfe",
        )  # fmt: skip

    @property
    def step_cost(self) -> float:
        return EVALS_PER_STEP * sum(map(len, self.batches)) / self.setup.source.batch_rows

    def advance(self) -> None:
        optimizer: Any = self.optimizer
        with suppress(SpentError):
            optimizer.step(self._loss)
        if not self.point.isfinite().all():
            self.restart(self.best_weights)
        self.steps += _ITERATIONS
        self.recorder.add(self._best, self.budget)
        self.validation.review(self.steps, self.candidates)

    def _loss(self) -> float:
        if self.budget.left < math.ceil(self.step_cost) or self.budget.exhausted:
            raise SpentError
        self.budget.charge(math.ceil(self.step_cost))
        network, rows = self.setup.network, sum(map(len, self.batches))
        weights = self._weights()
        network.write(weights.detach())
        loss, gradient = 0.0, torch.zeros_like(weights)
        for batch in self.batches:
            part, found = differentiate(self.setup, batch)
            pairs = zip(found, network.parameters.values(), strict=True)
            flat = [(p * 0 if x is None else x.to_dense()).detach().flatten() for x, p in pairs]
            loss = loss + part * len(batch) / rows
            gradient = gradient + torch.cat(flat) * len(batch) / rows
        if loss < self.best_loss:
            self.best_loss, self.best_weights = loss, weights.detach()
        self.factor = self.factor or _FIRST_LOSS / (abs(loss) or 1)
        (self.point.grad,) = torch.autograd.grad(
            weights, self.point, self.factor * gradient.nan_to_num(0, 0, 0)
        )
        return self.factor * loss if math.isfinite(loss) else 1e30

    def _weights(self) -> Tensor:
        if self.scaled is None:
            return self.origin + self.point
        moves = self.scaled.preconditioner.weights(self.point[None])
        return self.origin + self.setup.network.layout.join_each(moves)[0]
