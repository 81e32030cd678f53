"""The tuned forward pass, for a plain stack of linear layers and activations."""

from torch import Tensor, nn

from psotrain.nn.kernels.matmul import FUSED_ACTIVATIONS, activate, each_linear, shared_linear
from psotrain.nn.model.network import Network, Weights


class StackForward:
    """Runs all particles through the layers, with activations shaped `[particles, units, rows]`.

    The first layer, whose input all particles share, is one large matmul.
    """

    name = "stack"

    def __init__(self, network: Network, layers: list[nn.Module]) -> None:
        self.network = network
        self.width = max((x.out_features for x in layers if isinstance(x, nn.Linear)), default=1)
        # Each layer, with the activation that can be fused into it.
        self.stages: list[tuple[nn.Module, nn.Module | None]] = []
        for previous, layer in zip([None, *layers], layers, strict=False):
            if isinstance(previous, nn.Linear) and type(layer) in FUSED_ACTIVATIONS:
                self.stages[-1] = previous, layer
            else:
                self.stages.append((layer, None))

    def __call__(self, weights: Weights, inputs: tuple[Tensor, ...], count: int) -> Tensor:
        """Return the outputs, `[count, rows, units]`."""
        h = inputs[0].flatten(1).T[None]
        for layer, activation in self.stages:
            if isinstance(layer, nn.Linear):
                h = self._linear(layer, activation, weights, h)
            else:
                h = activate(layer, h)
        return h.mT.expand(count, -1, -1)

    def _linear(
        self, layer: nn.Linear, activation: nn.Module | None, weights: Weights, h: Tensor
    ) -> Tensor:
        weight = self.network.particles(layer.weight, weights)
        bias = None if layer.bias is None else self.network.particles(layer.bias, weights)
        if len(h) == 1 and (bias is None or len(bias) == len(weight)):
            flat_bias = None if bias is None else bias.flatten()
            out = shared_linear(h[0].T, weight.flatten(0, 1), flat_bias, activation)
            return out.T.unflatten(0, weight.shape[:2])
        return activate(activation, each_linear(h, weight, bias))
