"""An image as rows of square blocks."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

SIDE = 8
BLOCK_PIXELS = SIDE * SIDE
HALF_RANGE = 127.5
"""Gray levels per unit of a block's values."""


def cut(samples: Tensor, side: int) -> Tensor:
    """Return `[blocks, side * side]`, row by row. The edges repeat to fill the last blocks."""
    below, right = (-length % side for length in samples.shape)
    if below or right:
        samples = F.pad(samples[None], (0, right, 0, below), "replicate")[0]
    grid = samples.unflatten(0, (-1, side)).unflatten(2, (-1, side))
    return grid.transpose(1, 2).reshape(-1, side * side)


def join(blocks: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Undo `cut`, giving `[height, width]`."""
    (height, width), side = shape, math.isqrt(blocks.shape[1])
    grid = blocks.reshape(-(-height // side), -1, side, side).transpose(1, 2)
    return grid.flatten(2).flatten(0, 1)[:height, :width]


def to_blocks(levels: np.ndarray) -> Tensor:
    """Return the autoencoder's input, `[blocks, 64]`, scaled to [-1, 1]."""
    return cut(torch.from_numpy(levels.astype(np.float32)), SIDE).div(HALF_RANGE).sub_(1)


def from_blocks(blocks: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return gray levels, `[height, width]`, neither rounded nor clipped."""
    return (join(blocks, shape) + 1).mul_(HALF_RANGE)


def to_pixels(levels: Tensor) -> np.ndarray:
    return levels.round().clamp_(0, 255).to("cpu", torch.uint8).numpy()
