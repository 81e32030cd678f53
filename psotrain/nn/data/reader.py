"""Turns what the user gives into a `Batch`: checked, and on the model's device."""

from collections.abc import Callable, Mapping, Sized
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from psotrain.nn.data.batch import Batch
from psotrain.nn.data.form import Arguments, Form, Signature, divide, is_torchs
from psotrain.support.nested import map_tensors, tensors_in

_ROWS_AT_ONCE = 2**14
_MAX_NUMBERS_TO_MAKE_DENSE = 2**28


class Reader:
    """Floats take the dtype of `like`, and integers stay.

    Attributes:
        as_floats: The inputs whose integers the model turned out to need as floats.
        check: Called on each batch, with its name.
    """

    def __init__(self, model: nn.Module, loss_fn: Callable | None, like: Tensor) -> None:
        if hasattr(loss_fn, "shape"):
            raise TypeError("inputs and targets go in as one pair: fit(model, (x, y), loss_fn)")
        if loss_fn is not None and (not callable(loss_fn) or isinstance(loss_fn, type)):
            raise TypeError(f"loss_fn must be a function or an object like nn.MSELoss(): {loss_fn}")
        self.like, self.model = like, Signature.of(model)
        self.loss = None if loss_fn is None else Signature.of(loss_fn, skip=1)
        if is_torchs(loss_fn):
            self.loss = Signature(fewest=1, most=1)  # Their further arguments are not per row.
        self.as_floats: tuple[int, ...] = ()
        self.check: Callable[[Batch, str], None] = lambda batch, name: None

    def __call__(self, data: Any, name: str) -> Batch:
        to_model, to_loss = divide(_parts(data, name), self.model, self.loss, name)
        to_model = Arguments(*self._tensors(to_model, f"the inputs of {name}"))
        to_loss = Arguments(*self._tensors(to_loss, f"the targets of {name}"))
        inputs, targets = tensors_in(to_model), tensors_in(to_loss)
        for x in inputs:
            refuse_nan(x, f"the inputs of {name}")
        rows = _rows(inputs, targets, name)
        shared = tuple(i for i, x in enumerate(inputs) if x.shape[:1] != (rows,))
        form = Form(_unless_plain(to_model, len(inputs)), _unless_plain(to_loss, 1), shared)
        target, *extras = targets or [torch.zeros(rows, dtype=torch.int8, device=self.like.device)]
        batch = self.cast(Batch(tuple(inputs), target, tuple(extras), form))
        self.check(batch, name)
        return batch

    def cast(self, batch: Batch) -> Batch:
        inputs = enumerate(batch.inputs)
        return batch.changed(
            tuple(x.to(self.like) if i in self.as_floats else x for i, x in inputs)
        )

    def _tensors(self, value: Any, name: str) -> Any:
        if isinstance(value, Mapping):
            return {key: self._tensors(item, name) for key, item in value.items()}
        if isinstance(value, Arguments):
            return tuple(self._tensors(item, name) for item in value.args), self._tensors(
                value.kwargs, name
            )
        if isinstance(value, tuple) and _is_several(value):
            return tuple(self._tensors(item, name) for item in value)
        tensor = _dense(value, name)
        if tensor.is_inference() and not torch.is_inference_mode_enabled():
            tensor = tensor.clone()  # The gradient baselines could not use it.
        dtype = self.like.dtype if tensor.is_floating_point() else tensor.dtype
        return tensor.detach().to(self.like.device, dtype)


def _parts(data: Any, name: str) -> tuple | Mapping:
    """Return the top level of a batch, with each list of several tensors as a tuple."""
    if isinstance(data, Mapping):
        return data
    if not isinstance(data, tuple | list):
        if not hasattr(data, "shape"):
            raise TypeError(f"{name} must be (inputs, targets), not {type(data).__name__}")
        return (data,)
    if len(data) > 2 and all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in data):
        raise TypeError(f"{name} must be (inputs, targets), not a list of pairs: use a Dataset")
    others = [data[-1]] * (len(data) - 1) + list(data[:1])
    pairs = zip(data, others, strict=True)
    return tuple(
        tuple(part) if _is_group(part, other, len(data)) else part for part, other in pairs
    )


def _is_group(part: Any, other: Any, parts: int) -> bool:
    """A DataLoader gives several tensors as a list. A list with an entry for each row is rows."""
    if not (isinstance(part, list) and _is_several(part)):
        return False
    if parts == 1 or _length(other) != len(part):
        return True
    # As many entries as rows. They are several tensors only if each of them has those rows too.
    is_square = all(isinstance(x, Tensor) and x.shape[:1] == (len(part),) for x in part)
    return is_square and not (hasattr(other, "shape") and tuple(other.shape[1:]) == part[0].shape)


def _length(part: Any) -> int | None:
    if isinstance(part, Mapping):
        return _length(next(iter(part.values()), None))
    if isinstance(part, tuple) and _is_several(part):
        return _length(part[0])
    if hasattr(part, "shape"):
        return next(iter(part.shape), None)
    return len(part) if isinstance(part, Sized) else None


def _is_several(value: tuple | list) -> bool:
    return len(value) > 0 and all(hasattr(x, "shape") and not np.isscalar(x) for x in value)


def _dense(value: Any, name: str) -> Tensor:
    is_sparse = (
        value.layout != torch.strided if isinstance(value, Tensor) else hasattr(value, "toarray")
    )
    if is_sparse:
        if np.prod(value.shape, dtype=float) > _MAX_NUMBERS_TO_MAKE_DENSE:
            raise ValueError(
                f"{name} are sparse, and too large to make dense at once: give a DataLoader "
                "whose batches are sparse or dense"
            )
        value = value.to_dense() if isinstance(value, Tensor) else value.toarray()
    if isinstance(value, Tensor):
        return value
    with suppress(TypeError, ValueError):
        if (array := np.asarray(value)).dtype == object:  # A frame whose columns differ in kind.
            is_text = any(isinstance(x, str | type(None)) for x in array.flat)
            array = array if is_text else array.astype(np.float64)
        return torch.from_numpy(
            np.require(array, array.dtype.newbyteorder("="), requirements=["C", "W", "E"])
        )
    raise TypeError(
        f"{name} must be numbers, in a tensor, an array or a frame. Encode any text first, such as "
        "with pandas.get_dummies"
    )


def _rows(inputs: list[Tensor], targets: list[Tensor], name: str) -> int:
    if not inputs or any(x.ndim == 0 for x in targets or inputs[:1]):
        raise ValueError(f"{name} must have inputs and targets with one row per example")
    rows = len((targets or inputs)[0])
    # A batch of graphs has nodes and edges, and a target for each graph.
    has_parts = len({x.shape[:1] for x in inputs}) > 1 and any(
        x.dtype == torch.int64 for x in inputs
    )
    if not (has_parts or any(x.shape[:1] == (rows,) for x in inputs)) or any(
        len(x) != rows for x in targets
    ):
        ours, theirs = (" and ".join(str(len(x)) for x in xs if x.ndim) for xs in (inputs, targets))
        raise ValueError(
            f"{name} has mismatched lengths: {ours} rows of inputs, but {theirs} targets"
        )
    if rows == 0:
        raise ValueError(f"{name} is empty")
    return rows


def _unless_plain(arguments: Arguments, count: int) -> Arguments | None:
    is_flat = all(isinstance(x, Tensor) for x in arguments.args) and not arguments.kwargs
    if is_flat and len(arguments.args) == count:
        return None
    return map_tensors(lambda x: x.new_empty(0), arguments)


def first_nan(tensor: Tensor) -> int | None:
    """Return the first row that holds NaN or infinity."""
    if tensor.is_floating_point() and not tensor.is_meta:
        for index, rows in enumerate(torch.atleast_1d(tensor).split(_ROWS_AT_ONCE)):
            if not (rows.sum().isfinite() or rows.isfinite().all()):  # A sum is far quicker.
                return index * _ROWS_AT_ONCE + int((~rows.isfinite()).nonzero()[0, 0])
    return None


def refuse_nan(tensor: Tensor, name: str) -> None:
    if (row := first_nan(tensor)) is not None:
        raise ValueError(f"{name} hold NaN or infinity, first in row {row}")
