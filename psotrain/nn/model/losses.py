"""The user's loss, applied to the outputs of many particles at once."""

import copy
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from psotrain.nn.data.batch import Batch
from psotrain.nn.data.form import Arguments, is_torchs
from psotrain.nn.data.targets import row_shape_for_any_loss, row_shape_for_known_loss, target_forms
from psotrain.nn.model.layers import is_plain
from psotrain.support.nested import Output, filled, map_tensors, tensors_in, unbound
from psotrain.support.seeding import seeded_everywhere

LossFn = Callable[..., Any]
Pair = tuple[Output, tuple[Tensor, ...]]
"""An output and its targets."""

_IGNORED_CLASS = -100
_MOST_TERMS_IN_A_NORM = 2**15
"""Torch's norm takes one pass, but loses digits over a long one."""
_FLOAT_TARGETS = (nn.BCELoss, nn.BCEWithLogitsLoss, nn.HuberLoss, nn.SmoothL1Loss)
_DEFAULTS = {"reduction": "mean", "weight": None, "ignore_index": -100, "label_smoothing": 0.0}


def as_numbers(value: object, like: Tensor, source: str) -> Tensor:
    """Return `value` as a tensor with the dtype and device of `like`."""
    try:
        if isinstance(value, np.ndarray) or (isinstance(value, list) and not tensors_in(value)):
            value = np.array(value, dtype=None if isinstance(value, list) else value.dtype)
        return torch.as_tensor(value, dtype=like.dtype, device=like.device)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{source} must return a number, not {type(value).__name__}") from None


def as_loss(value: Tensor | float, like: Tensor, source: str) -> Tensor:
    if (loss := as_numbers(value, like, source)).numel() != 1:
        raise ValueError(
            f"{source} must return a scalar, not shape {list(loss.shape)}: take the mean"
        )
    return loss.reshape(())


class Loss:
    """A loss function, with the form in which it needs its targets.

    Attributes:
        kind: "mse", "mae" or "cross-entropy" for torch's own loss with its default settings,
            which can be summed tile by tile; None for any other.
        given: The user's function, or None if the model returns its own loss.
        traceable: Whether vmap can run it.
        has_rows: Whether it returns a value for each row, and not their mean.
        is_seeded: Whether it draws from a global generator. Each call is then given a seed.
        pool: Makes calls in `workers` other processes.
        failures: Counts the rows that gave NaN or infinity, and were given the worst loss.
    """

    has_rows = is_seeded = False
    pool: Callable[[list], list] | None = None
    workers, failures, _worst = 1, 0, -torch.inf
    _by_rows: Callable[[Output, tuple[Tensor, ...]], Tensor] | None = None

    def __init__(self, loss_fn: Callable | None, output: Output, batch: Batch) -> None:
        self.given, self._form, self.traceable = loss_fn, batch.form.loss, False
        self._function, self.kind, target = loss_fn or _models_own, None, batch.target
        if type(loss_fn) in _FLOAT_TARGETS and isinstance(output, Tensor):
            target = target.to(output.dtype)
        if self._form is None:
            target = self._mended(output, target)
            self.kind = _kind(loss_fn, output, target)
        elif loss_fn is not None and is_torchs(loss_fn):
            raise ValueError(
                f"{_name(loss_fn)} takes one tensor of targets. For several, or for weights, write "
                "a loss such as lambda output, y, weight: (weight * (output - y) ** 2).mean()"
            )
        self._row_shape, self._dtype = target.shape[1:], target.dtype
        if self.kind == "cross-entropy":
            self._dtype = torch.int64
        elif self.kind is not None:
            self._row_shape, self._dtype = row_shape_for_known_loss(output, target), output.dtype
        elif self._form is None or self._form.args:

            def by_target(output: Output, target: Tensor) -> Tensor:
                extras = (x[: len(target)] for x in batch.extras)
                return self.plain(
                    output, (target, *extras), target.new_empty(0, dtype=torch.float32)
                )

            self._row_shape = row_shape_for_any_loss(by_target, output, target)

    def _mended(self, output: Output, target: Tensor) -> Tensor:
        """If the loss refuses the targets as they are, try them as it more likely wants them."""
        if _kind(self.given, output, target) in ("mse", "mae"):
            return target
        given = self._function
        for self._function, tried in product((given, _on_arrays(given)), target_forms(target)):
            with suppress(Exception), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._function(map_tensors(torch.clone, output), tried.clone())
                return tried
        self._function = given  # Its own error is the one to show.
        return target

    def align(self, target: Tensor) -> Tensor:
        """Return the targets in the shape and dtype that the loss needs."""
        if len(self._row_shape) != target.ndim - 1 and self._row_shape.numel() == target[0].numel():
            target = target.reshape(len(target), *self._row_shape)
        aligned = target.to(self._dtype)
        if (
            target.is_floating_point()
            and not aligned.is_floating_point()
            and (aligned != target).any()
        ):
            raise ValueError("the loss needs class labels, but some targets are not whole numbers")
        return aligned

    def replaced(self, function: Callable) -> "Loss":
        """Return a traceable loss that takes its targets in the same form."""
        other = copy.copy(self)
        other._function, other._form, other.given, other._by_rows = function, None, function, None
        other.traceable, other.has_rows, other.is_seeded, other.pool = True, False, False, None
        return other

    def count_failures_by(self, by_rows: Callable | None, first: Tensor) -> None:
        """From now on, a row that fails spares the rest. It counts as worse than any `first`."""
        if len(works := first[first.isfinite()]):
            self._by_rows, self._worst = by_rows, float(2 * works.max() - works.min())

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
            return as_numbers(values, like, "loss_fn")
        found = zip(values, pairs, strict=True)
        return torch.stack([self._checked(value, pair, like).mean() for value, pair in found])

    def plain(self, output: Output, targets: tuple[Tensor, ...], like: Tensor) -> Tensor:
        """Return the loss of one network's output, with the dtype and device of `like`."""
        value = self.call((self._seed(), output, targets))
        return self._checked(value, (output, targets), like).mean()

    def one(self, output: Output, targets: tuple[Tensor, ...], like: Tensor) -> Tensor:
        """The same, but rows that fail count as worst, and workers share the rows."""
        if self._by_rows is not None and self.has_rows and not self.traceable:
            return self._spared(self._by_rows(output, targets))
        return self._rescued(self.plain(output, targets, like), (output, targets))

    def many(
        self, outputs: Output, targets: tuple[Tensor, ...], count: int, like: Tensor
    ) -> Tensor:
        """Return the losses, `[count]`, of outputs with a leading axis of particles."""
        if count == 1:
            return self.one(map_tensors(lambda x: x[0], outputs), targets, like)[None]
        if self.traceable:
            seed = self._seed()
            each = torch.vmap(
                lambda x: self._checked(self.call((seed, x, targets)), (x, targets), like).mean(),
                randomness="same",
            )
            losses = each(outputs)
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
        return list(map(self.call, items)) if self.pool is None else self.pool(items)

    def _checked(self, value: object, pair: Pair, like: Tensor) -> Tensor:
        source = "loss_fn" if self.given else "with no loss_fn, the model"
        values, (output, (target, *_)) = as_numbers(value, like, source), pair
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
        is_sound = self._by_rows is None or loss.isfinite()
        return loss if is_sound or self._by_rows is None else self._spared(self._by_rows(*pair))

    def _spared(self, rows: Tensor) -> Tensor:
        works = rows.isfinite()
        if works.all() or not works.any():
            return rows.mean()
        self.failures += int((~works).sum())
        return rows.where(works, rows[works].max().clamp(min=self._worst)).mean()

    def share(self, outputs: Tensor, tile: Batch, terms: Tensor | int, is_scratch: bool) -> Tensor:
        """Return what a tile of rows adds to a known loss, for each particle.

        `is_scratch` says that the outputs may be overwritten.
        """
        count, target = len(outputs), tile.target
        if self.kind == "cross-entropy":
            # The reshape mends a batch of one row, which a model's `squeeze` leaves no axis for.
            classes_first, labels = (
                outputs.reshape(count, len(target), -1).mT,
                target.expand(count, -1),
            )
            return functional.cross_entropy(classes_first, labels, reduction="none").sum(1) / terms
        outputs, order = outputs.reshape(-1, *target.shape), 2 if self.kind == "mse" else 1
        if outputs.stride(1) == 1:  # The rows run fastest, as the tuned paths leave them.
            outputs, target = outputs.movedim(1, -1), tile.rows_last
        errors = (outputs.sub_(target) if is_scratch else outputs - target).reshape(count, -1)
        if order == 1 or errors.shape[1] > _MOST_TERMS_IN_A_NORM:
            return (errors.abs_() if order == 1 else errors.mul_(errors)).sum(dim=1) / terms
        return torch.linalg.vector_norm(errors, dim=1).square_().div_(terms)

    def terms(self, target: Tensor) -> Tensor | int:
        """Return what a known loss divides its total by."""
        return (target != _IGNORED_CLASS).sum() if self.kind == "cross-entropy" else target.numel()


def _call(function: Callable, form: Arguments | None, item: tuple) -> Any:
    seed, output, targets = item
    args, kwargs = (targets, {}) if form is None else filled(form, targets)
    if seed is None:
        return function(output, *args, **kwargs)
    with seeded_everywhere(targets[0].device, seed):
        return function(output, *args, **kwargs)


def _models_own(output: Output) -> Any:
    """The loss of a model that returns it: alone, as `loss`, or first in a tuple."""
    if isinstance(output, Mapping):
        return output.get("loss", output)
    return output[0] if isinstance(output, tuple | list) else getattr(output, "loss", output)


def _on_arrays(loss_fn: Callable) -> Callable:
    """For a loss that is written for NumPy: `np.mean` does not take a tensor."""
    return lambda *args: loss_fn(*map_tensors(lambda x: x.numpy(force=True), args))


def _name(loss_fn: Callable) -> str:
    return getattr(loss_fn, "__name__", type(loss_fn).__name__)


def _kind(loss_fn: LossFn | None, output: Output, target: Tensor) -> str | None:
    def matches(function: object, module: type) -> bool:
        return loss_fn is function or (
            is_plain(loss_fn, module)
            and all(getattr(loss_fn, key, value) == value for key, value in _DEFAULTS.items())
        )

    if not isinstance(output, Tensor):
        return None
    if matches(functional.mse_loss, nn.MSELoss):
        return "mse"
    if matches(functional.l1_loss, nn.L1Loss):
        return "mae"
    has_labels = output.ndim == 2 and target.ndim == 1 and not target.is_floating_point()
    if has_labels and matches(functional.cross_entropy, nn.CrossEntropyLoss):
        return "cross-entropy"
    return None
