"""Losses that give a value for each probe and row."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from psotrain.support.nested import Output, tensors_in

Targets = tuple[Tensor, ...]
RowLosses = Callable[..., Tensor]
"""Maps outputs, `[probes, rows, ...]`, and targets, `[rows, ...]`, to losses, `[probes, rows]`.
A loss that ties its rows together also needs the output with no noise."""
Whole = Callable[[Output, Targets], Tensor]


def by_first(rows: Callable[[Tensor, Tensor], Tensor]) -> RowLosses:
    return lambda outputs, targets, _=None: rows(tensors_in(outputs)[0], targets[0])


def per_row(values: Tensor) -> Tensor:
    return values.flatten(2).mean(dim=2) if values.ndim > 2 else values


def _like(outputs: Tensor, target: Tensor) -> Tensor:
    return target.reshape(outputs.shape[1:]).to(outputs.dtype)


def squared_error(outputs: Tensor, target: Tensor) -> Tensor:
    errors = outputs - _like(outputs, target)
    return per_row(errors.nan_to_num_(0, torch.inf, -torch.inf).pow_(2))  # A target may lack.


def _absolute_error(outputs: Tensor, target: Tensor) -> Tensor:
    return per_row((outputs - _like(outputs, target)).abs_())


def cross_entropy(outputs: Tensor, target: Tensor, axis: int = -1) -> Tensor:
    classes_first = outputs.movedim(axis, 1).contiguous()  # Many times as fast with few classes.
    shape = classes_first.shape[2:]
    labels = target.long().reshape(shape).expand(len(outputs), *shape)
    return per_row(functional.cross_entropy(classes_first, labels, reduction="none"))


KNOWN = {"mse": squared_error, "mae": _absolute_error, "cross-entropy": cross_entropy}


def of_logs(rows: Callable, outputs: Tensor, target: Tensor) -> Tensor:
    return rows(outputs.clamp(min=1e-12).log_(), target)


def logistic(is_probability: bool, outputs: Tensor, target: Tensor) -> Tensor:
    logits = outputs.logit(1e-6) if is_probability else outputs
    return per_row(functional.softplus(logits * (1 - 2 * _like(outputs, target > 0))))


def shuffled(x: Tensor) -> Tensor:
    return x[torch.randperm(len(x), device=x.device)]
