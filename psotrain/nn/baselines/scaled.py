"""Gives a gradient method the start and the coordinates that a swarm gets."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from psotrain.nn.model.network import Weights
from psotrain.nn.supervised.scaling import measure_preconditioner, rescaled
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.nn.tracing.model.ties import untied


def with_swarms_start(setup: TrainingSetup) -> TrainingSetup:
    """Return a copy that starts as if the data were standardised, and with no tied units."""
    layout, traits = setup.network.layout, setup.traits

    def score(stacked: Weights, count: int) -> Tensor:
        flat = (layout.join({name: w[i] for name, w in stacked.items()}) for i in range(count))
        return torch.tensor([setup.training_loss(weights) for weights in flat]).nan_to_num(1e38)

    start = layout.split(setup.start) | untied(traits, setup.seed)
    setup = copy.copy(setup)
    setup.start = layout.join(rescaled(setup, start, score, traits.regression_layer))
    return setup


class Scaled:
    """An optimiser moves `step`, in a swarm's coordinates. That is the same as training on
    standardised or whitened data, and leaves weights that take the data as they are."""

    def __init__(self, setup: TrainingSetup, whiten: bool) -> None:
        self.parameters, start = setup.searched, setup.network.layout.split(setup.start)
        with torch.no_grad():
            preconditioner = measure_preconditioner(
                setup, {name: start[name] for name in self.parameters}, whiten
            )
        layers = [
            replace(layer, base=torch.zeros_like(layer.base)) for layer in preconditioner.layers
        ]
        self.preconditioner = replace(
            preconditioner, origin=torch.zeros_like(preconditioner.origin), layers=layers
        )
        self.step = torch.zeros_like(preconditioner.origin)[None].requires_grad_()

    def gradient(self, gradients: tuple[Tensor | None, ...]) -> tuple[Tensor, ...]:
        """Turn the parameters' gradients into that of `step`."""
        with torch.enable_grad():
            moves = self.preconditioner.weights(self.step)
            pairs = zip(self.parameters, gradients, strict=True)
            change = [(moves[name] * g.to_dense()).sum() for name, g in pairs if g is not None]
            return torch.autograd.grad(change, self.step)

    def apply(self) -> None:
        with torch.no_grad():
            for name, move in self.preconditioner.weights(self.step).items():
                self.parameters[name].add_(move[0])
            self.step.zero_()
