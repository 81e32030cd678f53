"""The moving subspace, for wide layers.

A swarm learns little per generation in 25,000 dimensions. But only the part of a weight's change
that lies along the layer's inputs does anything, so each round searches `W = W0 + A Q`, where Q
holds a few random mixtures of the batch's centred inputs. Then the swarm's centre becomes W0.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from psotrain.nn.methods.swarm import SwarmSearch
from psotrain.nn.model.network import Layout, Weights
from psotrain.nn.planning.plan import Stage
from psotrain.nn.scaling.preconditioner import LayerBasis, Preconditioner
from psotrain.nn.supervised.task import DataTask
from psotrain.support.precision import orthonormal
from psotrain.swarm.rules.algorithm import Algorithm

_SCALE = 0.5


class SubspaceSearch(SwarmSearch[DataTask]):
    """Searches the stage's wide layers along a few directions, and the rest in full."""

    has_rounds = True

    def __init__(
        self, task: DataTask, algorithm: Algorithm, particles: int | None, stage: Stage
    ) -> None:
        super().__init__(task, algorithm, particles)
        self.layers = task.subspace = stage.subspace
        self.directions = stage.directions

    def _prepare(self, weights: Tensor, tries: bool) -> None:
        self.task.precondition(weights, tries)
        self.task.preconditioner = self._redrawn(self._narrowed(self.task.preconditioner))
        if tries:
            self.first_step = self._tried_step()

    def _next_round(self, centre: Tensor) -> None:
        self.engine.swarm.shift(-centre)
        self.task.preconditioner = self._redrawn(self.task.preconditioner.moved(centre[0]))

    def _recentre(self) -> bool:
        return False

    def _narrowed(self, full: Preconditioner) -> Preconditioner:
        """Return one with a subspace's coordinates. `_redrawn` gives it a basis."""
        origin, scale = full.layout.split(full.origin), full.layout.split(full.scale)
        start = _at_origin(full)
        layers = [layer for layer in full.layers if layer.weight not in self.layers]
        for name, (bias, inputs, _) in self.task.setup.layer_inputs(start).items():
            if name in self.layers:
                origin[name] = full.origin.new_zeros(len(start[name]), self.directions)
                scale[name] = origin[name] + _SCALE / math.sqrt(self.directions)
                basis = full.origin.new_zeros(self.directions, inputs.shape[1])
                layers.append(LayerBasis(name, bias, start[name], basis, basis[:, 0]))
        layout = Layout(origin)
        return Preconditioner(layout, layout.join(origin), layout.join(scale), layers)

    def _redrawn(self, old: Preconditioner) -> Preconditioner:
        """Return one with new directions, from the layers' inputs on this round's rows."""
        samples = self.task.setup.layer_inputs(_at_origin(old), self.task.rows(self.round))
        random, layers = self.task.random.fork(self.round), []
        for layer in old.layers:
            if layer.weight in self.layers and layer.weight in samples:
                x = samples[layer.weight].inputs.nan_to_num(0, 0, 0)
                mean = x.mean(dim=0) * (layer.bias is not None)
                centred = x - mean
                basis = orthonormal((random.normal(self.directions, len(x)) @ centred).T).T
                std = (centred @ basis.T).square().mean().sqrt()
                basis = basis / torch.where(std > 1e-6 * mean.norm(), std, 1 + mean.norm())
                layer = replace(layer, basis=basis, mean=basis @ mean)
            layers.append(layer)
        return replace(old, layers=layers)


def _at_origin(preconditioner: Preconditioner) -> Weights:
    weights = preconditioner.weights(torch.zeros_like(preconditioner.origin)[None])
    return {name: tensor[0] for name, tensor in weights.items()}
