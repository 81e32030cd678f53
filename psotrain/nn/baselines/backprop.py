"""Gradient descent, as a baseline."""

import math
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from psotrain.nn.baselines.scaled import Scaled
from psotrain.nn.baselines.straight_through import StraightThrough
from psotrain.nn.data.batch import Batch
from psotrain.nn.scoring.moments import Moments
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.nn.supervised.validation import Validation
from psotrain.support.nested import tensors_in
from psotrain.swarm.accounting.budget import Budget
from psotrain.swarm.accounting.recorder import Recorder
from psotrain.swarm.result import Result, Status

EVALS_PER_STEP = 2
"""A forward and a backward pass."""

SCALINGS = ("as given", "standardised", "whitened")

_WARM_UP_SHARE, _DECAY_SHARE = 0.1, 0.3


@dataclass(frozen=True)
class Rule:
    """An optimiser, "bp" or "adam", with its settings.

    With a `window`, gradients pass straight through steps. `noise` is for `Perturbed`.

    Attributes:
        scaling: The coordinates that it steps in, of `SCALINGS`. The others are the swarms'.
        rows: Those of a step, if fewer than a batch of the setup's. They are `share` of one.
    """

    kind: str
    learning_rate: float
    momentum: float
    window: float | None = None
    noise: float | None = None
    scaling: str = SCALINGS[0]
    rows: int | None = None
    share: float = 1.0

    def passing(self) -> AbstractContextManager[object]:
        return nullcontext() if self.window is None else StraightThrough(self.window)

    def build(self, parameters: list[Tensor]) -> torch.optim.Optimizer:
        if self.kind == "adam":
            return torch.optim.Adam(parameters, self.learning_rate, (self.momentum, 0.999))
        return torch.optim.SGD(parameters, self.learning_rate, self.momentum)


class Descent:
    """Takes gradient steps on the model itself.

    Attributes:
        best_weights: The best that it has seen or, where losses are not steady, the latest.
    """

    def __init__(
        self, setup: TrainingSetup, rule: Rule, budget: Budget, validation: Validation
    ) -> None:
        self.setup = setup
        self.rule = rule
        self.budget = budget
        self.name = rule.kind if rule.window is None else "ste"
        self.parameters, self.validation = list(setup.searched.values()), validation
        self.recorder, self.steps = Recorder(), 0
        if rule.rows and setup.source.batch_size is None:
            self.setup = setup.arranged(setup.readout is not None, rule.rows)
        self.is_steady, self.scaled = self.setup.is_steady, None
        if rule.scaling != SCALINGS[0]:
            self.scaled = Scaled(setup, whiten=rule.scaling == "whitened")
            self.parameters = [self.scaled.step]
        self.best_loss, self.best_weights = math.inf, setup.start
        self.restart(setup.start)

    def restart(self, weights: Tensor) -> None:
        self.setup.network.write(weights)
        self.optimizer, self._restarted = self.rule.build(self.parameters), self.budget.spent[0]

    @property
    def stop_reason(self) -> str | None:
        if self.budget.left < math.ceil(self.step_cost) and self.recorder.length:
            return "max_evals"
        return self.budget.exhausted if self.recorder.length else None

    def advance(self) -> None:
        """Take one step. The rate rises, holds, and falls to zero at the end of the budget."""
        setup, decay = self.setup, (1 - self.budget.spent[0]) / _DECAY_SHARE
        loss, gradients = self._differentiate()
        self.steps += 1
        if math.isfinite(loss):
            if loss < self.best_loss or not self.is_steady:
                self.best_loss, self.best_weights = loss, setup.network.read()
            # Without a warm-up, the first large gradients saturate the units at any useful rate.
            warmth = (self.budget.spent[0] - self._restarted) / _WARM_UP_SHARE
            self._step(gradients, self.rule.learning_rate * float(min(warmth, decay, 1)))
        else:  # It has diverged: go back, and on at half the rate.
            self.rule = replace(self.rule, learning_rate=self.rule.learning_rate / 2)
            self.restart(self.best_weights)
        self.recorder.add(self._best, self.budget)
        self.validation.review(self.steps, self.candidates)

    def candidates(self) -> list[Tensor]:
        return [self.best_weights]

    def status(self) -> Status:
        status = self.recorder.status(self._best, self.budget)
        return replace(status, validation_loss=self.validation.selection.latest)

    def result(self, stop_reason: str) -> Result:
        weights, seed = self.best_weights[None], self.setup.seed
        return self.recorder.result(weights, self.budget, stop_reason, seed, self.name)

    @property
    def step_cost(self) -> float:
        return EVALS_PER_STEP * self.rule.share

    def _differentiate(self) -> tuple[float, tuple[Tensor | None, ...]]:
        paid, due = (math.ceil(self.step_cost * (self.steps + more)) for more in (0, 1))
        self.budget.charge(due - paid)
        batch, rows = self.setup.batch(self.steps), self.rule.rows
        with self.rule.passing():
            return differentiate(self.setup, batch[:rows] if rows and rows < len(batch) else batch)

    @property
    def _best(self) -> Tensor:
        return self.best_weights.new_full((1,), self.best_loss)

    def _step(self, gradients: tuple[Tensor | None, ...], learning_rate: float) -> None:
        """Step by `gradients`, leaving the parameters' own `grad` as it was."""
        gradients = self.scaled.gradient(gradients) if self.scaled else gradients
        before = [parameter.grad for parameter in self.parameters]
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            parameter.grad = None if gradient is None else gradient.to_dense()
        self.optimizer.param_groups[0]["lr"] = learning_rate
        self.optimizer.step()
        for parameter, grad in zip(self.parameters, before, strict=True):
            parameter.grad = grad
        if self.scaled:
            self.scaled.apply()


def differentiate(setup: TrainingSetup, batch: Batch) -> tuple[float, tuple[Tensor | None, ...]]:
    """Return the loss at the model's weights, and its gradient for each searched parameter."""
    with torch.enable_grad(), _solving(setup, batch):
        output = setup.network.run(batch.inputs)
        loss = setup.traits.loss.one(output, batch.targets, setup.start)
        gradients = torch.autograd.grad(loss, [*setup.searched.values()], allow_unused=True)
    return loss.item(), gradients


def without_gradient(setup: TrainingSetup, of_loss: bool = True) -> list[str]:
    """Return the names of the searched parameters that no gradient reaches, of the loss or else of
    the output."""
    network = setup.network
    if not of_loss:
        setup = setup.judged_by(lambda output, *_: sum(x.sin().sum() for x in tensors_in(output)))
    with network.preserved(), network.seeded(0), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About turning a tensor with a gradient into a number.
        network.write(setup.start + 0.01 * torch.randn_like(setup.start))  # Zeros can block one.
        try:
            _, gradients = differentiate(setup, setup.batch(0))
        except RuntimeError as error:
            if "grad" not in str(error) and "derivative" not in str(error):
                raise
            return list(setup.searched)
    pairs = zip(setup.searched, gradients, strict=True)
    return [name for name, gradient in pairs if gradient is None or not gradient.to_dense().any()]


@contextmanager
def _solving(setup: TrainingSetup, batch: Batch) -> Iterator[None]:
    """Have the readout solved by least squares in the forward pass."""

    def solve(layer: nn.Module, inputs: tuple[Tensor], _: Tensor) -> Tensor:
        # At the least squared error, the readout's own change adds nothing to the gradient.
        features = inputs[0].detach() if setup.traits.loss.kind == "mse" else inputs[0]
        moments = Moments.of([(features[None], batch)], batch, cast(nn.Linear, layer), precise=True)
        found = moments.solve(layer.bias is not None, features.dtype, setup.ridge)
        solved = [value[0].to(features.dtype) for value in found if value is not None]
        with torch.no_grad():
            for parameter, value in zip(layer.parameters(), solved, strict=True):
                parameter.copy_(value)
        return functional.linear(inputs[0], *solved)

    with nullcontext() if setup.readout is None else setup.readout.register_forward_hook(solve):
        yield
