"""One layer of an LSTM or a GRU for all particles, in few passes over their gates.

tanh(z) is 2 sigmoid(2 z) - 1. Those factors go into the weights and into the units that the state
is kept in, so that they cost no pass of their own. Within, the rows run fastest.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from psotrain.nn.kernels.batched import batched, unbatched
from psotrain.nn.kernels.matmul import each_linear, shared_linear
from psotrain.nn.kernels.recurrence import Hidden


class _Layer:
    """Its arguments as under vmap. The third gate's weights, which feed the tanh, are doubled."""

    def __init__(self, x: Tensor, state: Hidden, weights: Sequence[Tensor], back: bool) -> None:
        self.x, self.back, given = unbatched(x), back, [unbatched(w) for w in weights]
        first, (_, gates, self.units) = [unbatched(part).mT for part in state], given[1].shape
        count = max(map(len, [self.x, *first, *given]))
        factors = given[1].new_ones(count, gates, 1)
        factors[:, 2 * self.units : 3 * self.units] = 2
        biases = [bias[..., None] for bias in given[2:]] or [torch.zeros_like(factors)] * 2
        self.w_ih, self.w_hh, self.b_ih, self.b_hh = (w * factors for w in (*given[:2], *biases))
        self.first = [part.expand(count, -1, -1) for part in first]
        self.outputs = self.x.new_empty(self.x.shape[1], *self.first[0].shape)

    def steps(self, bias: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each step's gates as its input gives them, and the place for its output."""
        x, weight = functional.pad(self.x, (0, 1), value=1), torch.cat([self.w_ih, bias], dim=2)
        for step in range(len(self.outputs))[:: -1 if self.back else 1]:
            if len(x) == 1:
                gates = shared_linear(weight.flatten(0, 1), x[0, step])
                yield gates.unflatten(0, weight.shape[:2]), self.outputs[step]
            else:
                yield each_linear(x[:, step].mT, weight, None), self.outputs[step]

    def result(self, *last: Tensor) -> tuple[Tensor, Hidden]:
        return batched(self.outputs.permute(1, 0, 3, 2)), [batched(x.mT) for x in last]


def _lstm(
    x: Tensor, state: Hidden, weights: Sequence[Tensor], _: bool, back: bool
) -> tuple[Tensor, Hidden]:
    layer = _Layer(x, state, weights, back)
    half_h, twice_c, w_hh = layer.first[0] / 2, layer.first[1] * 2, 2 * layer.w_hh
    for gates, output in layer.steps(layer.b_ih + layer.b_hh):
        i, f, g, o = gates.baddbmm_(w_hh, half_h).sigmoid_().chunk(4, dim=1)
        twice_c = (f * twice_c).addcmul_(i, g.sub_(0.5), value=4)
        half_h = torch.mul(twice_c.sigmoid().sub_(0.5), o, out=output)
    h = half_h * 2
    layer.outputs.mul_(2)
    return layer.result(h, twice_c / 2)


def _gru(
    x: Tensor, state: Hidden, weights: Sequence[Tensor], _: bool, back: bool
) -> tuple[Tensor, Hidden]:
    """The state is kept as u = (h + 1) / 2."""
    layer = _Layer(x, state, weights, back)
    u, w_hh, gated = (layer.first[0] + 1) / 2, 2 * layer.w_hh, 2 * layer.units
    b_hh = layer.b_hh - layer.w_hh.sum(dim=2, keepdim=True)
    bias = layer.b_ih + functional.pad(b_hh[:, :gated], (0, 0, 0, layer.units))
    for gates, output in layer.steps(bias):
        hidden = torch.bmm(w_hh, u)
        r, z = (gates[:, :gated] + hidden[:, :gated]).sigmoid_().chunk(2, dim=1)
        n = torch.addcmul(gates[:, gated:], r, hidden[:, gated:].add_(b_hh[:, gated:]))
        u = torch.lerp(n.sigmoid_(), u, z, out=output)
    h = 2 * u - 1
    layer.outputs.sub_(0.5).mul_(2)
    return layer.result(h)


SWEEPS = {torch.lstm: _lstm, torch.gru: _gru}
