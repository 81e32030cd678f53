"""A linear layer for all particles. Its output has the rows running fastest in memory."""

from torch import Tensor

from psotrain.nn.kernels.batched import batched, is_batched, unbatched
from psotrain.nn.kernels.matmul import each_linear, shared_linear


def linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor | None:
    if weight.ndim != 2 or input.is_sparse or (bias is not None and bias.ndim != 1):
        return None
    if not any(map(is_batched, (input, weight, bias))):
        return shared_linear(input, weight, bias)
    x, weights = unbatched(input), unbatched(weight)
    x, biases = x.reshape(len(x), -1, x.shape[-1]), None if bias is None else unbatched(bias)
    if not (is_batched(weight) or is_batched(bias)) and x.is_contiguous():  # As in a replay.
        return batched(shared_linear(x, weight, bias).view(len(x), *input.shape[:-1], -1))
    if len(x) == 1 and is_batched(weight):  # One large product serves all particles.
        out = shared_linear(weights.flatten(0, 1), x[0]).unflatten(0, weights.shape[:2])
        out = out if biases is None else out.add_(biases[..., None])
    else:
        out = each_linear(x.mT, weights, biases)
    return batched(out.mT.reshape(len(out), *input.shape[:-1], -1))


def product(x: Tensor, other: Tensor) -> Tensor | None:
    """`x @ w` is a linear layer too."""
    return linear(x, other.T) if other.ndim == 2 and is_batched(other) else None
