"""The noise of mirrored pairs. Of size one, it changes a layer's outputs by about one.

It is drawn in the whitened space of each linear layer's inputs, as rollouts show them. So one size
serves any model, on inputs in any units.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from psotrain.nn.evolve.population import Factors
from psotrain.nn.model.network import Layout, Network, Weights
from psotrain.nn.scaling.layers import LayerSamples
from psotrain.nn.scaling.preconditioner import LayerBasis, Preconditioner, default_scales
from psotrain.nn.scaling.statistics import VECTOR_SCALE
from psotrain.nn.scaling.whitening import Whitening
from psotrain.support.stored import State
from psotrain.swarm.random import Random

_MAX_SAMPLES, _MAX_DENSE_NOISE, _DAMPING = 2048, 2**24, 0.3
_LEAST_DEVIATION = 0.5
"""Of an input. An untrained loop shows little of its range."""
_TYPICAL_OUTPUTS = 10.0
"""Where a layer's outputs are larger, so is its noise."""
RAW_SIZE = 20.0
"""Larger inputs are taken to be in raw units. A loop's own states may well reach a tenth of it."""
_TINY = 0.05
"""Inputs that stay smaller than this are taken to be in other units."""


@dataclass(frozen=True)
class PairNoises:
    """The noise of `[centres, pairs]` mirrored pairs.

    Attributes:
        factors: Each linear layer's.
        dense: That of all other weights, `[centres, groups, weights]`. A group's pairs share it.
    """

    factors: dict[str, Factors]
    dense: Tensor
    pairs: int

    def part(self, centres: slice) -> "PairNoises":
        factors: Any = {
            name: tuple(x[centres] for x in each) for name, each in self.factors.items()
        }
        return PairNoises(factors, self.dense[centres], self.pairs)

    def alike(self, signs: Tensor) -> "PairNoises":
        """Return the first pair's noise for all, with a sign for each group."""
        each = signs.repeat_interleave(self.pairs // signs.shape[1], dim=1)[..., None]
        factors = {
            name: (a[:1, :1].expand_as(a), c[:1, :1].expand_as(c), b[:1, :1] * each)
            for name, (a, c, b) in self.factors.items()
        }
        return replace(self, factors=factors, dense=self.dense[:1, :1] * signs[..., None])


class LoopNoise:
    """`layers` has the bias of each weight that takes rank-1 noise.

    Attributes:
        scaling: For each of those that has been called: its inputs' `mean` and `std`, their
            whitening's `directions` and `gains`, and the `size` of its outputs.
    """

    def __init__(self, network: Network, layers: dict[str, str | None]) -> None:
        self.network, self.layout, self.layers = network, network.layout, layers
        self.scaling, self.raw_products = dict[str, State](), list[str]()
        loose = (name for name in network.parameters if name not in (*layers, *layers.values()))
        scales = {
            name: scale / 2 if scale.ndim > 1 else scale / VECTOR_SCALE
            for name, scale in default_scales(network, loose).items()
        }
        self.loose = Layout(scales)
        self.scale = self.loose.join(scales) if scales else network.read()[:0]

    def scale_by_inputs(self, samples: LayerSamples) -> None:
        """A layer that is written as `x @ w` takes ordinary noise, which raw inputs would swell."""
        scales = self.loose.split(self.scale)
        for name, (_, x, is_turned) in samples.items():
            sizes = x.nan_to_num(0, 0, 0).square().mean(dim=0).sqrt()
            if is_turned and name in scales and sizes.max() > RAW_SIZE:
                scales[name].div_(sizes.clamp(min=1)[:, None])
                self.raw_products.append(name)

    def measure(self, samples: LayerSamples, random: Random) -> None:
        """The model holds the weights that were observed."""
        scaling, parameters = dict(self.scaling), self.network.parameters
        for weight, (bias, x, _) in samples.items():
            x = x[x.isfinite().all(dim=1)][:: len(x) // _MAX_SAMPLES | 1]
            if weight not in self.layers or not len(x):
                continue
            z = functional.linear(x, parameters[weight], parameters.get(bias or ""))
            mean, std = _standardising(x, bias is not None)
            x = (x - mean) / std
            found = Whitening.of(x, False, False, _DAMPING, random)
            whitened = x + (x @ found.directions * found.gains) @ found.directions.T
            gain = (x.norm() / whitened.norm()).nan_to_num(1)
            size = (z.square().mean().sqrt() / _TYPICAL_OUTPUTS).clamp(min=1)
            scaling[weight] = vars(found) | {"mean": mean, "std": std / gain, "size": size}
        self.scaling = scaling

    def preconditioner(self, weights: Tensor) -> Preconditioner:
        """Return one around these weights, whose moves are scaled as this noise is."""
        origin, scales, layers = self.layout.split(weights), self.loose.split(self.scale), []
        for name, bias in self.layers.items():
            unit, whitening = self._scaling(name)
            layers.append(LayerBasis.whitened(name, bias, origin[name], whitening))
            scales |= {each: unit.expand_as(origin[each]) for each in (name, bias) if each}
            origin[name] = torch.zeros_like(origin[name])
        return Preconditioner(
            self.layout, self.layout.join(origin), self.layout.join(scales), layers
        )

    def draw(self, noises: Tensor, pairs: int, random: Random) -> PairNoises:
        """Return noise of these sizes, one for each centre."""
        count, factors, sizes = len(noises), dict[str, Factors](), noises[:, None, None]
        for name in self.layers:
            outputs, inputs = self.layout.shapes[name]
            a, c, b = random.normal(count, pairs, inputs + 1 + outputs).split(
                [inputs, 1, outputs], 2
            )
            factors[name] = *self._whitened(name, a, c), b * sizes
        room = max(_MAX_DENSE_NOISE // max(2 * count * self.loose.dim, 1), 1)
        groups = max(n for n in range(1, min(pairs, room) + 1) if pairs % n == 0)
        dense = random.normal(count, groups, self.loose.dim) * (sizes * self.scale)
        return PairNoises(factors, dense, pairs)

    def combined(self, probes: PairNoises, shares: Tensor) -> Tensor:
        """Return the sum of the pairs' noises, each times its share, `[centres, pairs]`."""
        by_group = shares.reshape(*probes.dense.shape[:2], -1).sum(dim=2)
        moves = self.loose.split(by_group.flatten() @ probes.dense.flatten(0, 1))
        for name, (a, c, b) in probes.factors.items():
            weighed = (b * shares[..., None]).flatten(0, 1).T
            moves[name] = weighed @ a.flatten(0, 1)
            moves[self.layers[name] or ""] = weighed @ c.flatten()
        return self.layout.join(moves)

    def of_pair(self, probes: PairNoises, centre: int, pair: int) -> Tensor:
        shares = probes.dense.new_zeros(1, probes.pairs)
        shares[0, pair] = 1
        return self.combined(probes.part(slice(centre, centre + 1)), shares)

    def for_rows(self, centres: Tensor, probes: PairNoises) -> tuple[Weights, dict[str, Factors]]:
        """Return what a `Population` takes. Its rows are laid out as `[centres, 2, pairs]`."""

        def sides(x: Tensor, sign: int) -> Tensor:
            return torch.stack([x, sign * x], dim=1).flatten(0, 2)

        weights, dense = self.layout.split(centres), self.loose.split(sides(probes.dense, -1))
        for name, noise in dense.items():
            weights[name] = weights[name].repeat_interleave(len(noise) // len(centres), 0) + noise
        return weights, {
            name: (sides(a, 1)[:, None], sides(c, 1)[:, None], sides(b, -1)[:, None])
            for name, (a, c, b) in probes.factors.items()
        }

    def _whitened(self, name: str, a: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
        """The bias makes up for what a change of the weights does to the mean output."""
        unit, whitening = self._scaling(name)
        a = whitening.weights_for(a) * unit
        return a, c * (unit * (self.layers[name] is not None)) - (a @ whitening.mean)[..., None]

    def _scaling(self, name: str) -> tuple[Tensor, Whitening]:
        """Return the size of a layer's whitened noise, and its whitening."""
        ones = self.scale.new_ones(inputs := self.layout.shapes[name][1])
        known = dict(self.scaling.get(name) or vars(Whitening.diagonal(0 * ones, ones)))
        return known.pop("size", ones[0]) / math.sqrt(inputs + 1), Whitening(**known)


def _standardising(x: Tensor, centres: bool) -> tuple[Tensor, Tensor]:
    mean, sizes = x.mean(dim=0) * centres, x.abs().amax(dim=0)
    # A unit that is mostly off, as a ReLU's or a flag, may come on as far as any other.
    sizes = sizes.where((x == 0).to(x.dtype).mean(dim=0) < 0.5, sizes.max())
    deviations = (x - mean).square().mean(dim=0).sqrt()
    least = (sizes / 4).where((sizes > 0) & (sizes < _TINY), _LEAST_DEVIATION)
    return mean, deviations.maximum(least).maximum(mean.abs() / 1000)
