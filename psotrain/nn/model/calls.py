"""Calls a loss, here or in workers, and makes one number of whatever it returns."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from psotrain.fusing.graph_breaks import graph_break
from psotrain.nn.data.form import Arguments
from psotrain.nn.model.failures import LossScale, worst
from psotrain.running.pool import Casualties, Lost
from psotrain.support.missing import as_nan
from psotrain.support.nested import Output, filled, map_tensors, tensors_in, unbound
from psotrain.support.seeding import seeded_everywhere

Pair = tuple[Output, tuple[Tensor, ...]]
"""An output and its targets."""


def as_numbers(value: object, like: Tensor, source: str, scale: LossScale | None = None) -> Tensor:
    """Return `value` as a tensor with the dtype and device of `like`."""
    if scale is not None and scale.offset:
        wide = as_numbers(value, torch.empty(0, dtype=torch.float64, device=_home(value)), source)
        return scale.searched(wide).to(like)
    if scale is not None:
        return scale.searched(as_numbers(value, like, source))
    try:
        value = value if value is None else as_nan(value)  # None alone is a forgotten `return`.
        if isinstance(value, np.ndarray) or (isinstance(value, list) and not tensors_in(value)):
            value = np.array(value, dtype=None if isinstance(value, list) else value.dtype)
        return torch.as_tensor(value, dtype=like.dtype, device=like.device)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{source} must return a number, not {type(value).__name__}") from None


def _home(value: object) -> torch.device:
    return value.device if isinstance(value, Tensor) else torch.device("cpu")


def in_float64(value: object) -> Tensor:
    value = map_tensors(lambda x: x.detach().cpu(), value)
    return as_numbers(
        value, torch.empty(0, dtype=torch.float64, device="cpu"), "the loss"
    ).flatten()


def as_loss(value: Tensor | float, like: Tensor, source: str) -> Tensor:
    if (loss := as_numbers(value, like, source)).numel() != 1:
        raise ValueError(
            f"{source} must return a scalar, not shape {list(loss.shape)}: take the mean"
        )
    return loss.reshape(())


class Calls:
    """`function` takes an output and then its targets, in that `form`.

    Attributes:
        given: The user's function, or None if the model returns its own loss.
        traceable: Whether vmap can run it.
        has_rows: Whether it returns a value for each row, and not their mean.
        is_seeded: Whether it draws from a global generator. Each call is then given a seed.
        pool: Makes calls in `workers` other processes. One that is lost gives NaN.
        reads_model: Whether it needs the model as it is in this process.
        keep_time: Raises an error if there is none left for another call.
        failures: Counts the rows that gave NaN or infinity, and were given the worst loss.
    """

    has_rows = is_seeded = reads_model = _is_sum = False
    pool: Callable[[list], list] | None = None
    keep_time: Callable[[], object] = bool
    workers, failures, _worst = 1, 0, -torch.inf
    _by_rows: Callable[[Output, tuple[Tensor, ...]], Tensor] | None = None

    def __init__(self, given: Callable | None, function: Callable, form: Arguments | None) -> None:
        self.given, self._function, self._form, self.traceable = given, function, form, False
        self._casualties, self.scale = Casualties("loss_fn"), LossScale()

    def count_failures_by(self, by_rows: Callable, first: Tensor, is_sum: bool) -> None:
        """From now on, a row that fails spares the rest. It counts as worse than any `first`."""
        if first.isfinite().any():
            self._by_rows, self._is_sum = by_rows, is_sum
            self._worst = float(worst(first)) / (len(first) if is_sum else 1)

    @property
    def call(self) -> Callable[[tuple], Any]:
        """What a worker needs: a function of a seed, an output and its targets."""
        return partial(_call, self._function, self._form)

    def values(self, pairs: list[Pair], like: Tensor, period: int = 1) -> list[Tensor]:
        """Return what the loss gives for each pair: one number, or one for each row."""
        found = zip(self._called(pairs, period), pairs, strict=True)
        return [self._checked(value, pair, like) for value, pair in found]

    def means(self, pairs: list[Pair], like: Tensor, period: int = 1) -> Tensor:
        """Return each pair's loss. Pairs that lie `period` apart get the same random draws."""
        values = self._called(pairs, period)
        if all(isinstance(value, float | np.floating) for value in values):  # Many times as fast.
            return as_numbers(values, like, "loss_fn", self.scale)
        found = zip(values, pairs, strict=True)
        return torch.stack([self._checked(value, pair, like).mean() for value, pair in found])

    def plain(self, output: Output, targets: tuple[Tensor, ...], like: Tensor) -> Tensor:
        """Return the loss of one network's output, with the dtype and device of `like`."""
        is_here = self.pool is None or self.reads_model
        value = (
            self.call((self._seed(), output, targets))
            if is_here
            else self._called([(output, targets)], 1)[0]
        )
        return self._checked(value, (output, targets), like).mean()

    def one(self, output: Output, targets: tuple[Tensor, ...], like: Tensor) -> Tensor:
        """The same, but rows that fail count as worst, and workers share the rows."""
        if self._by_rows is not None and self.has_rows and not self.traceable:
            return self._spared(self._by_rows(output, targets))
        return self._rescued(self.plain(output, targets, like), (output, targets))

    @graph_break
    def many(
        self, outputs: Output, targets: tuple[Tensor, ...], count: int, like: Tensor
    ) -> Tensor:
        """Return the losses, `[count]`, of outputs with a leading axis of particles."""
        self.keep_time()
        if count == 1:
            return self.one(map_tensors(lambda x: x[0], outputs), targets, like)[None]
        if self.traceable:
            seed = self._seed()

            def each(tensors: list[Tensor]) -> Tensor:  # vmap cannot look into every kind of dict.
                pair = filled(outputs, tensors), targets
                return self._checked(self.call((seed, *pair)), pair, like).mean()

            losses = torch.vmap(each, randomness="same")(tensors_in(outputs))
        elif self.has_rows and self._by_rows is not None:
            pairs = [(output, targets) for output in unbound(outputs)]
            return torch.stack([self._spared(rows) for rows in self.values(pairs, like)])
        else:
            losses = self.means([(output, targets) for output in unbound(outputs)], like)
        if self._by_rows is None or losses.isfinite().all():
            return losses
        found = zip(losses, unbound(outputs), strict=True)
        return torch.stack([self._rescued(loss, (output, targets)) for loss, output in found])

    def _seed(self) -> int | None:
        return int(torch.randint(2**31, (), device="cpu")) if self.is_seeded else None

    def _called(self, pairs: list[Pair], period: int) -> list:
        first = self._seed()
        items = [(first and first + i % period, *pair) for i, pair in enumerate(pairs)]
        if self.pool is None:
            return [self._in_time(item) for item in items]
        self._casualties.count(values := self.pool(items))
        shapes = ((len(targets[0]),) if self.has_rows else () for _, targets in pairs)
        found = zip(values, shapes, strict=True)
        return [np.full(shape, np.nan) if isinstance(x, Lost) else x for x, shape in found]

    def _in_time(self, item: tuple) -> Any:
        self.keep_time()
        return _call(self._function, self._form, item)

    def _checked(self, value: object, pair: Pair, like: Tensor) -> Tensor:
        source = "loss_fn" if self.given else "with no loss_fn, the model"
        values, (output, (target, *_)) = as_numbers(value, like, source, self.scale), pair
        if values.numel() == 1:
            return values.reshape(())
        if self.given is None:  # Values for each row are then most likely mere predictions.
            return as_loss(values, like, source)
        is_row = values[0].numel() == 1 or values.shape == getattr(output, "shape", None)
        if values.shape[:1] != target.shape[:1] or not is_row:
            raise ValueError(
                f"loss_fn must return a scalar, or one value for each of the {len(target)} rows, "
                f"not shape {list(values.shape)}: take the mean"
            )
        return values.reshape(len(target), -1).mean(dim=1)

    def _rescued(self, loss: Tensor, pair: Pair) -> Tensor:
        if self._by_rows is None or loss.isfinite():
            return loss
        return self._spared(self._by_rows(*pair))

    def _spared(self, rows: Tensor) -> Tensor:
        works = rows.isfinite()
        if works.all() or not works.any():
            return rows.mean()
        self.failures += int((~works).sum())
        least = self._worst * (len(rows) if self._is_sum else 1)
        return rows.where(works, rows[works].max().clamp(min=least)).mean()


def _call(function: Callable, form: Arguments | None, item: tuple) -> Any:
    seed, output, targets = item
    args, kwargs = (targets, {}) if form is None else filled(form, targets)
    if seed is None:
        return function(output, *args, **kwargs)
    with seeded_everywhere(targets[0].device, seed):
        return function(output, *args, **kwargs)
