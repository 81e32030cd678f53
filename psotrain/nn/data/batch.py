"""Rows of inputs and targets, checked and on the model's device."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from psotrain.nn.data.form import PLAIN, Form
from psotrain.support import checks

_ROWS_AT_ONCE = 2**14
_MAX_BYTES_TO_KEEP = 2**24


@dataclass(frozen=True, eq=False)
class Batch:
    inputs: tuple[Tensor, ...]
    """The tensors among the model's arguments."""
    target: Tensor
    """The first tensor that the loss gets beside the output, or zeros if it gets none."""
    extras: tuple[Tensor, ...] = ()
    """The loss's further tensors, such as a second target or the rows' weights."""
    form: Form = PLAIN
    _target_moments: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict)
    _tiles: dict[int, list["Batch"]] = field(default_factory=dict)
    _centred: dict[torch.dtype, Tensor] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.target)

    def __getitem__(self, rows: slice | Tensor) -> "Batch":
        def of(x: Tensor) -> Tensor:
            is_list = isinstance(rows, Tensor) and rows.dtype == torch.int64 and x.is_contiguous()
            return x.index_select(0, rows.to(x.device)) if is_list else x[rows]  # type: ignore[union-attr]

        inputs = (x if i in self.form.shared else of(x) for i, x in enumerate(self.inputs))
        return Batch(tuple(inputs), of(self.target), tuple(map(of, self.extras)), self.form)

    @property
    def targets(self) -> tuple[Tensor, ...]:
        return self.target, *self.extras

    @property
    def input_size(self) -> float:
        """The numbers in a row's inputs. An index may stand for any number of them."""
        sizes = (x.numel() if x.is_floating_point() else math.inf for x in self.inputs)
        return sum(sizes) / len(self)

    def holds(self, tensor: Tensor) -> bool:
        """Whether `tensor` is one of the inputs, or a view of one."""
        storage = tensor.untyped_storage().data_ptr()
        return any(storage == x.untyped_storage().data_ptr() for x in self.inputs)

    @cached_property
    def rows_last(self) -> Tensor:
        """The targets, with the rows running fastest."""
        return self.target.movedim(0, -1).contiguous()

    def changed(
        self, inputs: tuple[Tensor, ...] | None = None, target: Tensor | None = None
    ) -> "Batch":
        target = self.target if target is None else target
        return Batch(self.inputs if inputs is None else inputs, target, self.extras, self.form)

    def tiles(self, rows: int) -> list["Batch"]:
        """Cut into equal parts of at most `rows` rows."""
        if (count := -(-len(self) // rows)) == 1:
            return [self]
        if count not in self._tiles:
            size = -(-len(self) // count)
            self._tiles[count] = [self[i : i + size] for i in range(0, len(self), size)]
        return self._tiles[count]

    def target_moments(self, columns: int) -> tuple[Tensor, Tensor]:
        """The mean of each column of the targets, and their summed squared distance from it."""
        if columns not in self._target_moments:
            rows = self.target.reshape(-1, columns)
            mean = rows.new_zeros(columns, dtype=checks.widest_float(rows.device))
            energy = mean.new_zeros(())
            # In place: a list of small results would pin each large temporary in the heap.
            for part in rows.split(_ROWS_AT_ONCE):
                mean.add_(part.sum(dim=0, dtype=mean.dtype))
            mean.div_(len(rows))
            for part in rows.split(_ROWS_AT_ONCE):
                energy.add_((part - mean).square_().sum())
            self._target_moments[columns] = mean, energy
        return self._target_moments[columns]

    def centred_targets(self, whole: "Batch", columns: int, dtype: torch.dtype) -> Tensor:
        """Return this tile's targets less the mean of the `whole` batch's, `[columns, rows]`."""
        if (y := self._centred.get(dtype)) is None:
            y = self.target.reshape(-1, columns).T
            y = y.to(dtype, copy=True, memory_format=torch.contiguous_format)
            y.sub_(whole.target_moments(columns)[0].to(dtype)[:, None])
            if whole.target.nbytes <= _MAX_BYTES_TO_KEEP:
                self._centred[dtype] = y
        return y
