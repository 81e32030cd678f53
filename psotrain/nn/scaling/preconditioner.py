"""The coordinates that a network is searched in.

A point is an offset from the starting weights, scaled so that a move of one size changes every
layer's output about equally. That is what lets one step control serve any model and any data.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor, nn

from psotrain.nn.model.layers import padding_rows
from psotrain.nn.model.network import Layout, Network, Weights
from psotrain.nn.scaling.statistics import default_scale
from psotrain.nn.scaling.whitening import Whitening
from psotrain.support.nested import tensors_in
from psotrain.support.stored import State


@dataclass(frozen=True)
class LayerBasis:
    """A linear layer with centred inputs: its weight is `base + offsets @ basis`.

    Its bias makes up for what an offset does to the mean output, so that the two can be searched
    independently.
    """

    weight: str
    bias: str | None
    base: Tensor
    basis: Tensor | Whitening | None
    """Directions in the space of inputs, one per row; None for the inputs themselves."""
    mean: Tensor
    """The mean input along each direction."""
    is_turned: bool = False
    """Whether the weight has its inputs first. `base` never has."""

    @classmethod
    def whitened(
        cls,
        weight: str,
        bias: str | None,
        base: Tensor,
        whitening: Whitening,
        is_turned: bool = False,
    ) -> "LayerBasis":
        mean = whitening.inputs_for(whitening.mean)
        return cls(weight, bias, base.T if is_turned else base, whitening, mean, is_turned)


@dataclass(frozen=True)
class Preconditioner:
    """Maps points `z` to `origin + scale * z`: the weights, or the offsets of a `LayerBasis`."""

    layout: Layout
    origin: Tensor
    scale: Tensor
    layers: list[LayerBasis]

    def weights(self, z: Tensor) -> Weights:
        """Return the weights of the particles `z`, `[particles, dim]`."""
        weights = self.layout.split(torch.addcmul(self.origin, z[:, : self.layout.dim], self.scale))
        for layer in self.layers:
            offsets = weights[layer.weight].mT if layer.is_turned else weights[layer.weight]
            if layer.bias is not None:
                mean = layer.mean.expand(len(z), 1, -1)
                bias = torch.baddbmm(weights[layer.bias][:, None], mean, offsets.mT, alpha=-1)
                weights[layer.bias] = bias[:, 0]
            if isinstance(layer.basis, Tensor):
                basis = layer.basis.expand(len(z), -1, -1)
                weights[layer.weight] = torch.baddbmm(layer.base, offsets, basis)
            else:
                change = offsets if layer.basis is None else layer.basis.weights_for(offsets)
                weights[layer.weight] = (
                    (change + layer.base).mT if layer.is_turned else change + layer.base
                )
        return weights

    def moved(self, z: Tensor) -> "Preconditioner":
        """Return the preconditioner whose origin is the particle `z`, `[1, dim]`."""
        weights = {name: tensor[0] for name, tensor in self.weights(z).items()}
        layers = [replace(layer, base=weights[layer.weight]) for layer in self.layers]
        zeros = {x.weight: z.new_zeros(self.layout.shapes[x.weight]) for x in layers}
        return Preconditioner(self.layout, self.layout.join(weights | zeros), self.scale, layers)

    def with_scales(self, scales: Weights) -> "Preconditioner":
        return replace(self, scale=self.layout.join(self.layout.split(self.scale) | scales))

    @cached_property
    def tensors(self) -> list[Tensor]:
        return tensors_in(self.state())

    def state(self) -> State:
        shapes = {name: list(shape) for name, shape in self.layout.shapes.items()}
        layers = [*map(vars, self.layers)]
        return {"shapes": shapes, "origin": self.origin, "scale": self.scale, "layers": layers}

    @classmethod
    def from_state(cls, state: State) -> "Preconditioner":
        like = {name: torch.empty(shape, device="meta") for name, shape in state["shapes"].items()}
        layers = [LayerBasis(**each) for each in state["layers"]]
        return cls(Layout(like), state["origin"], state["scale"], layers)

    def locate(self, weights: Mapping[str, Tensor]) -> Tensor:
        """Return the particle, `[dim]`, that has these weights."""
        tensors = dict(weights)
        for layer in self.layers:
            change = tensors[layer.weight] - layer.base
            offsets = change @ layer.basis.pinverse() if isinstance(layer.basis, Tensor) else change
            tensors[layer.weight] = offsets
            if layer.bias is not None:
                tensors[layer.bias] = tensors[layer.bias] + offsets @ layer.mean
        return ((self.layout.join(tensors) - self.origin) / self.scale).where(self.scale != 0, 0)


def default_scales(network: Network, names: Iterable[str]) -> Weights:
    """Return the scales of some parameters, going by their shapes alone."""
    parameters = {name: network.parameters[name] for name in names}
    scales = {name: torch.full_like(p, default_scale(p)) for name, p in parameters.items()}
    tables = (m for m in network.model.modules() if isinstance(m, nn.Embedding | nn.EmbeddingBag))
    for table in tables:
        if (name := network.name_of(table.weight)) in scales:
            scales[name].fill_(1)  # One row is used at a time.
    for weight, row in padding_rows(network.model).items():
        if (name := network.name_of(weight)) in scales:
            scales[name][row] = 0
    return scales
