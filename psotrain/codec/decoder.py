"""From a file's content to pixels."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from psotrain.codec.content import Content, Layer, Level, levels
from psotrain.codec.transforms import cosines, from_planes, predict
from psotrain.image.blocks import SIDE, cut, join


def decode(content: Content) -> np.ndarray:
    return from_planes(torch.stack(restore_planes(content)))


def restore_planes(content: Content) -> list[Tensor]:
    planes = []
    for plane in content.planes:
        samples = torch.from_numpy(np.full((1, 1), plane.mean, np.float32))
        for layer, level in zip(plane.layers, levels(content.shape), strict=True):
            blocks = predict(samples, level.side).add_(_detail(layer, level, content.step))
            samples = join(blocks, level.shape)
        planes.append(smooth(samples, plane.smoothing * content.step))
    return planes


def strengths(codes: Tensor) -> Tensor:
    """Return what each unit's weights are divided by, from its codes, `[units, blocks]`.

    An error in a weight is multiplied by the codes. So a unit that is used more gets finer weights,
    and rounding any weight then costs as much as rounding a code.
    """
    return torch.linalg.vector_norm(codes, dim=1, keepdim=True).clamp_(1, 2**16)


def _detail(layer: Layer, level: Level, step: float) -> Tensor:
    codes, weights = (torch.from_numpy(a).flatten(1).float() for a in (layer.codes, layer.weights))
    return codes.T @ (weights * (level.step(step) / strengths(codes)) @ cosines(level.side))


def smooth(samples: Tensor, threshold: float) -> Tensor:
    """Remove the blocks' edges and ringing, by fading small cosines in eight shifted grids."""
    if threshold == 0:
        return samples
    height, width = samples.shape
    padded = F.pad(samples[None], (SIDE, 2 * SIDE, SIDE, 2 * SIDE), "replicate")[0]
    rows, columns = (-(-length // SIDE) * SIDE + SIDE for length in samples.shape)
    total, basis = torch.zeros_like(padded), cosines(SIDE)
    for top in range(SIDE):
        left = 3 * top % SIDE
        window = slice(top, top + rows), slice(left, left + columns)
        spectra = cut(padded[window], SIDE) @ basis.T
        fade = (threshold / spectra).square_().square_().add_(1)
        fade[:, 0] = 1
        total[window] += join(spectra.div_(fade) @ basis, (rows, columns))
    return total[SIDE : SIDE + height, SIDE : SIDE + width] / SIDE
