"""The space that a policy is searched in. A step of one changes a layer's outputs by about one.

Normalising the observations is a part of the map from there to the weights. So every policy that
is tried takes raw observations, as the trained one will.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from psotrain.nn.model.modes import flagged
from psotrain.nn.model.network import Weights
from psotrain.nn.policy.actors import Actors
from psotrain.nn.scaling.layers import LayerSamples, Observer, data_layers
from psotrain.nn.scaling.preconditioner import LayerBasis, Preconditioner, default_scales
from psotrain.nn.scaling.whitening import Whitening
from psotrain.support.precision import nearly_equal
from psotrain.support.stored import State
from psotrain.swarm.random import Random


class Normalisation:
    """`weights = base + normalised(offset + scale * point)`.

    Attributes:
        first: The linear layers that no trainable weight comes before.
        sums: For each of those, the sums of 1, its inputs and their squares over all steps.
    """

    def __init__(self, actors: Actors) -> None:
        self.actors, network = actors, actors.network
        self.layout, self.base = network.layout, network.read()
        self.offset, self.sums = torch.zeros_like(self.base), dict[str, Tensor]()
        seen = self._observed({}, actors.sample)
        self.layers, self.unused = seen.samples(turned=True), network.parameters.keys() - seen.used
        first = data_layers(self._samples, self.layout.split(self.base))
        self.first = [name for name in self.layers if name in first]
        self.middle, reach = (x.to(self.base) for x in actors.spaces.middle_and_reach())
        self.output_layer = self._output_layer()
        scales = {name: x / 2 for name, x in default_scales(network, network.parameters).items()}
        for weight, (bias, inputs, is_turned) in self.layers.items():
            size = scales[weight].fill_(1 / math.sqrt(inputs.shape[1] + 1))
            size = size.T if is_turned else size
            size *= reach[:, None] if weight == self.output_layer else 1
            if bias:
                scales[bias] = size[:, 0]
        self.scale = self.layout.join(scales)

    def preconditioner(self) -> Preconditioner:
        origin, bases = self.layout.split(self.offset + self.base), self.layout.split(self.base)
        layers = []
        for weight in (name for name in self.first if name in self.sums):
            bias, origin[weight] = self.layers[weight].bias, self.layout.split(self.offset)[weight]
            standardising = self._standardising(self.sums[weight], bias is not None)
            layers.append(
                LayerBasis.whitened(
                    weight, bias, bases[weight], standardising, self.layers[weight].is_turned
                )
            )
        return Preconditioner(self.layout, self.layout.join(origin), self.scale, layers)

    def start_quietly(self, random: Random) -> None:
        """Read the weights as those of normalised observations, and begin by doing nothing."""
        self.base, self.offset = torch.zeros_like(self.base), self.base.clone()
        parts, scales = self.layout.split(self.offset), self.layout.split(self.scale)
        for name in (name for name, x in parts.items() if x.ndim > 1 and not x.any()):
            parts[name] += scales[name] * random.normal(*parts[name].shape)
        for weight, (bias, *_) in list(self.layers.items())[-1:]:
            parts[weight].zero_()
            if bias:
                parts[bias][:] = self.middle if weight == self.output_layer else 0

    def observe(self, observations: np.ndarray, steps: int) -> None:
        """Take in a sample of the observations of so many steps."""
        samples = (
            self._observed({}, self.actors.tensor(observations)).samples(turned=True)
            if self.first
            else {}
        )
        for name in (name for name in self.first if name in samples):
            x = samples[name].inputs.cpu().double()
            sums = steps * torch.stack([x**power for power in range(3)]).mean(dim=1)
            self.sums = self.sums | {name: self.sums.get(name, 0) + sums}

    def state(self) -> State:
        return {"base": self.base, "offset": self.offset, "sums": self.sums}

    def restore(self, state: State) -> None:
        self.base, self.offset = state["base"].to(self.scale), state["offset"].to(self.scale)
        self.sums = {name: x.cpu() for name, x in state["sums"].items()}

    def _standardising(self, sums: Tensor, centres: bool) -> Whitening:
        _, mean, square = sums / sums[0]
        std = (square - mean.square() * centres).clamp(min=0).sqrt()
        std = std.where(std > 1e-4 * mean.abs() + 1e-12, mean.abs().clamp(min=1))
        is_flag = mean == square  # A flag that is rarely set must not get a huge weight.
        std = std.where(~is_flag, std.clamp(min=len(mean) ** -0.5))
        return Whitening.diagonal(mean.to(self.base), std.to(self.base))

    def _output_layer(self) -> str | None:
        """Return the last layer, if its outputs are the policy's."""
        network, parameters = self.actors.network, self.actors.network.parameters
        with network.preserved(), network.seeded(0), flagged(network.model):
            outputs = self.actors.forward(self.actors.sample).flatten()
        for weight, (bias, inputs, is_turned) in list(self.layers.items())[-1:]:
            matrix = parameters[weight].T if is_turned else parameters[weight]
            z = functional.linear(inputs, matrix, parameters.get(bias or ""))
            if z.shape[1] == self.actors.spaces.outputs and nearly_equal(z.flatten(), outputs):
                return weight
        return None

    def _samples(self, weights: Weights) -> LayerSamples:
        return self._observed(weights, self.actors.sample).samples(turned=True)

    def _observed(self, weights: Weights, rows: Tensor) -> Observer:
        network = self.actors.network
        with network.preserved(), network.seeded(0), flagged(network.model):
            network.load(weights)
            with Observer(network) as seen:
                self.actors.forward(rows)
        return seen
