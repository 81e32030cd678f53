"""What happens to a particle that leaves the box.

A rule takes the new position, the velocity and a function that clips to the box. It returns the
position and velocity to keep, and which particles to evaluate (None for all of them).
"""

from collections.abc import Callable

import torch
from torch import Tensor

Clip = Callable[[Tensor], Tensor]
Confined = tuple[Tensor, Tensor, Tensor | None]


def reflect(x: Tensor, v: Tensor, clip: Clip) -> Confined:
    """Mirror the coordinate in the wall and stop it, so that no particle is stranded there."""
    nearest = clip(x)
    is_inside = torch.eq(x, nearest, out=torch.empty_like(x))  # As floats, which is faster.
    return clip(torch.lerp(x, nearest, 2.0, out=nearest)), is_inside.mul_(v), None


def clamp(x: Tensor, v: Tensor, clip: Clip) -> Confined:
    """Stay on the wall and keep the velocity, as many papers do."""
    return clip(x), v, None


def skip(x: Tensor, v: Tensor, clip: Clip) -> Confined:
    """Fly on outside, unevaluated, until the bests pull the particle back."""
    return x, v, (x - clip(x)).abs_().amax(dim=2) == 0


BOUNDARIES: dict[str, Callable[[Tensor, Tensor, Clip], Confined]] = {
    "reflect": reflect,
    "clamp": clamp,
    "skip": skip,
}
