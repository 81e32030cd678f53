"""Smooth losses for the guide to follow, where the true one has no slope or no rows."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from psotrain.nn.model import formulas
from psotrain.nn.model.formulas import Rows, Targets, Whole, by_first, shuffled, squared_error
from psotrain.nn.tracing.traits import ModelTraits
from psotrain.support.nested import Output


def find_stand_in(
    traits: ModelTraits, whole: Whole, output: Output, target: Targets
) -> tuple[str, Rows] | None:
    """Return the first stand-in that suits the targets, and whose ideal output the loss prefers."""
    if not isinstance(output, Tensor) or not output.is_floating_point():
        return None
    for name, rows, ideal in _stand_ins(output, target[0], _gives_probabilities(traits)):
        with suppress(Exception), traits.network.seeded(0):  # The loss may refuse such an output.
            ideal = ideal.reshape(output.shape).to(output.dtype)
            right, wrong = (whole(x, target) for x in (ideal.clone(), shuffled(ideal)))
            if right < wrong - 1e-4 * wrong.abs() or (right.isfinite() and not wrong.isfinite()):
                is_whole = rows is squared_error or target[0].numel() != len(ideal)
                return name, by_first(rows) if is_whole else _balanced(rows, whole, ideal, target)
    return None


def _balanced(rows: Callable, whole: Whole, ideal: Tensor, target: Targets) -> Rows:
    """Weigh all classes alike, unless the loss rewards always naming the commonest one.

    The error rate does. F1, AUC and the balanced accuracy do not.
    """
    labels = target[0].flatten()
    classes, counts = labels.unique(return_counts=True)
    common, rare = (
        whole(ideal[labels == classes[i]][:1].expand_as(ideal).clone(), target)
        for i in (counts.argmax(), counts.argmin())
    )
    if counts.max() < 2 * counts.min() or common < rare - 1e-4 * rare.abs():
        return by_first(rows)
    weights = (counts.max() / counts).to(ideal.dtype)

    def weighted(outputs: Output, targets: Targets) -> Tensor:
        matches = targets[0].reshape(-1, 1) == classes
        # A class that the sample lacked is rarer than any in it.
        each = (matches * weights).sum(dim=1).where(matches.any(dim=1), weights.max())
        return rows(outputs, targets[0]) * each

    return weighted


def _gives_probabilities(traits: ModelTraits) -> bool:
    """An untrained model's outputs can lie between 0 and 1 by chance, so try wild weights."""
    with traits.network.seeded(0):
        wild = {name: 3 * torch.randn_like(p) for name, p in traits.network.parameters.items()}
    outputs = (traits.plain_output({n: sign * w for n, w in wild.items()}) for sign in (1, -1))
    return not any(((x < 0) | (x > 1)).any() for x in (traits.output, *outputs))


def _stand_ins(
    output: Tensor, target: Tensor, is_probability: bool
) -> list[tuple[str, Callable, Tensor]]:
    """Return the stand-ins that the targets allow, each with an output that it aims for."""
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
        found.append(("the squared error", squared_error, values.nan_to_num(0, 0, 0)))
    return found
