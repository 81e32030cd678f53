"""Measures how credit passes through a call that is not linear, by probing that call alone.

It may be any function: a tanh, a pooling, a sign, or the choice of the nearest code.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from psotrain.nn.model.statistics import spread
from psotrain.swarm.random import Random

_NUDGE, _LEAST_NUDGE = 0.002, 1e-4
_MOST_PROBES, _MOST_DOUBLINGS, _FEW = 16, 8, 0.02


@dataclass(frozen=True)
class Link:
    """`run` gives the call's result for an input. For `x` that is `y`."""

    run: Callable[[Tensor], Tensor]
    x: Tensor
    y: Tensor

    def examined(self, random: Random) -> dict | None:
        """Return what `passed_back` needs to know, or nothing if the result ignores the input."""
        noise = random.jitter(self.x.numel()).view(self.x.shape) * spread([self.x])
        noise = torch.where(self.x < 0, -noise.abs(), noise.abs())  # It may need its signs.
        for scale in (1.0, -1.0, 16.0, -16.0, 1024.0, -1024.0):
            if touched := self._touched(scale * noise).sum():
                break
        else:
            return None
        is_rough = (self.run(self.x + _NUDGE / 2 * noise) != self.y).sum() < touched / 4
        return {"axes": self._axes(scale * noise, random), "is_rough": bool(is_rough)}

    def passed_back(
        self, credit: Tensor, random: Random, width: float, axes: list, is_rough: bool
    ) -> Tensor:
        """Return the input's credit. A step is probed `width` spreads to either side.

        Entries that reach different results are probed at once. Those of one group take turns.
        """
        x, size = self.x, spread([self.x])
        blocks = {a: min(x.shape[a], self.y.shape[b]) for a, b in axes}
        if math.prod(blocks.values()) == x.numel() == self.y.numel() and _in_order(axes):
            if is_rough:
                change, size = self._across(width * size, torch.ones_like(size))
            else:  # In proportion to each entry, so that none crosses a pole at zero.
                size = x.abs().add_(size, alpha=_LEAST_NUDGE / _NUDGE).mul_(_NUDGE)
                change = self.run(x + size) - self.y
            return _finite((change * credit).reshape(x.shape).div_(size))
        groups, found = _Groups(x.shape, self.y.shape, axes), torch.zeros_like(x)
        reach = size * (
            width / math.sqrt(x.numel() / math.prod(groups.blocks)) if is_rough else _NUDGE
        )
        for pattern in groups.patterns(random):
            if is_rough:
                change, size = self._across(reach, pattern, least=0)
            else:
                change, size = self.run(torch.addcmul(x, pattern, reach)) - self.y, reach
            found.addcmul_(pattern, groups.totals(_finite(change * credit)) / size)
        return found

    def _across(self, reach: Tensor, pattern: Tensor, least: float = _FEW) -> tuple[Tensor, Tensor]:
        """Return the change from one side to the other, and how far apart those are."""
        for doublings in range(_MOST_DOUBLINGS + 1):  # Such as for units that never spike.
            shift = pattern * (reach * 2**doublings)
            change = self.run(self.x + shift) - self.run(self.x - shift)
            if not least or change.bool().count_nonzero() >= least * change.numel():
                break
        return change, reach * 2 ** (doublings + 1)

    def _touched(self, change: Tensor) -> Tensor:
        moved = self.run(self.x + change)
        return ~moved.isclose(self.y, 1e-5, 1e-7, equal_nan=True)

    def _axes(self, noise: Tensor, random: Random) -> list[list[int]]:
        """Return the pairs of axes along which a block of inputs touches one block of results."""
        x, y, pairs = self.x, self.y, list[list[int]]()

        def keeps_apart(a: int, b: int) -> bool:
            blocks = min(x.shape[a], y.shape[b])
            order, has_touched = random.jitter(blocks).argsort(), False
            for mask in (order % 2 == 0, order % 2 == 1, order < blocks // 2):
                touched = self._touched(noise * _along(mask, x.shape, a))
                if (touched & ~_along(mask, y.shape, b)).any():
                    return False
                has_touched |= bool(touched.any())
            return has_touched

        for a, b in product(range(x.ndim), range(y.ndim)):
            few, many = sorted((x.shape[a], y.shape[b]))
            is_free = all(a != taken[0] and b != taken[1] for taken in pairs)
            if is_free and few > 1 and many % few == 0 and keeps_apart(a, b):
                pairs.append([a, b])
        return pairs


class _Groups:
    """The entries of an input that share their results with each other, and with no others."""

    def __init__(self, inputs: torch.Size, results: torch.Size, axes: list) -> None:
        self.inputs, self.order = inputs, [b for _, b in axes]
        self.blocks, theirs = [1] * len(inputs), [1] * len(results)
        for a, b in axes:
            self.blocks[a] = theirs[b] = min(inputs[a], results[b])
        self.results = [k for n, m in zip(results, theirs, strict=True) for k in (m, n // m)]

    def patterns(self, random: Random) -> list[Tensor]:
        """Return a mask for each probe. Members that have to share one get random signs."""
        sizes = [n // blocks for n, blocks in zip(self.inputs, self.blocks, strict=True)]
        members = torch.arange(math.prod(sizes), device=random.device).view(sizes)
        count = min(members.numel(), _MOST_PROBES)
        repeats = [n if size > 1 else 1 for n, size in zip(self.blocks, sizes, strict=True)]
        turns = (members % count).tile(repeats)
        signs = random.jitter(*self.inputs).sign() if members.numel() > count else 1
        return [(turns == turn).to(random.dtype) * signs for turn in range(count)]

    def totals(self, terms: Tensor) -> Tensor:
        """Return the sum of each group's terms, in the places of its members."""
        terms, kept = terms.reshape(self.results), [2 * b for b in self.order]
        summed = [axis for axis, n in enumerate(self.results) if axis not in kept and n > 1]
        totals = terms.sum(summed, keepdim=True) if summed else terms
        totals = totals.movedim(kept, list(range(len(kept)))).reshape(self.blocks)
        for axis, (n, blocks) in enumerate(zip(self.inputs, self.blocks, strict=True)):
            totals = totals.repeat_interleave(n // blocks, axis) if 1 < blocks < n else totals
        return totals


def _in_order(axes: list) -> bool:
    return sorted(axes, key=lambda pair: pair[1]) == axes


def _along(mask: Tensor, shape: torch.Size, axis: int) -> Tensor:
    widened = mask.repeat_interleave(shape[axis] // len(mask))
    return widened.view(-1, *[1] * (len(shape) - axis - 1))


def _finite(x: Tensor) -> Tensor:
    return x.nan_to_num_(0, 0, 0)
