"""Makes a source of whatever the user gives as data."""

from collections.abc import Iterator, Sized
from typing import Any, cast

import torch
from torch.utils.data import (
    DataLoader,
    Dataset,
    IterableDataset,
    RandomSampler,
    Subset,
    TensorDataset,
    default_collate,
)

from psotrain.nn.data.batch import Batch
from psotrain.nn.data.loaders import Loaded
from psotrain.nn.data.reader import Reader
from psotrain.nn.data.sources import DEFAULT_BATCH, Rows, Source
from psotrain.nn.data.splitting import held_out_rows
from psotrain.support import checks
from psotrain.support.seeding import seeded
from psotrain.support.stored import digest

_MAX_ROWS_AS_ONE_BATCH = 4096
_MAX_BYTES_TO_LOAD = 2**28


class _Shuffling(RandomSampler):
    """Torch's own has its generator on the host, but draws on the default device."""

    def __iter__(self) -> Iterator[int]:
        with torch.device("cpu"):
            order = list(super().__iter__())
        yield from order


def open_source(
    data: Any, batch_size: int | None, read: Reader, seed: int, name: str = "data"
) -> Source:
    """Return the source for `(x, y)`, a `Dataset` or a `DataLoader`."""
    if batch_size is not None:
        batch_size = checks.count("batch_size", batch_size)
    if isinstance(data, DataLoader):
        if batch_size not in (None, data.batch_size):
            raise ValueError(f"{name} is a DataLoader, which has a batch_size of its own")
        return Loaded(data, read, seed, name)
    if isinstance(data, IterableDataset):
        return Loaded(DataLoader(data, batch_size or DEFAULT_BATCH), read, seed, name)
    if type(data) is TensorDataset:
        data = data.tensors
    elif isinstance(data, Dataset):
        if (rows := len(cast(Sized, data))) == 0:
            raise ValueError(f"{name} is empty")
        if not _can_load(data, rows, read, name):
            loader = DataLoader(
                data, batch_size or DEFAULT_BATCH, sampler=_Shuffling(cast(Sized, data))
            )
            return Loaded(loader, read, seed, name)
        if batch_size is None and rows > _MAX_ROWS_AS_ONE_BATCH:
            batch_size = DEFAULT_BATCH
        with seeded(read.like.device, seed):
            data = default_collate([data[i] for i in range(rows)])
    return Rows(data if isinstance(data, Batch) else read(data, name), batch_size, seed)


def _can_load(dataset: Dataset, rows: int, read: Reader, name: str) -> bool:
    """Whether the data set is small, and has no random transform that loading would freeze."""
    readings = []
    for seed in range(2):
        with seeded(read.like.device, seed):
            few = default_collate([dataset[i] for i in range(min(rows, 16))])
        batch = read(few, name)
        readings.append(digest([batch.inputs, *batch.targets]))
    row_bytes = sum(x.nbytes for x in (*batch.inputs, *batch.targets)) / len(batch)
    return readings[0] == readings[1] and rows * row_bytes <= _MAX_BYTES_TO_LOAD


def hold_out(
    data: Any, share: float, read: Reader, seed: int, name: str = "validation"
) -> tuple[Any, Any]:
    """Return the data in two parts, of which the second has `share` of the rows."""
    if isinstance(data, DataLoader | IterableDataset):
        raise ValueError(f"{name}={share} needs tensors or a Dataset: give a loader of its own")
    data = data.tensors if type(data) is TensorDataset else data
    whole = data if isinstance(data, Dataset | Batch) else read(data, "data")
    if isinstance(whole, Batch) and whole.form.shared:
        raise ValueError(f"{name}={share} cannot split data in which an input has no rows")
    strata = torch.zeros(rows := len(cast(Sized, whole)), device="cpu")
    if isinstance(whole, Batch) and whole.target[0].numel() == 1:
        strata = whole.target.flatten()
    is_held = held_out_rows(rows, share, seed, strata, name)
    kept, held = ((is_held == side).nonzero()[:, 0] for side in (False, True))
    if isinstance(whole, Batch):
        return whole[kept.to(read.like.device)], whole[held.to(read.like.device)]
    return Subset(whole, kept.tolist()), Subset(whole, held.tolist())
