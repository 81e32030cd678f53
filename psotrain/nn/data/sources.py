"""Where batches come from. Batch k follows from the seed and k alone, so that a run can resume."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch

from psotrain.nn.data.batch import Batch
from psotrain.support.stored import State, digest

DEFAULT_BATCH = 512


class Source(ABC):
    """Training or validation data."""

    sample: Batch
    """Rows to try the model out on: all of them, where they are in memory."""
    batch_size: int | None
    """None if every batch is the whole of the data."""
    rows: float
    """How many there are: infinity for a stream with no length."""
    drops_last = False
    """Whether training never sees a short batch."""

    @abstractmethod
    def batch(self, index: int) -> Batch: ...

    @abstractmethod
    def everything(self) -> Iterator[Batch]:
        """Yield all the rows, the same way each time, without disturbing `batch`."""

    @property
    def batch_rows(self) -> int:
        return self.batch_size or len(self.sample)

    @property
    def identity(self) -> State:
        return {"batch size": self.batch_size}


class Rows(Source):
    """Tensors in memory, shuffled anew for each epoch. If `in_order`, a batch is a run of rows."""

    def __init__(
        self, rows: Batch, batch_size: int | None, seed: int, in_order: bool = False
    ) -> None:
        self.sample, self.seed, self.rows, self.in_order = rows, seed, len(rows), in_order
        self.batch_size = batch_size if batch_size is not None and batch_size < len(rows) else None
        self._epoch, self._order = -1, torch.empty(0, device="cpu")

    def batch(self, index: int) -> Batch:
        if self.batch_size is None:
            return self.sample
        if self.in_order:
            first = hash((self.seed, index)) % (len(self.sample) - self.batch_size + 1)
            return self.sample[first : first + self.batch_size]
        epoch, position = divmod(index, len(self.sample) // self.batch_size)
        if epoch != self._epoch:
            generator = torch.Generator().manual_seed(hash((self.seed, epoch)) % 2**63)
            order = torch.randperm(len(self.sample), generator=generator, device="cpu")
            self._epoch, self._order = epoch, order.to(self.sample.target.device)
        return self.sample[self._order[position * self.batch_size :][: self.batch_size]]

    def everything(self) -> Iterator[Batch]:
        yield self.sample

    @property
    def identity(self) -> State:
        parts = [(tile.inputs, *tile.targets) for tile in self.sample.tiles(2**14)]
        return super().identity | {"data": digest(parts)}
