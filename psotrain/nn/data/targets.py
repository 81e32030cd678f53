"""Finds the shape in which a loss needs its targets.

`[n]` against `[n, 1]` broadcasts to `[n, n]`, which compares every row with every other and trains
the model to give the mean.
"""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from psotrain.support.nested import Output, map_tensors, tensors_in

_MAX_ROWS = 4096


def target_forms(target: Tensor) -> list[Tensor]:
    """Return the targets as given, and then as labels or floats, as a column or flat."""
    if target.is_complex():
        return [target]
    shapes = [target, target[:, 0]] if target.ndim > 1 and target.shape[1] == 1 else [target]
    is_whole = not target.is_floating_point() or bool((target == target.round()).all())
    labels = [x.long() for x in shapes] if is_whole else []
    floats = [x if x.is_floating_point() else x.float() for x in shapes]
    return [target, *labels, *shapes[1:], *floats, *(x[:, None] for x in floats if x.ndim == 1)]


def row_shape_for_known_loss(output: Tensor, target: Tensor) -> torch.Size:
    if output.squeeze().shape != target.squeeze().shape or output.shape[:1] not in (
        (),
        target.shape[:1],
    ):
        raise ValueError(
            f"the model's output has shape {list(output.shape)}, "
            f"but the targets have shape {list(target.shape)}"
        )
    return output.shape[1:]


def row_shape_for_any_loss(loss_fn: Callable, output: Output, target: Tensor) -> torch.Size:
    """The loss may already squeeze the output, so change the shape only if that mends it."""
    column = {(len(target),), (len(target), 1)}
    shape = next((x.shape for x in tensors_in(output) if {x.shape, target.shape} == column), None)
    target = target.nan_to_num(0, 0, 0) if target.is_floating_point() else target
    if target.is_complex():
        return target.shape[1:]
    if shape is None:
        return _row_shape_of_labels(loss_fn, output, target)
    rows = len(target)
    output = map_tensors(lambda x: x[:_MAX_ROWS] if x.shape[:1] == (rows,) else x, output)
    as_given = target[:_MAX_ROWS]
    reshaped = as_given.reshape(-1, *shape[1:])

    def outputs_like(values: Tensor) -> Output:
        return map_tensors(
            lambda x: values.to(x.dtype).view_as(x) if x.shape == reshaped.shape else x.clone(),
            output,
        )

    # Outputs that follow the targets closely, in ranges that one loss or another accepts.
    exact = reshaped.float()
    centred = exact - exact.mean()
    guesses = [output, *map(outputs_like, (exact, centred, centred / centred.abs().max()))]
    is_mended = not _pairs_rows(loss_fn, guesses, as_given) and _pairs_rows(
        loss_fn, guesses, reshaped
    )
    return shape[1:] if is_mended else target.shape[1:]


def _row_shape_of_labels(loss_fn: Callable, output: Output, target: Tensor) -> torch.Size:
    """A column of labels broadcasts against `output.argmax(dim=1)` in the same way."""
    is_table = isinstance(output, Tensor) and output.ndim == 2 and len(output) == len(target)
    if is_table and target.shape[1:] == (1,):
        column = target[:_MAX_ROWS]
        guess = (column == torch.arange(output.shape[1], device=column.device)).to(output.dtype)
        # A guess that is the same for all rows cannot show how they are paired, only rounding.
        is_unpaired = guess.ne(guess[0]).any() and not _pairs_rows(loss_fn, [guess], column)
        if is_unpaired and _pairs_rows(loss_fn, [guess], column[:, 0]):
            return torch.Size()
    return target.shape[1:]


def _pairs_rows(loss_fn: Callable, guesses: list[Output], target: Tensor) -> bool:
    """Whether the loss runs, and notices the high and the low targets changing places."""
    order = target.flatten().float().argsort()
    swapped = target.index_copy(0, order, target[order.flip(0)])
    for guess in guesses:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                right, wrong = (
                    float(loss_fn(map_tensors(torch.clone, guess), t.clone()))
                    for t in (target, swapped)
                )
        except Exception:  # A loss that refuses this shape has answered the question.
            continue
        if abs(right - wrong) > 1e-3 * max(abs(right), abs(wrong)):
            return True
    return False
