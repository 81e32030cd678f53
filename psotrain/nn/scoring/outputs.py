"""Each particle's outputs, of any shape and nesting, as one row of real numbers."""

import torch
from torch import Tensor

from psotrain.nn.data.batch import Batch
from psotrain.nn.model.network import Network, Weights
from psotrain.nn.scoring.evaluators import OutputEvaluator
from psotrain.support.nested import Output, filled, map_tensors, tensors_in


class FlatOutputs(OutputEvaluator):
    """Gives outputs where other evaluators give losses.

    Attributes:
        form: One particle's output, from the latest call.
    """

    form: Output = None

    def shaped(self, flat: Tensor) -> Output:
        """Return such rows as the model would give them, along a leading axis."""
        likes = tensors_in(self.form)
        parts = flat.split([x.numel() * (1 + x.is_complex()) for x in likes], dim=1)
        return filled(self.form, map(_like, parts, likes))

    def _score(self, weights: Weights, batch: Batch, count: int) -> Tensor:
        outputs = self._outputs(weights, batch, count)
        self.form = map_tensors(lambda x: x[0], outputs)
        return flattened(outputs, count, self.like)


def flattened(outputs: Output, count: int, like: Tensor) -> Tensor:
    parts = (torch.view_as_real(x) if x.is_complex() else x for x in tensors_in(outputs))
    return torch.cat([x.reshape(count, -1).to(like) for x in parts], dim=1)


def _like(part: Tensor, like: Tensor) -> Tensor:
    if like.is_complex():
        part = torch.view_as_complex(part.reshape(len(part), -1, 2).contiguous())
    elif not like.is_floating_point():
        part = part.round()
    return part.to(like).reshape(len(part), *like.shape).contiguous()


def run_remotely(network: Network, call: tuple[Tensor, tuple[Tensor, ...], int]) -> Tensor:
    """What a worker does with one set of weights, the inputs and a seed."""
    weights, inputs, seed = call
    with torch.no_grad(), network.preserved(), network.seeded(seed):
        network.write(weights)
        return flattened(network.run(inputs), 1, weights)[0]
