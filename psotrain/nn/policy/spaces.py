"""Between an environment's spaces and a policy's tensors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium import Space
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple, flatdim
from torch import Tensor

_PLAIN = Box | Discrete | MultiDiscrete | MultiBinary


@dataclass(frozen=True)
class Spaces:
    """Observations travel as rows of numbers, laid out as `gymnasium.spaces.flatten` does.

    Attributes:
        is_flat: Whether the policy takes them so. If not, it takes them as their space has them.
        has_memory: Whether it also takes a state, and returns `(action, state)`.
        keeps_integers: Whether it takes a box of them as integers, as an embedding does.
    """

    observation: Space
    action: Any
    is_flat: bool = False
    has_memory: bool = False
    keeps_integers: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.action, _PLAIN):
            raise TypeError(f"actions must be a Box or discrete, not {self.action}")
        for leaf in _leaves(self.observation):
            if not isinstance(leaf, _PLAIN):
                raise TypeError(f"observations must be boxes, discrete or dicts of those: {leaf}")

    @property
    def outputs(self) -> int:
        """The numbers that the policy has to give for one observation."""
        return flatdim(self.action)

    def rows(self, observations: Any) -> np.ndarray:
        """Return a batch of observations, as a vector environment gives it, as `[n, numbers]`."""
        parts = list(_columns(self.observation, observations))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def inputs(self, rows: Tensor) -> Any:
        if self.is_flat:
            return rows
        sizes = [flatdim(leaf) for leaf in _leaves(self.observation)]
        pairs = zip(rows.split(sizes, dim=1), _leaves(self.observation), strict=True)
        parts = (
            x.long() if self.keeps_integers and np.dtype(leaf.dtype).kind in "iu" else x
            for x, leaf in pairs
        )
        return _nested(self.observation, iter(parts))

    def actions(self, outputs: np.ndarray) -> np.ndarray:
        space, outputs = self.action, outputs.reshape(len(outputs), -1)
        if isinstance(space, Discrete | MultiDiscrete):
            parts = np.split(outputs, np.cumsum(_choices(space))[:-1], axis=1)
            picked = np.stack([part.argmax(axis=1) for part in parts], axis=1)
            return (picked.reshape(-1, *space.shape or ()) + space.start).astype(space.dtype)
        if isinstance(space, MultiBinary):
            return (outputs > 0).reshape(-1, *space.shape).astype(space.dtype)
        clipped = np.nan_to_num(outputs).reshape(-1, *space.shape).clip(space.low, space.high)
        return (clipped if space.dtype.kind == "f" else clipped.round()).astype(space.dtype)

    def middle_and_reach(self) -> tuple[Tensor, Tensor]:
        """Return the centre of the outputs that make a difference, and how far from it they go."""
        low, high = -np.ones(self.outputs), np.ones(self.outputs)
        if isinstance(self.action, Box):
            ends = self.action.low.ravel().astype(float), self.action.high.ravel().astype(float)
            is_bounded = (ends[0] < ends[1]) & (ends[1] - ends[0] < 1e12)
            low, high = np.where(is_bounded, ends[0], low), np.where(is_bounded, ends[1], high)
        return torch.from_numpy((low + high) / 2), torch.from_numpy((high - low) / 2)


def _choices(space: Any) -> list[int]:
    return np.ravel(space.n if isinstance(space, Discrete) else space.nvec).tolist()


def _leaves(space: Space) -> list[Space]:
    if not isinstance(space, Dict | Tuple):
        return [space]
    parts = space.values() if isinstance(space, Dict) else space
    return [leaf for part in parts for leaf in _leaves(part)]


def _columns(space: Any, batch: Any) -> Iterator[np.ndarray]:
    if isinstance(space, Dict | Tuple):
        for key, part in space.items() if isinstance(space, Dict) else enumerate(space):
            yield from _columns(part, batch[key])
        return
    values = batch.numpy(force=True) if isinstance(batch, Tensor) else np.asarray(batch)
    if isinstance(space, Discrete | MultiDiscrete):
        picked = values.reshape(-1, len(_choices(space))) - np.ravel(space.start)
        for column, count in zip(picked.T, _choices(space), strict=True):
            yield (column[:, None] == np.arange(count)).astype(float)
    else:
        yield values.reshape(-1, math.prod(space.shape)).astype(float)


def _nested(space: Any, columns: Iterator[Tensor]) -> Any:
    if isinstance(space, Dict):
        return {key: _nested(part, columns) for key, part in space.items()}
    if isinstance(space, Tuple):
        return tuple(_nested(part, columns) for part in space)
    if isinstance(space, Discrete | MultiDiscrete):
        parts = zip(next(columns).split(_choices(space), dim=1), np.ravel(space.start), strict=True)
        picked = [part.argmax(dim=1) + int(start) for part, start in parts]
        return torch.stack(picked, dim=1).reshape(-1, *space.shape or ())
    return next(columns).reshape(-1, *space.shape)
