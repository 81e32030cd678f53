"""The large matrix product that all particles share.

On a CPU torch multiplies with MKL, which on AMD processors leaves AVX-512 unused, and so runs at
half the speed of oneDNN. Without AVX-512, MKL is the faster. oneDNN's linear layer also applies the
bias and the activation as it writes. Torch offers it only through the private operator that
`torch.compile` uses, so it is tried before use.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor, nn
from torch.nn import functional

from psotrain.fusing.graph_breaks import is_compiling

FUSED_ACTIVATIONS: dict[type, str] = {nn.ReLU: "relu", nn.Sigmoid: "sigmoid", nn.Tanh: "tanh"}
_MIN_MULTIPLICATIONS = 500_000
_HAS_AVX512 = torch.backends.cpu.get_cpu_capability() == "AVX512"


def shared_linear(
    x: Tensor, weight: Tensor, bias: Tensor | None = None, activation: nn.Module | None = None
) -> Tensor:
    """Return `activation(x @ weight.T + bias)`, for an activation in `FUSED_ACTIVATIONS`."""
    is_large = x.numel() * len(weight) >= _MIN_MULTIPLICATIONS
    is_served = is_large and x.is_cpu and x.dtype == weight.dtype == torch.float32
    if is_served and _HAS_AVX512 and torch.backends.mkldnn.enabled and _has_onednn():
        return _onednn(x, weight, bias, FUSED_ACTIVATIONS.get(type(activation), "none"))
    if is_served and isinstance(activation, nn.Tanh) and bias is not None:  # As `quick_tanh`.
        z = torch.addmm(bias, x, weight.T, beta=2, alpha=2).sigmoid_()
        return torch.add(-1, z, alpha=2, out=z)
    return activate(activation, functional.linear(x, weight, bias))


def each_linear(h: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """Return `weight @ h + bias`, `[particles, units, rows]`. Any may have one particle for all."""
    count = max(len(h), len(weight), 1 if bias is None else len(bias))
    h, weight = (x if len(x) == count else x.expand(count, -1, -1) for x in (h, weight))
    if bias is not None and not is_compiling():  # The compiler does better to fuse the sum itself.
        return torch.baddbmm(bias[..., None], weight, h)
    return torch.bmm(weight, h) if bias is None else torch.bmm(weight, h) + bias[..., None]


def activate(activation: nn.Module | None, h: Tensor) -> Tensor:
    """Return `activation(h)`, perhaps overwriting `h`."""
    if isinstance(activation, nn.Tanh) and (quick := quick_tanh(h)) is not None:
        return quick
    return h if activation is None else activation.forward(h)


def quick_tanh(x: Tensor) -> Tensor | None:
    """On a CPU this is several times as fast as torch's."""
    return (x + x).sigmoid_().sub_(0.5).mul_(2) if x.is_cpu and x.dtype == torch.float32 else None


def _onednn(x: Tensor, weight: Tensor, bias: Tensor | None, activation: str) -> Tensor:
    if not weight.T.is_contiguous():  # It reads either dense order, and is very slow on others.
        weight = weight.contiguous()
    bias = None if bias is None else bias.contiguous()
    linear = _hidden_onednn() if is_compiling() else torch.ops.mkldnn._linear_pointwise.default
    return linear(x.contiguous(), weight, bias, activation, [], "")


@cache
def _hidden_onednn() -> Callable:
    """The compiler takes oneDNN's own operator only with weights that never change."""
    name, own = "psotrain::linear", torch.ops.mkldnn._linear_pointwise.default
    torch.library.define(
        name, "(Tensor x, Tensor w, Tensor? b, str a, Scalar?[] s, str? m) -> Tensor"
    )
    torch.library.impl(name, "cpu", own)
    torch.library.register_fake(name, lambda x, w, *_: x.new_empty(*x.shape[:-1], len(w)))
    return torch.ops.psotrain.linear.default


@cache
def _has_onednn() -> bool:
    x = torch.linspace(-1, 1, 12, dtype=torch.float32, device="cpu").view(4, 3)
    weight = x.view(3, 4).T
    try:
        found = _onednn(x, weight, x[:, 0], "tanh")
    except (AttributeError, RuntimeError, TypeError):
        return False
    return found.allclose(functional.linear(x, weight, x[:, 0]).tanh(), atol=1e-2)
