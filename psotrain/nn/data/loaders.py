"""Batches from a `DataLoader`."""

import copy
import math
from collections.abc import Iterator, Sized
from contextlib import contextmanager, suppress
from itertools import count, islice
from typing import Any, cast

import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
)

from psotrain.nn.data.batch import Batch
from psotrain.nn.data.reader import Reader
from psotrain.nn.data.sources import Source
from psotrain.support.seeding import seeded
from psotrain.support.stored import State

_MAX_BATCHES_OF_A_STREAM = 200
_MAX_PASSES = 10
"""A sampler that draws each row more often than this is taken to be endless."""


class Loaded(Source):
    """A DataLoader. Whatever it draws from torch's generators is seeded by the batch's index."""

    def __init__(self, loader: DataLoader, read: Reader, seed: int, name: str) -> None:
        self.loader, self.read, self.seed, self.name = loader, read, seed, name
        self.drops_last = loader.drop_last
        self.rows = len(loader.dataset) if isinstance(loader.dataset, Sized) else math.inf
        self._index, self._stream = -1, self._epochs()
        first = list(islice(self._epoch(-1), 1))
        if not first:
            raise ValueError(f"{name} is empty")
        self.sample = self._current = first[0]
        self.batch_size = len(self.sample)

    def batch(self, index: int) -> Batch:
        if index < self._index:
            self._index, self._stream = -1, self._epochs()
        while self._index < index:  # A resumed run reads its way back to where it was.
            self._current, self._index = next(self._stream), self._index + 1
        return self._current

    def everything(self) -> Iterator[Batch]:
        # Persistent workers have one iterator, which this pass would restart under `batch`.
        loader = copy.copy(self.loader)
        vars(loader).update(_iterator=None, drop_last=False)
        if type(loader.batch_sampler) is BatchSampler:
            whole = BatchSampler(_sampler(loader), loader.batch_sampler.batch_size, drop_last=False)
            vars(loader).update(batch_sampler=whole)
        # A stream or a sampler may be endless, whatever length it claims.
        most_rows, seen = self._rows_in_a_pass, 0
        is_stream = math.isinf(self.rows)
        for batch in islice(
            self._epoch(-1, loader), _MAX_BATCHES_OF_A_STREAM if is_stream else None
        ):
            yield batch
            # Without a batch sampler, each item of the data set is a batch.
            if (seen := seen + (1 if loader.batch_sampler is None else len(batch))) >= most_rows:
                return

    @property
    def _rows_in_a_pass(self) -> float:
        size = 1 if self.loader.batch_sampler is None else len(self.sample)
        with suppress(TypeError):
            if len(self.loader) * size <= _MAX_PASSES * self.rows:
                return _MAX_PASSES * self.rows + 1
        return self.rows

    @property
    def identity(self) -> State:
        # Not its contents, which random transforms may change.
        rows = len(self.loader.dataset) if isinstance(self.loader.dataset, Sized) else None
        return super().identity | {"data": f"a loader of {rows} rows"}

    def _epochs(self) -> Iterator[Batch]:
        for epoch in count():
            # Normalisation cannot train on a last batch of one row.
            batches = (b for b in self._epoch(epoch) if len(b) > 1 or self.batch_size == 1)
            if (first := next(batches, None)) is None:
                raise ValueError(f"{self.name} gave no batches on being read again")
            yield first
            yield from batches

    def _epoch(self, epoch: int, loader: DataLoader | None = None) -> Iterator[Batch]:
        loader, items = self.loader if loader is None else loader, None
        if hasattr(sampler := _sampler(loader), "set_epoch"):  # Or it would repeat one order.
            sampler.set_epoch(max(epoch, 0))
        for position in count():
            with self._seeded(hash((self.seed, epoch, position)) % 2**63):
                items = iter(loader) if items is None else items
                item = next(items, None)
            if item is None:
                return
            yield self.read(item, f"a batch of {self.name}")

    @contextmanager
    def _seeded(self, seed: int) -> Iterator[None]:
        owners = self.loader, self.loader.sampler, _sampler(self.loader)
        generators = {getattr(owner, "generator", None) for owner in owners} - {None}
        states = {g: g.get_state() for g in cast(set[torch.Generator], generators)}
        try:
            for generator in states:
                generator.manual_seed(seed)
            with seeded(self.read.like.device, seed):
                yield
        finally:
            for generator, state in states.items():
                generator.set_state(state)


def _sampler(loader: DataLoader) -> Any:
    return getattr(loader.batch_sampler, "sampler", loader.sampler)


def refuse_shards(data: object) -> None:
    """Ranks compare their losses, so they need the same rows."""
    if isinstance(data, DataLoader) and getattr(_sampler(data), "num_replicas", 1) > 1:
        raise ValueError(
            "distributed=True splits the particles, so every rank needs the same rows: "
            "remove the DistributedSampler"
        )
