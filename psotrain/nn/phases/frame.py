"""The coordinates that a swarm searches a network in.

A particle is an offset from the starting weights, scaled so that a move of one size changes every
layer's output about equally. That is what lets one step control serve any model and any data.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from psotrain.nn.model.network import Layout, Weights
from psotrain.nn.model.statistics import USUAL_ACTIVATION, default_scale, target_statistics
from psotrain.nn.model.whitening import Whitening, standardising
from psotrain.nn.tracing.traits import ModelTraits
from psotrain.support.stored import State
from psotrain.swarm.random import Random

_DATA_LAYER_SCALE = 0.5
"""Noise in a first layer passes through all the others, so it moves less."""
_MOST_INPUTS_TO_WHITEN = 256
_DAMPING = 0.01


@dataclass(frozen=True)
class Layer:
    """A linear layer with centred inputs: its weight is `base + offsets @ basis`.

    Its bias makes up for what an offset does to the mean output, so that the two can be searched
    independently.
    """

    weight: str
    bias: str | None
    base: Tensor
    basis: Tensor | None
    """Directions in the space of inputs, one per row; None for the inputs themselves."""
    mean: Tensor
    """The mean input along each direction."""


@dataclass(frozen=True)
class Frame:
    """Maps particles `z` to weights: `origin + scale * z`, which for a `Layer` are its offsets."""

    layout: Layout
    origin: Tensor
    scale: Tensor
    layers: list[Layer]

    def weights(self, z: Tensor, projected: Layer | None = None) -> Weights:
        """Return the weights of the particles `z`, `[particles, dim]`.

        Those of the layer `projected` are for inputs that hold its basis's and its base's products.
        """
        weights = self.layout.split(torch.addcmul(self.origin, z[:, : self.layout.dim], self.scale))
        for layer in self.layers:
            offsets = weights[layer.weight]
            if layer.bias is not None:
                mean = layer.mean.expand(len(z), 1, -1)
                bias = torch.baddbmm(weights[layer.bias][:, None], mean, offsets.mT, alpha=-1)
                weights[layer.bias] = bias[:, 0]
            if layer is projected:
                identity = torch.eye(len(layer.base), device=z.device, dtype=z.dtype)
                weights[layer.weight] = torch.cat([offsets, identity.expand(len(z), -1, -1)], dim=2)
            elif layer.basis is None:
                weights[layer.weight] = offsets + layer.base
            else:
                basis = layer.basis.expand(len(z), -1, -1)
                weights[layer.weight] = torch.baddbmm(layer.base, offsets, basis)
        return weights

    def moved(self, z: Tensor) -> "Frame":
        """Return the frame whose origin is the particle `z`, `[1, dim]`."""
        weights = {name: tensor[0] for name, tensor in self.weights(z).items()}
        layers = [replace(layer, base=weights[layer.weight]) for layer in self.layers]
        zeros = {x.weight: z.new_zeros(self.layout.shapes[x.weight]) for x in layers}
        return Frame(self.layout, self.layout.join(weights | zeros), self.scale, layers)

    def with_scales(self, scales: Weights) -> "Frame":
        return replace(self, scale=self.layout.join(self.layout.split(self.scale) | scales))

    def state(self) -> State:
        return {"origin": self.origin, "scale": self.scale, "layers": [*map(vars, self.layers)]}

    def restored(self, state: State) -> "Frame":
        layers = [Layer(**each) for each in state["layers"]]
        return Frame(self.layout, state["origin"], state["scale"], layers)

    def locate(self, weights: Mapping[str, Tensor]) -> Tensor:
        """Return the particle, `[dim]`, that has these weights."""
        tensors = dict(weights)
        for layer in self.layers:
            change = tensors[layer.weight] - layer.base
            offsets = change if layer.basis is None else change @ layer.basis.pinverse()
            tensors[layer.weight] = offsets
            if layer.bias is not None:
                tensors[layer.bias] = tensors[layer.bias] + offsets @ layer.mean
        return ((self.layout.join(tensors) - self.origin) / self.scale).where(self.scale != 0, 0)


def measure_frame(
    traits: ModelTraits, start: Mapping[str, Tensor], whiten: bool, whiten_hidden: bool = False
) -> Frame:
    """Return a frame around `start`, which names the parameters to search.

    `whiten_hidden` treats hidden units as data, which makes sense once they have learnt something.
    """
    network, origin = traits.network, dict(start)
    scales = {name: torch.full_like(x, default_scale(x)) for name, x in start.items()}
    for module in network.model.modules():
        if not isinstance(module, nn.Embedding | nn.EmbeddingBag):
            continue
        if (name := network.name_of(module.weight)) in scales:
            scales[name].fill_(1)  # One row is used at a time.
            if module.padding_idx is not None:
                scales[name][module.padding_idx] = 0

    layers = []
    first_calls = {network.name_of(c[0].weight): c for c in reversed(traits.linear_calls_at(start))}
    for weight, (layer, inputs) in first_calls.items():
        if weight is None or weight not in start:
            continue
        is_data = traits.sample.holds(inputs)
        can_whiten = layer.in_features <= _MOST_INPUTS_TO_WHITEN
        if not (is_data or (whiten_hidden and can_whiten and inputs.isfinite().all())):
            size = inputs.nan_to_num(0, 0, 0).square().mean().sqrt()
            scales[weight].mul_((USUAL_ACTIVATION / size).clamp(max=1))
            continue
        inputs, bias = inputs.reshape(-1, layer.in_features), network.name_of(layer.bias)
        mean, spread = standardising(inputs, bias is not None, is_data)
        basis, origin[weight] = None, torch.zeros_like(start[weight])
        scales[weight].fill_(_DATA_LAYER_SCALE / math.sqrt(layer.in_features))
        if whiten and can_whiten:
            random = Random(0, network.device, network.dtype)
            basis = Whitening.of(inputs, bias is not None, is_data, _DAMPING, random).basis(inputs)
            mean = basis @ mean
        else:
            scales[weight].div_(spread)
        layers.append(Layer(weight, bias, start[weight], basis, mean))

    if (last := traits.regression_layer) is not None:
        gain = target_statistics(traits.sample.target, last.out_features)[1] / USUAL_ACTIVATION
        for parameter in last.parameters():
            if (name := network.name_of(parameter)) in scales:
                scales[name].mul_(gain if parameter.ndim == 1 else gain[:, None])
    layout, nothing = Layout(start), network.read()[:0]
    if not start:
        return Frame(layout, nothing, nothing, [])
    return Frame(layout, layout.join(origin), layout.join(scales), layers)
