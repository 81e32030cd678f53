"""Recognises torch's own layers."""

from collections.abc import Iterator

from torch import Tensor, nn
from torch.nn.modules import module as torch_module

_ELEMENTWISE = (
    nn.CELU, nn.ELU, nn.GELU, nn.Hardsigmoid, nn.Hardswish, nn.Hardtanh, nn.LeakyReLU,
    nn.LogSigmoid, nn.Mish, nn.ReLU, nn.ReLU6, nn.SELU, nn.SiLU, nn.Sigmoid, nn.Softplus,
    nn.Softsign, nn.Tanh,
)  # fmt: skip


def is_plain(module: object, *kinds: type) -> bool:
    """Whether `module` is exactly one of `kinds`, with nothing attached that could alter it.

    Subclasses and parametrised layers have a type of their own, so they are not plain.
    """
    return (
        isinstance(module, nn.Module)
        and type(module) in kinds
        and "forward" not in vars(module)
        and not (module._forward_hooks or module._forward_pre_hooks)
        and not (torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks)
    )


def plain_layers(model: nn.Module, inputs: tuple[Tensor, ...]) -> list[nn.Module] | None:
    """Return the model's layers if it is a plain stack that begins with a linear one."""
    layers = [layer for layer in _leaves(model) if not _does_nothing(layer)]
    is_flat = inputs[0].ndim == 2
    if layers and is_plain(first := layers[0], nn.Flatten):
        is_flat, layers = (first.start_dim, first.end_dim) == (1, -1), layers[1:]
    if not (is_flat and len(inputs) == 1 and layers and is_plain(layers[0], nn.Linear)):
        return None
    return layers if all(is_plain(layer, nn.Linear, *_ELEMENTWISE) for layer in layers) else None


def padding_rows(model: nn.Module) -> dict[Tensor, int]:
    """Return the tables that have a row which must never move."""
    tables = (m for m in model.modules() if isinstance(m, nn.Embedding | nn.EmbeddingBag))
    return {table.weight: table.padding_idx for table in tables if table.padding_idx is not None}


def _leaves(module: nn.Module) -> Iterator[nn.Module]:
    if isinstance(module, nn.Sequential) and is_plain(module, nn.Sequential):
        for child in module:
            yield from _leaves(child)
    else:
        yield module


def _does_nothing(layer: nn.Module) -> bool:
    return is_plain(layer, nn.Identity) or (is_plain(layer, nn.Dropout) and not layer.training)
