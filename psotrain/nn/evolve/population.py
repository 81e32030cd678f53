"""A population behind one model: each row of every call has weights of its own.

The objective gets the user's own model. A torch function mode meets every call that takes one of
its weights, so the model's methods, submodules and kept state all work as they are written.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from psotrain.nn.model.network import Network, Weights
from psotrain.nn.model.on_weights import OnWeights
from psotrain.nn.recording.tape import EXITS
from psotrain.support.nested import filled, map_tensors, tensors_in

Factors = tuple[Tensor, Tensor, Tensor]
"""A row's layer gives `W x + bias + (a . x + c) b`. These are each row's a, c and b."""


class UnbatchedError(Exception):
    """Says why rows cannot each have their own weights."""


def reason_for(error: Exception) -> str:
    words = (str(error).strip().splitlines() or [type(error).__name__])[0]
    return (
        words if isinstance(error, UnbatchedError) else f"it fails on a population ({words[:160]})"
    )


class Population(OnWeights):
    """The `rows` are shared out, in order, among the sets of each parameter's `weights`.

    A linear layer with `factors` adds rank-1 noise for each row (Sarkar et al., 2025). So all the
    rows of a set share one product, and no row's own matrix is ever made.
    """

    def __init__(
        self, network: Network, rows: int, weights: Weights, factors: Mapping[str, Factors]
    ) -> None:
        super().__init__()
        self.rows, parameters = rows, network.parameters
        self.known = {id(parameters[name]): sets for name, sets in weights.items()}
        self.factors = {id(parameters[name]): each for name, each in factors.items()}
        # What the model holds has no rows, whatever its size. Nor may its id be reused.
        self._held = {id(x): x for x in (*network.model.parameters(), *network.model.buffers())}

    def linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor | None:
        sets, axis = self.known.get(id(weight)), self._row_axis(input)
        biases = None if bias is None else self.known.get(id(bias))
        is_plain = bias is None or (id(bias) in self._held and bias.ndim == 1)
        if sets is None or weight.ndim != 2 or axis in (None, input.ndim - 1) or not is_plain:
            return None
        is_folded = self.is_time_first and input.ndim == 2
        x = input.unflatten(0, (-1, self.rows)) if is_folded else input
        axis = 1 if is_folded else axis or 0
        x = x.movedim(axis, 0) if axis else x
        z = torch.bmm(x.reshape(len(sets), -1, x.shape[-1]), sets.mT)
        if bias is not None:
            z.add_(bias if biases is None else biases[:, None])
        if factors := self.factors.get(id(weight)):
            a, c, b = factors
            each = x.reshape(self.rows, -1, x.shape[-1])
            along = (each * a).sum(2, True) if each.shape[1] == 1 else torch.bmm(each, a.mT)
            z.view(self.rows, -1, z.shape[-1]).addcmul_(along.add_(c), b)
        z = z.view(*x.shape[:-1], -1)
        z = z.movedim(0, axis).contiguous() if axis else z
        return z.flatten(0, 1) if is_folded else z

    def other(self, function: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
        """Batch any call by vmap. A result with no rows, as a weight's signs, is a weight too."""
        given, name = tensors_in([args, kwargs]), getattr(function, "__name__", "")
        axes = [self._row_axis(x) for x in given]
        if name in EXITS:
            raise UnbatchedError("it reads the weights into Python or NumPy")
        if all(axis is None for axis in axes) and not tensors_in(
            plain := function(*args, **kwargs)
        ):
            return plain  # Such as a shape.
        if any(id(x) in self.factors for x in given):
            if function is functional.linear:
                raise UnbatchedError("it calls the model on fewer rows than it was given")
            raise UnbatchedError(f"it passes a linear layer's weights to {name}")
        count = max(len(self.known[id(x)]) for x in given if id(x) in self.known)

        def shared_out(x: Tensor, axis: int | None) -> tuple[Tensor, int | None]:
            if (sets := self.known.get(id(x))) is not None:
                return sets if len(sets) == count else sets.repeat_interleave(
                    count // len(sets), 0
                ), 0
            return x if axis is None else x.unflatten(axis, (count, -1)), axis

        def one(*tensors: Tensor) -> Any:
            each, named = filled((args, kwargs), tensors)
            return function(*each, **named)

        parts, dims = zip(*map(shared_out, given, axes), strict=True)
        found = torch.vmap(one, dims, randomness="different")(*parts)
        for x, axis in zip(given, axes, strict=True):
            if axis is not None:
                return map_tensors(lambda y: _joined(y, axis, x.shape[axis] // count), found)  # noqa: B023
        return map_tensors(self._as_weight, found)

    def _as_weight(self, sets: Tensor) -> Tensor:
        if (axis := self._row_axis(sets[0])) is not None and 0 in sets.stride():
            # Such as a learnt first state, expanded to all rows. Each takes that of its own set.
            own = sets.unflatten(1 + axis, (len(sets), -1)).diagonal(0, 0, 1 + axis)
            return own.movedim(-1, axis).flatten(axis, axis + 1)
        self.known[id(handle := sets[0])] = sets
        self._held[id(handle)] = handle
        return handle

    def _row_axis(self, x: Tensor) -> int | None:
        if id(x) in self._held or not x.ndim:
            return None
        if self.rows in x.shape:
            return x.shape.index(self.rows)
        return 0 if len(x) and len(x) % self.rows == 0 else None


def _joined(y: Tensor, axis: int, size: int) -> Tensor:
    """Put the sets' rows together again. They lie where the input's did, if they can."""
    if y.shape[1 + axis : 2 + axis] != (size,):
        if size not in y.shape[1:]:
            raise UnbatchedError("a call that takes weights gives a result with no rows")
        axis = y.shape[1:].index(size)
    return y.movedim(0, axis).flatten(axis, axis + 1)
