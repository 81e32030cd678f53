"""Finds where the rows lie in a tensor: a module may put time first, or fold it into the rows."""

import math
from dataclasses import dataclass

from torch import Tensor

from psotrain.support.nested import Output, map_tensors


@dataclass(frozen=True)
class RowAxis:
    axis: int
    is_slowest: bool = True
    """Whether an axis that holds more than the rows keeps each row's entries together."""

    def split(self, tensor: Tensor, rows: int) -> Tensor:
        """Return `tensor` as `[before, rows, after]`."""
        before = math.prod(tensor.shape[: self.axis])
        if not self.is_slowest:
            before *= tensor.shape[self.axis] // rows
        return tensor.reshape(before, rows, -1)


def move_rows(output: Output, axes: tuple[int, ...], lead: int, back: bool = False) -> Output:
    """Move each tensor's rows to the front, behind `lead` axes of probes; or move them back."""
    pairs = ((lead, axis + lead) if back else (axis + lead, lead) for axis in axes)
    return map_tensors(lambda x: x.movedim(*next(pairs)), output)


def find_row_axis(pairs: list[tuple[Tensor, ...]], rows: int) -> RowAxis | None:
    """Return the axis that explains pairs of tensors, of inputs that differ in the first row alone.

    There is none if the rows affect each other. A third tensor, of the first inputs again, shows
    the noise.
    """
    for axis in range(min(x.ndim for x, *_ in pairs)):
        for found in (RowAxis(axis), RowAxis(axis, is_slowest=False)):
            if all(_explains(found, rows, *each) for each in pairs):
                return found
    return None


def _explains(found: RowAxis, rows: int, a: Tensor, b: Tensor, *again: Tensor) -> bool:
    if a.shape != b.shape or a.shape[found.axis] % rows or a.numel() == 0:
        return False
    change = found.split((a * 1.0 - b * 1.0).abs().nan_to_num(0, 0, 0), rows)
    noise = 3 * sum((a * 1.0 - x * 1.0).abs().nan_to_num(0, 0, 0).max() for x in again)
    allowed = 1e-3 * change[:, 0].max() + 1e-5 * (a * 1.0).abs().nan_to_num(0, 0, 0).max() + noise
    return bool(change[:, 1:].max() <= allowed)
