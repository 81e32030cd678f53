"""Coefficients that change as the budget is spent. `progress` runs from 0 to 1."""

import math
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

Ramp = float | tuple[float, float]
"""A constant, or the first and last value of a schedule."""
Shares = TypeVar("Shares", Tensor, np.ndarray)


def ends(ramp: Ramp) -> tuple[float, float]:
    return (ramp[0], ramp[1]) if isinstance(ramp, tuple | list) else (ramp, ramp)


def linear(ramp: Ramp, progress: Shares) -> Shares:
    first, last = ends(ramp)
    return first + (last - first) * progress


def sinusoidal(ramp: Ramp, progress: Shares, m: float) -> Shares:
    """Akbari and Ziarati (2011), equations 11 to 13: slow to fall at first, then fast."""
    angle = math.pi / m * (1 - progress)
    wave: Any = angle.sin() if isinstance(angle, Tensor) else np.sin(angle)
    return linear(ramp, 1 - wave / math.sin(math.pi / m))
