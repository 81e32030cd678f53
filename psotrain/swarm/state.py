"""The state of a batch of swarms, and the moves that all algorithms share."""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from psotrain.fusing.graph_breaks import Changing, is_refused
from psotrain.swarm.particles import choose, put, take
from psotrain.swarm.random import Random
from psotrain.swarm.spaces.space import Space


class Request(NamedTuple):
    """Points to evaluate, `[runs, n, dim]`. The answer is their losses, `[runs, n]`.

    A point left out by `where`, `[runs, n]`, or beyond its run's budget, scores infinity.
    """

    points: Tensor
    where: Tensor | None = None


class Counters(NamedTuple):
    """The share of the budget that is spent, `[runs]`, and the generation, both on the device."""

    spent: Tensor
    generation: Tensor


T = TypeVar("T")
Asking = Generator[Request, Tensor, T]
Step = Asking[None]

_STORED = ("x", "v", "f", "p", "pf", "improved", "moved", "g", "gf", "limit")
"""Part of the checkpoint format: a change here needs a migration."""


class Swarm:
    """Positions and bests, `[runs, particles, dim]`, with their losses, `[runs, particles]`.

    This is what an `Algorithm.step` is given. Independent runs share the first axis.
    """

    # psotrain's own rules never change these in place, so a snapshot costs nothing.
    x: Tensor
    """Positions."""
    v: Tensor
    """Velocities."""
    f: Tensor
    """Losses at `x`."""
    p: Tensor
    """Personal bests."""
    pf: Tensor
    """Losses at `p`."""
    improved: Tensor
    """Which particles bettered `p` in their last move."""
    moved: Tensor
    """Which particles were evaluated in that move."""
    g: Tensor
    """The best point ever evaluated, `[runs, 1, dim]`. The engine keeps it."""
    gf: Tensor
    """The loss at `g`, `[runs, 1]`."""
    limit: Tensor
    """The velocity limit."""
    generation = Changing[int]()
    spent = Changing[np.ndarray]()
    """The share of each run's budget that is spent, on the host. The engine keeps it."""
    everyone: Tensor
    """A mask that marks all particles."""
    counters: Counters | None = None
    """What schedules go by in a step that is recorded, which would freeze the host's numbers."""

    def __init__(
        self, space: Space, runs: int, size: int, random: Random, boundary: str, max_speed: float
    ) -> None:
        self.space, self.boundary = space, boundary
        self.random = random
        """The run's own generator: `uniform(*shape)`, `normal(*shape)`, `integers(n, *shape)`."""
        self.shape = self.runs, self.size, self.dim = runs, size, space.dim
        self.generation = 0
        self.memory: dict[str, Tensor] = {}
        """Whatever else an algorithm carries between generations. Checkpoints store it.

        What it keeps under "centre" is a point, and moves with the others."""
        self.limit = space.first_limit(max_speed)
        self.g = self.full(0, runs, 1, self.dim)
        self.gf = self.full(torch.inf, runs, 1)
        self.everyone = torch.ones(runs, size, dtype=torch.bool, device=space.device)

    def state(self) -> dict[str, Tensor]:
        """Return the tensors under their stored names. Before the first generation some lack."""
        return {name: getattr(self, name) for name in _STORED if hasattr(self, name)}

    def restore(self, state: dict[str, Tensor]) -> None:
        for name in state.keys() & _STORED:
            setattr(self, name, state[name])

    def full(self, value: float, *shape: int) -> Tensor:
        return torch.full(shape, value, device=self.space.device, dtype=self.space.dtype)

    def indices(self, count: int) -> Tensor:
        return torch.arange(count, device=self.space.device)

    @property
    def has_begun(self) -> bool:
        return vars(self)["_generation"] > 0

    @property
    def progress(self) -> Tensor:
        """The share of the budget that is spent, from 0 to 1, `[runs, 1, 1]`."""
        now = self.scheduled(lambda spent: spent)
        return now if isinstance(now, Tensor) else self.full(now, self.runs, 1, 1)

    def scheduled(self, schedule: Callable[[Any], Any]) -> float | Tensor:
        """Work out a schedule that takes an array or a tensor: as one number, where one will do."""
        if self.counters is not None and not is_refused():
            return schedule(self.counters.spent).to(self.space.dtype)[:, None, None]
        values = schedule(self.spent)
        if len(set(values.tolist())) == 1:
            return float(values[0])
        return self.gf.new_tensor(values[:, None, None])

    @property
    def age(self) -> int | Tensor:
        """`generation`, for arithmetic that a recording can repeat."""
        return self.generation if self.counters is None else self.counters.generation

    @property
    def leader(self) -> Tensor:
        """The best personal best, `[runs, 1, dim]`."""
        return take(self.p, self.pf.argmin(dim=1, keepdim=True))

    @property
    def width(self) -> Tensor:
        """The range of each dimension, R."""
        low, high = self.space.extent(self)
        return high - low

    def one_of(self, index: Tensor) -> Tensor:
        """Return a mask, `[runs, particles]`, that marks each run's particle `index`."""
        return self.indices(self.size) == index.view(-1, 1)

    def settle(self, x: Tensor, f: Tensor) -> None:
        """Begin at the evaluated positions `x`, with random velocities."""
        self.x, self.f, self.p, self.pf = x, f, x, f
        self.v = self.limit * (2 * self.random.uniform(*self.shape) - 1)
        self.improved = self.moved = torch.zeros_like(f, dtype=torch.bool)

    def accelerate(self, inertia: float | Tensor, *pulls: tuple[float | Tensor, Tensor]) -> Tensor:
        """Return `inertia * v + sum(c * r * (target - x))` over the pulls `(c, target)`.

        Each r is uniform from 0 to 1, and is drawn for every coordinate.
        """
        v = self.v * inertia
        draws = self.random.shared_coefficients(len(pulls), *self.shape)
        for r, (c, target) in zip(draws, pulls, strict=True):
            if isinstance(c, Tensor):
                v.addcmul_(r * c, target - self.x)
            else:
                v.addcmul_(r, target - self.x, value=c)
        return v

    def move(
        self, x: Tensor, v: Tensor, limited: bool = True
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Step from `x` by `v`, within the bounds and, if `limited`, the velocity limit.

        Return the positions, the velocities, and which to evaluate (None for all).
        """
        v = self.space.govern(v, self, limited)
        return self.space.confine(x + v, v, self.boundary)

    def fly(self, v: Tensor, limited: bool = True) -> Step:
        """Move all particles by `v`, evaluate them, and update their bests."""
        x, v, inside = self.move(self.x, v, limited)
        f = yield Request(x, inside)
        self.v = v
        self.arrive(x, f, inside)

    def fly_some(
        self, index: Tensor, v: Tensor, where: Tensor | None = None, limited: bool = True
    ) -> Step:
        """Fly the particles `index`, `[runs, n]`, or just those of them that `where` marks."""
        old_x = take(self.x, index)
        x, v, inside = self.move(old_x, v, limited)
        wanted = where if inside is None else inside if where is None else inside & where
        f = yield Request(x, wanted)
        if where is not None:
            x, v = choose(where, x, old_x), choose(where, v, take(self.v, index))
            f = choose(where, f, take(self.f, index))
        self.v = put(self.v, index, v)
        moved = torch.zeros_like(self.moved)
        moved = moved.scatter(1, index, True) if wanted is None else put(moved, index, wanted)
        self.arrive(put(self.x, index, x), put(self.f, index, f), moved)

    def arrive(self, x: Tensor, f: Tensor, moved: Tensor | None = None) -> None:
        """Stand at the evaluated positions `x`, and keep those that are better as bests."""
        self.x, self.f, self.improved = x, f, f < self.pf
        self.moved = self.everyone if moved is None else moved
        self.p, self.pf = choose(self.improved, x, self.p), torch.minimum(f, self.pf)

    def relocate(self, which: Tensor, points: Tensor, f: Tensor) -> None:
        """Put the particles marked in `which` on evaluated points. It does not count as a move."""
        improved, moved = self.improved, self.moved
        self.arrive(choose(which, points, self.x), choose(which, f, self.f))
        self.improved, self.moved = improved, moved

    def shift(self, offset: Tensor) -> None:
        """Move every point by `offset`, because the coordinates have moved the other way."""
        self.x, self.p, self.g = self.x + offset, self.p + offset, self.g + offset
        if "centre" in self.memory:
            self.memory["centre"] = self.memory["centre"] + offset

    def probe(self, points: Tensor, where: Tensor | None = None) -> Asking[tuple[Tensor, Tensor]]:
        """Evaluate points that are not moves. Return them, brought in bounds, and their losses."""
        points = self.space.clamp(points)
        return points, (yield Request(points, where))
