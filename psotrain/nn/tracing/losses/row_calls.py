"""The ways to get a value for each probe and row from the user's own loss, as `RowLosses`."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from psotrain.nn.model.formulas import RowLosses, Targets
from psotrain.nn.model.losses import Loss
from psotrain.nn.recording.tape import Tape
from psotrain.nn.tracing.passes.rows import move_rows
from psotrain.support.nested import Output, map_tensors, stacked, tensors_in, unbound


@dataclass(frozen=True)
class RowCalls:
    """`axes` say where the model puts the rows. Here they come first, behind any probes."""

    loss: Loss
    axes: tuple[int, ...]
    like: Tensor
    cuts_rows: bool = False
    """Whether workers may each get a part of one probe's rows."""

    def whole(self, output: Output, targets: Targets) -> Tensor:
        """Return the loss of one output, as it is."""
        return self.loss.plain(self._as_given(output), targets, self.like)

    def traced(self, outputs: Output, targets: Targets, _: Output = None) -> Tensor:
        """By vmap. Each row goes in twice, since a loss may squeeze away an axis of one row."""
        each = torch.vmap(lambda row, target: self.whole(_twice(row), _twice(target)))
        return torch.vmap(each, (0, None))(outputs, targets)

    def taped(self, outputs: Output, targets: Targets, _: Output = None) -> Tensor:
        """The same from a tape, for a loss that vmap refuses, such as one that sums in place."""
        first = _twice(map_tensors(lambda x: x[0], (unbound(outputs)[0], targets)))
        given, call = tensors_in(first), self.loss.call
        tape = Tape(lambda: call((None, self._as_given(first[0]), first[1])).mean(), given)
        if (route := tape.route(tape.reached(range(len(given))), tape.outputs)) is None:
            raise ValueError("loss_fn reads its values into Python, which at first it did not")
        each = torch.vmap(lambda *x: tape.replay(route, dict(enumerate(tensors_in(_twice(x)))))[0])
        return torch.vmap(each, (0, None))(outputs, targets)

    def stacked(self, outputs: Output, targets: Targets, _: Output = None) -> Tensor:
        """For a loss that returns each row's value: all probes in one call, or one for each worker.

        A loss that draws random numbers gets a call for each probe, all with the same draws.
        """
        probes, rows = tensors_in(outputs)[0].shape[:2]
        flat = map_tensors(lambda x: x.flatten(0, 1), outputs)
        both = flat, map_tensors(lambda x: x.expand(probes, *x.shape).flatten(0, 1), targets)
        size = rows * (1 if self.loss.is_seeded else -(-probes // self.loss.workers))
        if self.cuts_rows and not self.loss.is_seeded:
            size = max(-(-probes * rows // self.loss.workers), 2)
        cuts = (slice(first, first + size) for first in range(0, probes * rows, size))
        parts = [map_tensors(lambda x: x[cut], both) for cut in cuts]  # noqa: B023
        values = self.loss.values([(self._as_given(x), y) for x, y in parts], self.like)
        return torch.cat([each.reshape(-1) for each in values]).view(probes, rows)

    def alone(self, copies: int, outputs: Output, targets: Targets, _: Output = None) -> Tensor:
        """For a mean over rows: a call for each probe and row, with so many copies of that row."""
        probes, rows = tensors_in(outputs)[0].shape[:2]
        spread = partial(map_tensors, lambda x: torch.stack([x] * copies, dim=1))
        each = unbound(spread(map_tensors(lambda x: x.flatten(0, 1), outputs)))
        pairs = zip(map(self._as_given, each), unbound(spread(targets)) * probes, strict=True)
        with warnings.catch_warnings(action="ignore"):  # Such as of a class that a row lacks.
            return self.loss.means(list(pairs), self.like, period=rows).view(probes, rows)

    def in_turn(self, outputs: Output, targets: Targets, base: Output) -> Tensor:
        """For a loss that ties its rows together: on the batch `base`, moving a row at a time.

        The values are multiplied by the rows, so that their mean changes as the loss does.
        """
        (probes, rows), moved = tensors_in(outputs)[0].shape[:2], iter(tensors_in(outputs))

        def batches(x: Tensor) -> Tensor:
            copies = x.repeat(probes, rows, *[1] * x.ndim)
            copies.diagonal(dim1=1, dim2=2).copy_(next(moved).movedim(1, -1))
            return copies.flatten(0, 1)

        given = move_rows(map_tensors(batches, base), self.axes, 1, back=True)
        with warnings.catch_warnings(action="ignore"):
            return (
                self.loss.many(given, targets, probes * rows, self.like).view(probes, rows) * rows
            )

    def of_one(self, rows: RowLosses) -> Callable[[Output, Targets], Tensor]:
        """Return `rows` for one output, as the model gives it."""
        return lambda output, targets: rows(stacked([move_rows(output, self.axes, 0)]), targets)[0]

    def _as_given(self, output: Output) -> Output:
        return move_rows(output, self.axes, 0, back=True) if any(self.axes) else output


def _twice(row: Output) -> Output:
    return map_tensors(lambda x: x.expand(2, *x.shape).contiguous(), row)
