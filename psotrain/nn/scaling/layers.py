"""Finds a model's linear layers, and what goes into them, by watching plain calls."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from psotrain.nn.model.network import Network, Weights
from psotrain.nn.model.on_weights import OnWeights
from psotrain.nn.recording.tape import EXITS, is_transformed
from psotrain.support.nested import tensors_in
from psotrain.support.stored import is_same


class LayerSample(NamedTuple):
    bias: str | None
    inputs: Tensor
    """`[n, inputs]`, from all its calls."""
    is_turned: bool = False
    """Whether it is written as `x @ weight + bias`."""


LayerSamples = dict[str, LayerSample]
"""By the name of each layer's weight, in the order of their first calls."""


class Observer(OnWeights):
    """It changes nothing in the calls. Of a layer's first ones it keeps `rows_of_a_call` rows.

    Attributes:
        loose: The parameters that are used in any other way than by a linear layer.
    """

    def __init__(self, network: Network, rows_of_a_call: float = math.inf) -> None:
        super().__init__()
        self.known = {id(p): name for name, p in network.parameters.items()}
        self.loose, self._rows = set[str](), rows_of_a_call
        self._products, self._turned = dict[int, tuple[str, Tensor]](), dict[str, LayerSample]()
        self._inputs = defaultdict[tuple, list[Tensor]](list)

    @property
    def used(self) -> set[str]:
        return {name for pair in self._inputs for name in pair if name} | self.loose - {""}

    def samples(self, turned: bool = False) -> LayerSamples:
        """Return those of the layers that alone use their parameters, and perhaps `turned` ones."""
        names = [name for pair in self._inputs for name in pair if name]
        taken = self.loose | {name for name in names if names.count(name) > 1}
        return (self._turned if turned else {}) | {
            weight: LayerSample(bias, torch.cat(parts))
            for (weight, bias), parts in self._inputs.items()
            if taken.isdisjoint((weight, bias))
        }

    def linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor | None:
        is_layer = id(weight) in self.known and weight.ndim == 2 and id(input) not in self.known
        if (
            not is_layer
            or input.layout != torch.strided
            or input.is_nested
            or is_transformed(input)
        ):
            return None
        kept = self._inputs[self.known[id(weight)], self.known.get(id(bias))]
        x, stride = input.detach().reshape(-1, input.shape[-1]), 1
        if self._rows < math.inf:
            stride += len(x) // max(int(self._rows) // (1 + len(kept) // 32), 1)
        kept.append(x[len(kept) % stride :: stride].to(weight.dtype, copy=True))
        return functional.linear(input, weight, bias)

    def other(self, function: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
        if tensors_in(result := function(*args, **kwargs)) or function.__name__ in EXITS:
            self.loose |= {self.known.get(id(x), "") for x in tensors_in([args, kwargs])}
        self._note_product(function.__name__.strip("_"), args, result)
        return result

    def _note_product(self, name: str, args: tuple, result: Any) -> None:
        names = [self.known.get(id(x), "") for x in args]
        if name in ("matmul", "mm") and not names[0] and names[-1] and args[1].ndim == 2:
            if args[0].layout == torch.strided and not is_transformed(args[0]):
                inputs = args[0].detach().reshape(-1, len(args[1])).clone()
                self._turned[names[1]] = LayerSample(None, inputs, is_turned=True)
                self._products[id(result)] = names[1], result
        elif name in ("add", "radd") and len(args) == 2:
            for product, bias, named in ((*args, names[1]), (*args[::-1], names[0])):
                if id(product) in self._products and named and bias.shape == product.shape[-1:]:
                    weight = self._products[id(product)][0]
                    self._turned[weight] = self._turned[weight]._replace(bias=named)


def data_layers(observe: Callable[[Weights], LayerSamples], weights: Weights) -> set[str]:
    """Return the layers that no trainable weight comes before."""
    before, after = observe(weights), observe({name: 1.1 * w + 0.01 for name, w in weights.items()})
    return {
        name for name in before.keys() & after if is_same(before[name].inputs, after[name].inputs)
    }
