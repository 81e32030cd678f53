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
    if isinstance(value, Tensor):
        raw = value.detach().cpu().flatten().clone(memory_format=torch.contiguous_format)
        content = hashlib.sha256(raw.view(torch.uint8).numpy().data).hexdigest()
        value = f"{value.dtype}{list(value.shape)}{content}"
    elif isinstance(value, Mapping):
        value = [(key, digest(item)) for key, item in value.items()]
    elif isinstance(value, list | tuple):
        value = [digest(item) for item in value]
    return hashlib.sha256(repr(value).encode()).hexdigest()


def placed(state: Any, device: torch.device) -> Any:
    """Return a state with its tensors on `device`."""
    return map_tensors(lambda tensor: tensor.to(device), state)


def on_host(state: Any) -> Any:
    """Return a state with its tensors copied to the CPU, each with just its own storage."""
    return map_tensors(lambda tensor: tensor.detach().to("cpu", copy=True), state)
