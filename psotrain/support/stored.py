"""What a run stores: tensors and plain values, nested in dicts and lists."""

import hashlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from psotrain.support.nested import map_tensors

State = dict[str, Any]


def digest(value: object) -> str:
    """Return a checksum of tensors and plain values, nested in dicts and lists."""
    if isinstance(value, Tensor) and (value.layout != torch.strided or value.is_quantized):
        value = [digest(part) for part in plain_parts(value)]
    elif isinstance(value, Tensor):
        raw = value.detach().cpu().flatten().clone(memory_format=torch.contiguous_format)
        content = hashlib.sha256(raw.view(torch.uint8).numpy().data).hexdigest()
        value = f"{value.dtype}{list(value.shape)}{content}"
    elif isinstance(value, Mapping):
        value = [(key, digest(item)) for key, item in value.items()]
    elif isinstance(value, list | tuple):
        value = [digest(item) for item in value]
    return hashlib.sha256(repr(value).encode()).hexdigest()


def plain_parts(x: Tensor) -> list[Tensor]:
    """Return ordinary tensors that say all that a tensor of any layout holds."""
    if x.is_nested:
        return list(x.unbind())
    if x.is_quantized or x.is_mkldnn:
        return [x.dequantize() if x.is_quantized else x.to_dense()]
    if x.layout == torch.strided:
        return [x]
    entries = x.to_sparse_coo().coalesce()
    return [entries.indices(), entries.values()]


def is_same(a: Tensor, b: Tensor) -> bool:
    """Whether they hold the same values, NaN included."""
    return a.shape == b.shape and all(
        x.shape == y.shape and bool(((x == y) | ((x != x) & (y != y))).all())
        for x, y in zip(plain_parts(a), plain_parts(b), strict=True)
    )


def placed(state: Any, device: torch.device) -> Any:
    """Return a state with its tensors on `device`."""
    return map_tensors(lambda tensor: tensor.to(device), state)


def on_host(state: Any) -> Any:
    """Return a state with its tensors copied to the CPU, each with just its own storage."""
    return map_tensors(lambda tensor: tensor.detach().to("cpu", copy=True), state)
