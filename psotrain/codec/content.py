"""What a `.psoz` file holds, once it is entropy-decoded."""

from dataclasses import dataclass

import numpy as np

from psotrain.image.blocks import SIDE

Shape = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Layer:
    """The detail within blocks, as whole numbers.

    Attributes:
        codes: Each unit's code in each block, `[units, rows, columns]`.
        weights: The cosine transform of each unit's decoder weights, `[units, side, side]`.
    """

    codes: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Plane:
    """One colour component: its mean, and its layers from the coarsest to the 8x8 blocks."""

    mean: float
    layers: list[Layer]
    smoothing: float = 0.0


@dataclass(frozen=True, eq=False)
class Content:
    shape: Shape
    step: float
    planes: list[Plane]


@dataclass(frozen=True)
class Level:
    """The place of a layer: it turns `grid` block means into `shape` samples of `span` pixels."""

    shape: Shape
    side: int
    span: int

    @property
    def grid(self) -> Shape:
        return -(-self.shape[0] // self.side), -(-self.shape[1] // self.side)

    def step(self, step: float) -> float:
        """An error in a sample is repeated in all its pixels, so wide samples get fine steps."""
        return max(step / self.span, 1 / 16)


def levels(shape: Shape) -> list[Level]:
    """Return the levels from the coarsest to the finest: 2x2 blocks of means, then 8x8 pixels."""
    found = [Level(shape, SIDE, 1)]
    while found[0].grid != (1, 1):
        found.insert(0, Level(found[0].grid, 2, found[0].span * found[0].side))
    return found
