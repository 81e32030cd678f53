"""The fixed linear maps: colour, cosines, and the prediction of a block from the means nearby."""

from functools import cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from psotrain.image.blocks import to_pixels


@cache
def _cosines_1d(size: int) -> np.ndarray:
    """The orthonormal DCT-II, a frequency to a row."""
    frequencies, places = np.ogrid[:size, :size]
    rows = np.cos(np.pi * frequencies * (places + 0.5) / size)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def cosines(side: int) -> Tensor:
    """Return the matrix that takes a block's cosine coefficients, as a row, to its samples."""
    return torch.from_numpy(np.kron(_cosines_1d(side), _cosines_1d(side))).float()


def to_planes(pixels: np.ndarray) -> Tensor:
    """Return `[planes, height, width]`. The map is orthonormal, so squared errors carry over."""
    channels = torch.from_numpy(np.atleast_3d(pixels).astype(np.float32))
    mixing = torch.from_numpy(_cosines_1d(channels.shape[2])).float()
    return torch.tensordot(mixing, channels, dims=([1], [2]))


def from_planes(planes: Tensor) -> np.ndarray:
    mixing = torch.from_numpy(_cosines_1d(len(planes))).float()
    return to_pixels(torch.tensordot(planes, mixing, dims=([0], [0])).squeeze(2))


def predict(means: Tensor, side: int) -> Tensor:
    """Return `[blocks, side * side]`: along each axis, the parabola with three blocks' means."""
    t = (np.arange(side) + 0.5) / side - 0.5
    slope, bend = t / 2, (t**2 - np.mean(t**2)) / 2
    taps = np.stack([bend - slope, 1 - 2 * bend, bend + slope])
    around = F.unfold(F.pad(means[None, None], (1, 1, 1, 1), "replicate"), 3)[0].T
    return around @ torch.from_numpy(np.kron(taps, taps)).float()
