"""Parts that several algorithms are composed of."""

import math

import torch
from torch import Tensor

from psotrain.swarm.state import Request, Step, Swarm

MAX_AT_ONCE = 2**22
"""The most numbers per run in a tensor that is larger than the swarm itself."""


def ring_leaders(losses: Tensor) -> Tensor:
    """Return the index of the best of i - 1, i and i + 1, for each particle i."""
    size = losses.shape[1]
    choice = torch.stack([losses, losses.roll(1, dims=1), losses.roll(-1, dims=1)]).argmin(dim=0)
    offset = (choice == 2).long() - (choice == 1).long()
    return (torch.arange(size, device=losses.device) + offset) % size


def grid_leaders(losses: Tensor) -> Tensor:
    """The same among i and its four neighbours, on the squarest torus that the swarm fills."""
    runs, size = losses.shape
    rows = max(n for n in range(1, math.isqrt(size) + 1) if size % n == 0)
    places = torch.arange(size, device=losses.device).view(rows, -1)
    around = [places.roll(step, axis) for axis in (0, 1) for step in (1, -1)]
    if rows == 1:  # A prime number fills no rectangle, so its rows wind on as a spiral.
        around[:2] = places.roll(math.isqrt(size)), places.roll(-math.isqrt(size))
    known = torch.stack([places, *around]).flatten(1)
    return known.expand(runs, -1, -1).gather(1, losses[:, known].argmin(dim=1, keepdim=True))[:, 0]


def others(swarm: Swarm, draws: Tensor) -> Tensor:
    """Turn draws below `size - 1`, `[..., particles, n]`, into indices of other particles."""
    return draws + (draws >= swarm.indices(swarm.size)[:, None])


def one_coordinate(swarm: Swarm, count: int) -> Tensor:
    """Return a mask, `[runs, count, dim]`, with one random coordinate marked in each row."""
    return swarm.random.integers(swarm.dim, swarm.runs, count, 1) == swarm.indices(swarm.dim)


def mutant_of_best(swarm: Swarm, sigma: Tensor) -> Tensor:
    """Return the swarm's best with `R sigma N(0, 1)` added to one random coordinate."""
    chosen = one_coordinate(swarm, 1)
    return swarm.g + chosen * swarm.width * sigma * swarm.random.normal(swarm.runs, 1, 1)


def stalled(swarm: Swarm, most: int) -> Tensor:
    """Return which particles have stalled more than `most` times, and start their count anew.

    The first call marks them all.
    """
    if "stalls" not in swarm.memory:
        swarm.memory["stalls"] = torch.full_like(swarm.pf, most + 1, dtype=torch.int64)
    due = swarm.memory["stalls"] > most
    swarm.memory["stalls"] = swarm.memory["stalls"].masked_fill(due, 0)
    return due


def count_stalls(swarm: Swarm, succeeded: Tensor) -> None:
    """Count a stall for each evaluated move that failed. A success starts the count anew."""
    swarm.memory["stalls"] = (swarm.memory["stalls"] + swarm.moved).masked_fill(succeeded, 0)


def renew(swarm: Swarm, name: str, due: Tensor, fresh: Tensor) -> Tensor:
    """Replace what the `due` particles remember under `name`, and return what all now remember."""
    kept = swarm.memory.get(name, fresh)
    swarm.memory[name] = torch.where(due if fresh.ndim == 2 else due[..., None], fresh, kept)
    return swarm.memory[name]


def rescore_positions(swarm: Swarm) -> Step:
    """`Algorithm.rescore` for a rule that compares positions, and has no use for bests."""
    swarm.f = yield Request(swarm.x)
    swarm.p, swarm.pf = swarm.x, swarm.f
