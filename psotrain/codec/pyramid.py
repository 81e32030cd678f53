"""An image taken apart: what each level's blocks hold that their means do not predict."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from psotrain.codec.content import Shape, levels
from psotrain.codec.transforms import cosines, predict, to_planes
from psotrain.image.blocks import cut


@dataclass(frozen=True, eq=False)
class Pyramid:
    """One plane. `details` are each level's `[blocks, side * side]` cosines, the coarsest first."""

    samples: Tensor
    mean: float
    details: list[Tensor]

    @property
    def shape(self) -> Shape:
        return self.samples.shape[0], self.samples.shape[1]


def pyramids(pixels: np.ndarray) -> list[Pyramid]:
    return [_pyramid(plane) for plane in to_planes(pixels)]


def _pyramid(plane: Tensor) -> Pyramid:
    means, details = plane, list[Tensor]()
    for level in reversed(levels((plane.shape[0], plane.shape[1]))):
        blocks = cut(means, level.side)
        means = blocks.mean(dim=1).view(level.grid)
        details.insert(0, (blocks - predict(means, level.side)) @ cosines(level.side).T)
    return Pyramid(plane, float(means), details)
