"""A user's own function, made into a benchmark function."""

from collections.abc import Callable
from typing import Any

import torch

from psotrain.functions import Function
from psotrain.minimising.calling import find_writing
from psotrain.swarm.random import Random


def fingerprint(f: Function) -> list[float]:
    """A few of its values, so that results are not resumed after the function has changed."""
    return [float(f"{value:.9g}") for value in f(_probes(f.dim, f.bounds)).nan_to_num().tolist()]


def _probes(dim: int, bounds: tuple[float, float]) -> torch.Tensor:
    low, high = bounds
    return low + (high - low) * Random(0, torch.device("cpu"), torch.float64).uniform(4, dim)


def own_function(
    name: str, f: Callable[..., Any], dim: int, bounds: tuple[float, float]
) -> Function:
    """It may take a point or a batch of them, as a tensor or an array. Its optimum is unknown."""
    if not callable(f):
        raise ValueError(f"{name} is not a function")
    points = _probes(dim, bounds)
    written = find_writing(f, points, numpy=False)
    if (count := written.values(points).shape[1]) != 1:
        raise ValueError(f"{name} must give one number for a point, not {count}")
    return Function(name, dim, bounds, bounds, None, 0, lambda x: written.values(x)[:, 0], ())
