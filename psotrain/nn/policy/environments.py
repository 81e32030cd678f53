"""Turns whatever is given as `env` into vector environments."""

import copy
import random
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import SyncVectorEnv, VectorEnv

_MOST_COPIES, _STEPS_TO_COMPARE = 32, 20
_ALONE = "Episodes run one at a time, since copies of this environment do not behave as it does."


class Environments:
    """Makes copies as they are needed, and closes those that it made.

    Attributes:
        make: Returns a new environment, if there is a way to.
        size: The most that step together.
    """

    def __init__(self, env: Any) -> None:
        self.make: Callable[[], Any] | None = None
        self.vector, self.note, self.size = None, "", _MOST_COPIES
        self._made, self._vectors = list[Any](), dict[int, VectorEnv]()
        self._singles = list[_OneEpisode]()
        if isinstance(env, str | gymnasium.envs.registration.EnvSpec):
            env = partial(gymnasium.make, env)
        if callable(env):
            self.make, env = env, env()
            self._made.append(env)
        if isinstance(env, VectorEnv):
            self.make, self.vector, self.size = None, env, env.num_envs
            self.spaces = env.single_observation_space, env.single_action_space
        elif isinstance(env, gymnasium.Env):
            self.spaces = env.observation_space, env.action_space
            self._read_single(env)
        else:
            raise TypeError(
                "env must be a gymnasium id, an Env, a VectorEnv or a function that makes one, "
                f"not {type(env).__name__}"
            )
        spec = getattr(env, "spec", None)
        self.name = spec.id if spec else type(env.unwrapped).__name__
        self.time_limit = spec and spec.max_episode_steps
        with suppress(AttributeError):
            self.time_limit = env.get_wrapper_attr("_max_episode_steps")

    def vector_of(self, count: int) -> VectorEnv:
        """Return one with at least so many environments."""
        if self.vector is None and count not in self._vectors:
            while len(self._singles) < count and self.make:
                self._made.append(self.make())
                self._singles.append(_OneEpisode(self._made[-1]))
            makers = [partial(self._singles.__getitem__, index) for index in range(count)]
            self._vectors[count] = SyncVectorEnv(makers, copy=False)
        return self.vector or self._vectors[count]

    def close(self) -> None:
        while self._made:
            with suppress(Exception):  # One that has failed may fail again.
                self._made.pop().close()

    def _read_single(self, env: gymnasium.Env) -> None:
        self._singles.append(_OneEpisode(env))
        if self.make and (second := self.make()).unwrapped is not env.unwrapped:
            self._made.append(second)
            self._singles.append(_OneEpisode(second))
            return
        self._made, self.make = [], partial(copy.deepcopy, env)
        if not _copies_well(env):
            self.make, self.size, self.note = None, 1, f"{_ALONE} Pass a function that makes one."


def _copies_well(env: gymnasium.Env) -> bool:
    """A copy of a MuJoCo or Box2D environment, say, forgets whatever was changed in it."""
    try:
        twin, space = copy.deepcopy(env), copy.deepcopy(env.action_space)
    except Exception:
        return False

    def played(each: gymnasium.Env) -> list:
        once = _OneEpisode(each)
        space.seed(0)
        first = copy.deepcopy(once.reset(seed=0)[0])
        steps = (copy.deepcopy(once.step(space.sample())) for _ in range(_STEPS_TO_COMPARE))
        return [first, *steps]

    try:
        return all(map(data_equivalence, played(env), played(twin)))
    except Exception:  # The first episode has better words for a fault.
        return True
    finally:
        twin.close()


class _OneEpisode(gymnasium.Wrapper):
    """Rests after its episode until it gets a new seed, so that an autoreset costs nothing."""

    _last: Any = None
    _is_over = True

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[Any, dict]:
        if seed is not None:
            np.random.seed(seed)  # Many environments of users draw from these.
            random.seed(seed)
            self._last, self._is_over = self.env.reset(seed=seed)[0], False
        return self._last, {}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict]:
        if self._is_over:
            return self._last, 0.0, False, False, {}
        self._last, reward, terminated, truncated, _ = self.env.step(action)
        self._is_over = bool(terminated or truncated)
        return self._last, np.asarray(reward).item(), bool(terminated), bool(truncated), {}

    def close(self) -> None:
        """Whoever made the environment closes it."""
