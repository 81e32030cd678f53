"""The moving subspace, for wide layers.

A swarm learns little per generation in 25,000 dimensions. But only the part of a weight's change
that lies along the layer's inputs does anything, so each round searches `W = W0 + A Q`, where Q
holds a few random mixtures of the batch's centred inputs. Then the swarm's centre becomes W0.
"""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import torch
from torch import Tensor, nn

from psotrain.nn.kernels.matmul import shared_linear
from psotrain.nn.model.network import Layout
from psotrain.nn.phases.frame import Frame, Layer
from psotrain.nn.phases.framed import Framed
from psotrain.support.precision import orthonormal
from psotrain.swarm.state import Swarm

_SCALE = 0.5


class Subspace(Framed):
    """Searches the stage's wide layers along a few directions, and the rest in full."""

    @cached_property
    def layers(self) -> dict[str, nn.Linear]:
        name_of, calls = self.setup.network.name_of, self.setup.traits.linear_calls
        return {
            str(name_of(x.weight)): x for x, _ in calls if name_of(x.weight) in self.stage.subspace
        }

    def score(self, points: Tensor) -> Tensor:
        if self.evaluator.path == "tuned" and self._hooked is not None:
            return self._score_through_a_hook(points, self._hooked)
        weights = self.frame.weights(points, self._shortcut)
        return self._scored(weights, self._projected, len(points))

    @property
    def tensors(self) -> list[Tensor]:
        return [*super().tensors, *self._projected.inputs]

    def _score_through_a_hook(self, points: Tensor, name: str) -> Tensor:
        """The shortcut of `_look_through`, for a layer that reads the data in any module."""
        layer = next(x for x in self.frame.layers if x.weight == name)
        both, weights = torch.cat([cast(Tensor, layer.basis), layer.base]), self.frame.weights
        with self.layers[name].register_forward_pre_hook(lambda _, x: shared_linear(x[0], both)):
            return self._scored(weights(points, layer), self.rows, len(points))

    @cached_property
    def _hooked(self) -> str | None:
        """The name of a layer for which a trial shows that this gives the same losses."""
        traits, points = self.setup.traits, self.random.fork(-2).jitter(2, self.frame.layout.dim)
        plain = self.evaluator(self.frame.weights(points), self.rows, 2, self._mask_seed)
        layer, inputs = traits.linear_calls[0]
        if (name := self.setup.network.name_of(layer.weight)) not in self.layers:
            return None
        hooked = partial(self._score_through_a_hook, points, name)
        return name if traits.sample.holds(inputs) and traits.agrees(hooked, plain) else None

    def _first_frame(self, measured: Frame) -> Frame:
        return self._redrawn(self._narrowed(measured))

    def _next_frame(self, swarm: Swarm, centre: Tensor) -> Frame:
        swarm.shift(-centre)
        return self._redrawn(self.frame.moved(centre[0]))

    def _look_through(self, frame: Frame) -> None:
        """Give a stack's first layer the rows as `[Q x, W0 x]`, on which its weight is `[A, I]`.

        The two products are then made once a round, and not for each particle of each generation.
        """
        self.frame, self._projected, self._shortcut = frame, self.rows, None
        first = self._first_of_stack(frame)
        if self.evaluator.path == "stack" and first is not None and first.basis is not None:
            products = self.rows.inputs[0].flatten(1) @ torch.cat([first.basis, first.base]).T
            self._projected, self._shortcut = self.rows.changed((products,)), first

    def _narrowed(self, frame: Frame) -> Frame:
        """Return the frame with a subspace's coordinates. `_redrawn` gives it a basis."""
        origin, scale = frame.layout.split(frame.origin), frame.layout.split(frame.scale)
        start = frame.weights(frame.origin.new_zeros(1, frame.layout.dim))
        layers = [layer for layer in frame.layers if layer.weight not in self.layers]
        for name, module in self.layers.items():
            origin[name] = frame.origin.new_zeros(module.out_features, self.stage.directions)
            scale[name] = origin[name] + _SCALE / math.sqrt(self.stage.directions)
            basis = frame.origin.new_zeros(self.stage.directions, module.in_features)
            bias = self.setup.network.name_of(module.bias)
            layers.append(Layer(name, bias, start[name][0], basis, basis[:, 0]))
        layout = Layout(origin)
        return Frame(layout, layout.join(origin), layout.join(scale), layers)

    def _redrawn(self, frame: Frame) -> Frame:
        """Return the frame with new directions, from the layers' inputs on this round's rows."""
        inputs, random, layers = self._inputs(frame), self.random.fork(self.round), []
        for layer in frame.layers:
            if layer.weight in self.layers:
                x = inputs[layer.weight].flatten(0, -2).nan_to_num(0, 0, 0)
                mean = x.mean(dim=0) * (layer.bias is not None)
                centred = x - mean
                mixtures = random.normal(self.stage.directions, len(x)) @ centred
                basis = orthonormal(mixtures.T).T
                spread = (centred @ basis.T).square().mean().sqrt()
                basis = basis / torch.where(spread > 1e-6 * mean.norm(), spread, 1 + mean.norm())
                layer = replace(layer, basis=basis, mean=basis @ mean)
            layers.append(layer)
        return replace(frame, layers=layers)

    def _first_of_stack(self, frame: Frame) -> Layer | None:
        """Return a stack's first layer, if it is in a subspace."""
        first = next(iter(self.setup.traits.layers or []), None)
        return next((x for x in frame.layers if first and self.layers.get(x.weight) is first), None)

    def _inputs(self, frame: Frame) -> dict[str, Tensor]:
        if len(self.layers) == 1 and (first := self._first_of_stack(frame)):
            return {first.weight: self.rows.inputs[0].flatten(1)}
        weights = frame.weights(frame.origin.new_zeros(1, frame.layout.dim))
        calls = self.setup.traits.linear_calls_at({n: w[0] for n, w in weights.items()}, self.rows)
        return {str(self.setup.network.name_of(layer.weight)): x for layer, x in calls}
