"""Plays one episode for each of many sets of weights, with all the environments in step."""

import math
import time
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import torch
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from torch import Tensor

from psotrain.nn.model.failures import failures_as_worst
from psotrain.nn.model.modes import flagged
from psotrain.nn.policy.actors import Actors
from psotrain.nn.policy.environments import Environments
from psotrain.support.nested import map_tensors, tensors_in
from psotrain.support.seeding import seeded_everywhere

_ENDLESS, _NUMBERS_TO_KEEP = 20_000, 2**16


@dataclass(frozen=True)
class Limits:
    """Episodes are cut after so many `steps` or `seconds`. Returns up to `mark` are noted."""

    steps: float = math.inf
    seconds: float = math.inf
    mark: int = 1


@dataclass(frozen=True)
class Episodes:
    """One entry for each episode, but for a sample of the observations."""

    returns: np.ndarray
    early: np.ndarray
    """The returns up to the limits' mark."""
    lengths: np.ndarray
    is_cut: np.ndarray
    observations: np.ndarray

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(x, f.name) for x in parts]) for f in fields(cls)))

    def lost(self) -> "Episodes":
        """Return one that has failed, to stand for an episode whose worker died."""
        one = self.in_order(self.lengths.argmin(0, keepdims=True))
        return replace(one, returns=np.full(1, np.nan), observations=self.observations[:0])

    @property
    def costs(self) -> np.ndarray:
        """Minus the returns. An episode that gave NaN or infinity counts as the worst."""
        return failures_as_worst(torch.from_numpy(-self.returns)).numpy()

    @property
    def agreement(self) -> float:
        """How well pairs' early differences foretell their later ones, if all were as long."""
        early, late = (x[::2] - x[1::2] for x in (self.early, self.returns - self.early))
        if np.ptp(self.lengths) or not (early.any() and late.any()):
            return 0.0
        return float(early @ late / np.linalg.norm(early) / np.linalg.norm(late))

    def in_order(self, order: np.ndarray) -> "Episodes":
        each = self.returns, self.early, self.lengths, self.is_cut
        return Episodes(*(x[order] for x in each), observations=self.observations)  # type: ignore[misc]


class Rollout:
    def __init__(self, actors: Actors, environments: Environments) -> None:
        self.actors, self.environments = actors, environments
        vector = environments.vector
        self.takes_seeds = not vector or isinstance(
            vector.unwrapped, SyncVectorEnv | AsyncVectorEnv
        )

    def play(self, weights: Tensor, seeds: np.ndarray, limits: Limits) -> Episodes:
        """Neighbours with one seed get the same episode, whatever kind of environment it is."""
        indices, size = np.arange(len(seeds)), self.environments.size
        # A vector environment that takes one seed for all repeats itself only from wave to wave.
        kinds = [indices] if self.takes_seeds else [indices[::2], indices[1::2]]
        waves = [x[start : start + size] for x in kinds for start in range(0, len(x), size)]
        network, deadline = self.actors.network, time.monotonic() + limits.seconds
        with (
            torch.no_grad(),
            flagged(network.model),
            seeded_everywhere(network.device, int(seeds[0])),
        ):
            parts = [self._wave(weights[x], seeds[x].tolist(), limits, deadline) for x in waves]
        return Episodes.joined(parts).in_order(np.concatenate(waves).argsort())

    def _wave(self, weights: Tensor, seeds: list[int], limits: Limits, deadline: float) -> Episodes:
        """Only an environment's first episode counts, whenever its autoreset comes."""
        vector, count = self.environments.vector_of(len(seeds)), len(seeds)
        slots = np.arange(vector.num_envs) % count
        act, is_live = self.actors.of(weights[slots]), np.arange(len(slots)) < count
        # In older gymnasium, other vectors of the same class overwrite this one's metadata.
        mode = getattr(vector.unwrapped, "autoreset_mode", vector.metadata.get("autoreset_mode"))
        must_reset = getattr(mode, "name", "") == "DISABLED"
        returns, early, lengths = np.zeros(len(slots)), np.zeros(len(slots)), 0 * slots
        seed = [seeds[slot] for slot in slots] if self.takes_seeds else seeds[0]
        observations, kept, stride, step = self._called(vector.reset, 0, seed=seed)[0], [], 1, 0
        while is_live.any() and step < limits.steps and (not step or time.monotonic() < deadline):
            rows = self._rows(observations, step)
            has_failed = is_live & ~np.isfinite(rows).all(axis=1)
            returns[has_failed], rows = np.nan, np.nan_to_num(rows, posinf=0, neginf=0)
            if step % stride == 0:
                kept.append(rows[is_live & ~has_failed])
                if len(kept) > max(_NUMBERS_TO_KEEP // rows.size, 4):
                    kept, stride = kept[::2], 2 * stride
            actions: Any
            actions, is_nan = act(rows)
            returns[is_live & is_nan] = np.nan
            if tensors := tensors_in(observations):  # A simulator in torch takes what it gives.
                actions = torch.from_numpy(actions).to(tensors[0].device)
            observations, *outcome, _ = self._called(vector.step, step := step + 1, actions)
            rewards, *ends = map_tensors(lambda x: x.numpy(force=True), outcome)
            returns += np.where(is_live, rewards, 0)
            early, lengths = returns.copy() if step <= limits.mark else early, lengths + is_live
            is_live = is_live & ~(has_ended := np.logical_or(*ends)) & np.isfinite(returns)
            if must_reset and has_ended.any():
                observations = vector.reset(options={"reset_mask": has_ended})[0]
        found = returns, early, lengths, is_live
        return Episodes(*(x[:count] for x in found), observations=np.concatenate(kept))  # type: ignore[misc]

    def _rows(self, observations: Any, step: int) -> np.ndarray:
        if step > max(self.environments.time_limit or 0, _ENDLESS):
            raise ValueError(
                f"an episode has not ended after {step - 1:,} steps: give the environment a limit, "
                "with gymnasium.wrappers.TimeLimit"
            )
        return self.actors.spaces.rows(observations)

    def _called(self, method: Any, step: int, *args: Any, **kwargs: Any) -> Any:
        try:
            return method(*args, **kwargs)
        except Exception as error:
            where = f"at step {step} of an episode" if step else "in its reset"
            error.add_note(f"The environment {self.environments.name} raised this {where}.")
            raise
