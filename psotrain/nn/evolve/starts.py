"""The rows that rollouts start from. The objective gets them in the form in which they came."""

import copy
from collections.abc import Mapping, Sized
from dataclasses import is_dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from psotrain.support.nested import map_tensors
from psotrain.support.stored import digest, placed


class Starts:
    """A tensor, an array, a frame, a list or a `Dataset`; or a tuple or a dict of those."""

    def __init__(self, data: Any, device: torch.device, name: str = "data") -> None:
        if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
            rows = [data[index] for index in range(len(cast(Sized, data)))]
            data = rows and default_collate(rows)
            data = tuple(data) if isinstance(data, list) and data else data
        self.parts, self.device = placed(data, device), device
        if len(lengths := {_length(part, name) for part in _leaves(self.parts)}) > 1:
            raise ValueError(f"the parts of {name} differ in their rows: {sorted(lengths)}")
        self.count = max(lengths, default=0)
        if not self.count:
            raise ValueError(f"{name} is empty")

    @property
    def are_tensors(self) -> bool:
        return all(isinstance(part, Tensor) for part in _leaves(self.parts))

    @property
    def identity(self) -> str:
        return digest([_plain(part) for part in _leaves(self.parts)])

    def take(self, rows: Tensor) -> Any:
        """Return a copy of some rows, since a simulator may change its state in place."""
        return _taken(self.parts, rows.to(self.device))


def _leaves(data: Any) -> list:
    if isinstance(data, Mapping | tuple):
        parts = data.values() if isinstance(data, Mapping) else data
        return [leaf for part in parts for leaf in _leaves(part)]
    return [data]


def _length(part: Any, name: str) -> int:
    if isinstance(part, list | range) or len(getattr(part, "shape", ())):
        return int(part.shape[0]) if hasattr(part, "shape") else len(part)
    hint = ": give its dataset" if isinstance(part, DataLoader) else ", with a row for each start"
    kind = type(part).__name__
    raise TypeError(f"{name} must be a tensor, an array or a list, not {kind}{hint}")


def _taken(data: Any, rows: Tensor) -> Any:
    if isinstance(data, Mapping):
        return {key: _taken(part, rows) for key, part in data.items()}
    if isinstance(data, tuple):
        parts = [_taken(part, rows) for part in data]
        return type(data)(*parts) if hasattr(data, "_fields") else tuple(parts)
    if isinstance(data, Tensor):
        return data.detach().index_select(0, rows)
    if isinstance(data, list | range):
        return [copy.deepcopy(map_tensors(Tensor.detach, data[row])) for row in rows.tolist()]
    return getattr(data, "iloc", data)[rows.numpy(force=True)]


def _plain(part: Any) -> Any:
    """The text of another kind of object may hold its address, so only its kind counts."""
    if isinstance(part, Tensor | int | float | str):
        return part
    if isinstance(part, list | range | tuple):
        return [_plain(row) for row in part]
    if isinstance(part, Mapping) or is_dataclass(part):
        return _plain(list((part if isinstance(part, Mapping) else vars(part)).items()))
    if not hasattr(part, "shape"):
        return type(part).__name__, (0,)
    array = np.asarray(part.tocsr().data if hasattr(part, "tocsr") else part)
    if array.dtype.kind in "biuf":
        return torch.tensor(array.astype(array.dtype.newbyteorder("=")), device="cpu")
    return _plain(array.tolist())
