"""Where a swarm searches."""

from abc import ABC, abstractmethod
from typing import Protocol

import torch
from torch import Tensor

from psotrain.swarm.random import Random
from psotrain.swarm.spaces.boundaries import Confined


class Flight(Protocol):
    """What a space may see of the swarm that moves in it. `state.Swarm` explains each name."""

    f: Tensor
    pf: Tensor
    improved: Tensor
    moved: Tensor
    everyone: Tensor
    g: Tensor
    limit: Tensor
    random: Random

    @property
    def age(self) -> int | Tensor: ...


class Space(ABC):
    """The part of a move that depends on the problem and not on the algorithm."""

    dim: int
    device: torch.device
    dtype: torch.dtype
    has_bounds = False
    start: tuple[Tensor, Tensor]
    """The box that the first positions are drawn from."""
    x0: Tensor | None
    """Points to include among them, `[n, dim]`."""

    @abstractmethod
    def extent(self, swarm: Flight) -> tuple[Tensor, Tensor]:
        """Return the low and high corner that algorithms size their steps and jumps by."""

    @abstractmethod
    def first_limit(self, max_speed: float) -> Tensor:
        """Return the velocity limit to start with, given the algorithm's share of the range."""

    @abstractmethod
    def govern(self, v: Tensor, swarm: Flight, limited: bool) -> Tensor:
        """Return the velocity that is flown in place of `v`."""

    def clamp(self, x: Tensor) -> Tensor:
        """Return the nearest point that may be evaluated."""
        return x

    def fold(self, y: Tensor) -> Tensor:
        """Map any point, without jumps, to one that may be evaluated."""
        return y

    def useful_spreads(self) -> tuple[Tensor, Tensor]:
        """Return the least and the most that samples should spread along each dimension."""
        least = torch.zeros(self.dim, device=self.device, dtype=self.dtype)
        return least, least + torch.inf

    def confine(self, x: Tensor, v: Tensor, boundary: str) -> Confined:
        return x, v, None

    def adapt(self, swarm: Flight) -> None:  # noqa: B027
        """React to the generation that has just ended."""
