"""Brings running averages of any kind to where endless passes over some batches would.

A pass moves such a buffer a fixed share of the way. Two passes show that share, and so the rest of
the way (Aitken's extrapolation).
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_ROUNDS, _LEAST_MOVE = 4, 1e-6
_MAX_KEPT = 0.9995
"""A buffer that moves on undiminished is a sum or a count, and has no end."""


def converge(buffers: Sequence[Tensor], passes: Sequence[Callable[[], None]]) -> None:
    """All batches count the same, in whatever order they come."""
    for _ in range(_ROUNDS):
        start, is_done = [buffer.clone() for buffer in buffers], True
        once = _averaged(buffers, start, passes)
        twice = _averaged(buffers, once, passes)
        for buffer, a, b, c in zip(buffers, start, once, twice, strict=True):
            first, second = (b - a).flatten(), (c - b).flatten()
            kept = float(first @ second / (first @ first))
            if -1e-3 < kept < _MAX_KEPT and first.norm() > _LEAST_MOVE * b.norm():
                ahead = c + (c - b) * (kept / (1 - kept))
                if a.min() >= 0 and c.min() >= 0:  # It may be a variance, which must stay one.
                    ahead = ahead.maximum(c / 100)
                buffer.copy_(ahead)
                is_done &= bool((ahead - a).norm() < 1e-3 * ahead.norm())
            else:
                buffer.copy_(a)
        if is_done:
            return


def _averaged(
    buffers: Sequence[Tensor], start: list[Tensor], passes: Sequence[Callable[[], None]]
) -> list[Tensor]:
    moves = [torch.zeros_like(x) for x in start]
    for run in passes:
        for buffer, value in zip(buffers, start, strict=True):
            buffer.copy_(value)
        run()
        for move, buffer, value in zip(moves, buffers, start, strict=True):
            move += buffer - value
    return [value + move / len(passes) for value, move in zip(start, moves, strict=True)]
