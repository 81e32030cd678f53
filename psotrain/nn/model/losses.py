"""The user's loss: the form in which it needs its targets, and whether it is one that we know."""

import copy
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from psotrain.nn.data.batch import Batch
from psotrain.nn.data.form import is_torchs
from psotrain.nn.data.targets import row_shape_for_any_loss, row_shape_for_known_loss, target_forms
from psotrain.nn.model.calls import Calls
from psotrain.nn.model.failures import LossScale
from psotrain.nn.model.layers import is_plain
from psotrain.support.nested import Output, map_tensors

LossFn = Callable[..., Any]

_IGNORED_CLASS = -100
_MAX_TERMS_IN_A_NORM = 2**15
"""Torch's norm takes one pass, but loses digits over a long one."""
_FLOAT_TARGETS = (nn.BCELoss, nn.BCEWithLogitsLoss, nn.HuberLoss, nn.SmoothL1Loss)
_DEFAULTS = {"reduction": "mean", "weight": None, "ignore_index": -100, "label_smoothing": 0.0}


class Loss(Calls):
    """A loss function, with the form in which it needs its targets.

    Attributes:
        kind: "mse", "mae" or "cross-entropy" for torch's own loss with its default settings,
            which can be summed tile by tile; None for any other.
        is_on_host: Whether its tensors are copied to the CPU, where alone it can read them.
    """

    def __init__(self, loss_fn: Callable | None, output: Output, batch: Batch) -> None:
        super().__init__(loss_fn, loss_fn or _models_own, batch.form.loss)
        self.kind, self.is_on_host, target = None, False, batch.target
        if type(loss_fn) in _FLOAT_TARGETS and isinstance(output, Tensor):
            target = target.to(output.dtype)
        target = self._mended(output, target, batch.extras)
        if self._form is None:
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

    def _mended(self, output: Output, target: Tensor, extras: tuple[Tensor, ...]) -> Tensor:
        """If the loss refuses its arguments as they are, try them as it more likely wants them."""
        if self.given is None or _kind(self.given, output, target) in ("mse", "mae"):
            return target
        given, forms = self._function, target_forms(target) if self._form is None else [target]
        converters = (_as_array,) if target.is_cpu else (_on_host, _as_array)
        for function, tried in product((given, *(_on(x, given) for x in converters)), forms):
            self._function = function
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                self.call((None, *map_tensors(torch.clone, (output, (tried, *extras)))))
                self.is_on_host = self._function is not given and not target.is_cpu
                return tried
        self._function = given  # Its own error is the one to show.
        return target

    def is_still_its_kind(self, output: Output, target: Tensor) -> bool:
        return self.kind is None or self.kind == _kind(self.given, output, target)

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
        other.scale = LossScale()
        return other

    def share(self, outputs: Tensor, tile: Batch, terms: Tensor | int, is_scratch: bool) -> Tensor:
        """Return what a tile of rows adds to a known loss, for each particle.

        `is_scratch` says that the outputs may be overwritten.
        """
        count, target = len(outputs), tile.target
        if self.kind == "cross-entropy":
            # The reshape mends a batch of one row, which a model's `squeeze` leaves no axis for.
            classes_first = outputs.reshape(count, len(target), -1).mT
            labels = target.expand(count, -1)
            return functional.cross_entropy(classes_first, labels, reduction="none").sum(1) / terms
        outputs, order = outputs.reshape(-1, *target.shape), 2 if self.kind == "mse" else 1
        if outputs.stride(1) == 1:  # The rows run fastest, as the tuned paths leave them.
            outputs, target = outputs.movedim(1, -1), tile.rows_last
        errors = (outputs.sub_(target) if is_scratch else outputs - target).reshape(count, -1)
        if order == 1 or errors.shape[1] > _MAX_TERMS_IN_A_NORM:
            return (errors.abs_() if order == 1 else errors.mul_(errors)).sum(dim=1) / terms
        return torch.linalg.vector_norm(errors, dim=1).square_().div_(terms)

    def terms(self, target: Tensor) -> Tensor | int:
        """Return what a known loss divides its total by."""
        return (target != _IGNORED_CLASS).sum() if self.kind == "cross-entropy" else target.numel()


def _models_own(output: Output) -> Any:
    """The loss of a model that returns it: alone, as `loss`, or first in a tuple."""
    if isinstance(output, Mapping):
        return output.get("loss", output)
    return output[0] if isinstance(output, tuple | list) else getattr(output, "loss", output)


def _on(convert: Callable[[Tensor], Any], loss_fn: Callable) -> Callable:
    return lambda *args, **named: loss_fn(
        *map_tensors(convert, args), **map_tensors(convert, named)
    )


def _on_host(x: Tensor) -> Tensor:
    """For a loss that calls `numpy()`, or holds a tensor that was made on the host."""
    return x.cpu()


def _as_array(x: Tensor) -> Any:
    """For a loss that is written for NumPy: `np.mean` does not take a tensor."""
    return x.numpy(force=True)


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
