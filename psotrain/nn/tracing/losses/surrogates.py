"""Smooth losses for the guide to follow, where the true one has no slope or no rows."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from psotrain.nn.model import formulas
from psotrain.nn.model.formulas import RowLosses, Targets, Whole, by_first, shuffled, squared_error
from psotrain.nn.tracing.facts import SQUARED_ERROR
from psotrain.nn.tracing.model.traits import ModelTraits
from psotrain.support.nested import Output, filled, tensors_in

_FAR = 50.0


def find_surrogate(
    traits: ModelTraits, whole: Whole, outputs: Output, target: Targets
) -> tuple[str, RowLosses] | None:
    """Return the first surrogate that suits the targets, and whose ideal output the loss prefers.

    Of several outputs, it is for the first.
    """
    output, *others = tensors_in(outputs)
    if not output.is_floating_point() or traits.sample.target.eq(target[0][0]).all():
        return None

    def loss(first: Tensor) -> Tensor:
        with traits.network.seeded(0):
            return whole(filled(outputs, [first.clone(), *others]), target)

    reach = _reachable(traits)
    is_probability = bool(reach.min() >= 0 and reach.max() <= 1)
    for name, rows, ideal in _surrogates(output, target[0], is_probability):
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            ideal, is_numbers = ideal.reshape(output.shape).to(output.dtype), name == SQUARED_ERROR
            if is_numbers and not (traits.regression_layer or _is_among(ideal, reach)):
                continue
            right, wrong = loss(ideal), [shuffled(ideal) for _ in range(3)]
            margin = 1e-4 * right.abs() + 6 * traits.of_loss.noise
            # Raw units may lie beyond the reach of any probe, so the targets show the way there.
            is_far = is_numbers and ideal.norm() > _FAR * math.sqrt(ideal.numel())
            if is_far and traits.regression_layer and right < loss(output) - margin:
                return name, by_first(rows)
            # For numbers, the targets must be the very best: a simulator's may be a fair guess.
            if is_numbers and any(loss(ideal.lerp(x, 0.05)) < right - margin for x in wrong):
                continue
            if right.isfinite() and not all(loss(x) <= right + margin for x in wrong):
                return name, by_first(rows)
    return None


def _reachable(traits: ModelTraits) -> Tensor:
    """An untrained model's outputs may be small by chance, so try wild weights too."""
    wild = {name: 3 * torch.randn_like(p) for name, p in traits.network.parameters.items()}
    outputs = [traits.of_loss.few_output]
    for sign in (1, -1):
        with suppress(Exception):  # The model may check its own weights.
            signed = {name: sign * w for name, w in wild.items()}
            outputs.append(traits.plain_output(signed, traits.of_loss.few))
    return torch.stack([tensors_in(output)[0] for output in outputs]).nan_to_num(0)


def _is_among(ideal: Tensor, reach: Tensor) -> bool:
    """Whether the model could give `ideal`, going by the bounds and the sums of its outputs."""
    is_free = reach.min() < -5 and reach.max() > 5
    is_inside = is_free or (reach.min() - 1e-3 <= ideal.min() and ideal.max() <= reach.max() + 1e-3)
    sums = ((x.sum(dim=-1), x.norm(dim=-1)) for x in (reach, ideal))
    return bool(is_inside) and all(
        ours.std() > 1e-4 * ours.abs().mean() or theirs.allclose(ours.mean(), 1e-3)
        for ours, theirs in zip(*sums, strict=True)
    )


def _surrogates(
    output: Tensor, target: Tensor, is_probability: bool
) -> list[tuple[str, Callable, Tensor]]:
    """Return the surrogates that the targets allow, each with an output that it aims for."""
    found, values = list[tuple[str, Callable, Tensor]](), target.to(output.dtype)
    is_label = bool(((values >= 0) & (values == values.round())).all())
    for axis in dict.fromkeys((-1, 1 - output.ndim)) if is_label and output.ndim > 1 else ():
        classes = output.shape[axis]
        if 1 < classes > values.max() and output.numel() == classes * target.numel():
            hot = functional.one_hot(target.long(), classes).to(output.dtype)
            ideal = hot.reshape(output.movedim(axis, -1).shape).movedim(-1, axis)
            rows = partial(formulas.cross_entropy, axis=axis)
            rows = partial(formulas.of_logs, rows) if is_probability else rows
            found.append(("cross-entropy", rows, ideal))
    if output.numel() == target.numel():
        if bool(((values == 0) | (values.abs() == 1)).all()) and len(values.unique()) == 2:
            ideal = values if is_probability else (values > 0) * 8.0 - 4
            found.append(("the logistic loss", partial(formulas.logistic, is_probability), ideal))
        found.append((SQUARED_ERROR, squared_error, values.nan_to_num(0, 0, 0)))
    return found
