"""Turns whatever is given as `env` into vector environments."""

import copy
import random
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any, cast

import gymnasium
import numpy as np
import torch
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper

from psotrain.support.seeding import seeded_everywhere

_MAX_COPIES, _STEPS_TO_COMPARE, _STEPS_BY_TURNS = 32, 20, 3
_WRAPPERS = gymnasium.Wrapper | VectorWrapper
_ALONE = "Episodes run one at a time, since copies of this environment do not behave as it does."
_SHARED = "Episodes run one at a time, since all copies of this environment share one simulator."


class Environments:
    """Makes copies as they are needed, and closes those that it made.

    Attributes:
        make: Returns a new environment, if there is a way to.
        size: The most that step together.
        frozen: The wrappers whose statistics of the rewards are held still.
    """

    def __init__(self, env: Any, is_played: bool = True) -> None:
        """If only workers will play it, no step is taken here, since one may end the process."""
        self.make: Callable[[], Any] | None = None
        self.vector, self.note, self.size = None, "", _MAX_COPIES
        self._made, self._vectors = list[Any](), dict[int, VectorEnv]()
        self._singles, self.frozen = list[_OneEpisode](), list[Any]()
        if isinstance(env, str | gymnasium.envs.registration.EnvSpec):
            env = self._prepared(gymnasium.make(env))
            self.make = partial(gymnasium.make, env.spec)  # A worker may not know the id.
        elif callable(env):
            self.make, env = env, self._prepared(env())
        else:
            self._freeze(env)
        if isinstance(env, VectorEnv):
            self.make, self.vector, self.size = None, env, env.num_envs
            self.spaces = env.single_observation_space, env.single_action_space
        elif isinstance(env, gymnasium.Env):
            self.spaces = env.observation_space, env.action_space
            self._read_single(env, is_played)
        else:
            raise TypeError(
                "env must be a gymnasium id, an Env, a VectorEnv or a function that makes one, "
                f"not {type(env).__name__}"
            )
        spec = getattr(env, "spec", None)
        self.name = spec.id if spec else type(env.unwrapped).__name__
        self.time_limit = spec and spec.kwargs.get("max_episode_steps", spec.max_episode_steps)
        self.time_limit = max(_attributes(env, "_max_episode_steps"), default=self.time_limit)

    def vector_of(self, count: int) -> VectorEnv:
        """Return one with at least so many environments."""
        if self.vector is None and count not in self._vectors:
            while len(self._singles) < count and self.make:
                self._singles.append(_OneEpisode(self._prepared(self.make())))
            makers = [partial(self._singles.__getitem__, index) for index in range(count)]
            self._vectors[count] = SyncVectorEnv(makers, copy=False)
        return self.vector or self._vectors[count]

    def close(self) -> None:
        for wrapper in self.frozen:
            wrapper.update_running_mean = True
        while self._made:
            with suppress(Exception):  # One that has failed may fail again.
                self._made.pop().close()

    def _prepared(self, env: Any) -> Any:
        self._made.append(env)
        self._freeze(env)
        return env

    def _freeze(self, env: Any) -> None:
        """Running statistics would differ from copy to copy, and be lost at the end."""
        learns = any(_attributes(env, "update_running_mean"))
        if learns and (_attributes(env, "obs_rms") or isinstance(env, AsyncVectorEnv)):
            raise ValueError(
                "the environment keeps running statistics, as NormalizeObservation does, which the "
                "trained policy would not find again. Leave that wrapper out, since psotrain "
                "normalises by itself, or set its update_running_mean to False"
            )
        if getattr(type(env), "update_running_mean", None) and env.update_running_mean:
            env.update_running_mean = False
            self.frozen.append(env)
        for inner in [env.env] if isinstance(env, _WRAPPERS) else []:
            self._freeze(inner)
        for inner in env.envs if isinstance(env, SyncVectorEnv) else []:
            self._freeze(inner)

    def _read_single(self, env: gymnasium.Env, is_played: bool) -> None:
        self._singles.append(_OneEpisode(env))
        if self.make and (twin := self.make()).unwrapped is not env.unwrapped:
            self._singles.append(_OneEpisode(self._prepared(twin)))
            if is_played and _interfere(env, twin):
                self.size, self.note = 1, _SHARED
            return
        self._made, self.make = [], partial(copy.deepcopy, env)
        if note := _against_copies(env):
            self.make, self.size, self.note = None, 1, note


def _attributes(env: Any, name: str) -> list:
    """Return an attribute of any of its wrappers, for each environment that has it."""
    if isinstance(env, gymnasium.Env):
        return [env.get_wrapper_attr(name)] if env.has_wrapper_attr(name) else []
    own = [getattr(env, name)] if hasattr(env, name) else []
    if isinstance(env, VectorWrapper):
        return own + _attributes(env.env, name)
    has_it = isinstance(env, SyncVectorEnv | AsyncVectorEnv) and all(
        env.call("has_wrapper_attr", name)
    )
    return list(env.get_attr(name)) if has_it else own


def _against_copies(env: gymnasium.Env) -> str:
    """A copy of a MuJoCo or Box2D environment, say, forgets whatever was changed in it."""
    try:
        twin = copy.deepcopy(env)
    except Exception:
        twin = None
    if twin is not None and _interfere(env, twin):
        return _SHARED  # To close the copy would close the simulator.
    try:
        own = _played(env, _STEPS_TO_COMPARE)
    except Exception:  # The first episode has better words for a fault.
        return ""
    with suppress(Exception), closing(cast(gymnasium.Env, twin)) as other:
        if all(map(data_equivalence, own, _played(other, _STEPS_TO_COMPARE))):
            return ""
    return f"{_ALONE} Pass a function that makes one."


def _interfere(env: gymnasium.Env, twin: gymnasium.Env) -> bool:
    """Whether an episode that repeats itself goes otherwise when the twin plays meanwhile."""
    with suppress(Exception):
        alone, again, together = (_played(env, _STEPS_BY_TURNS, x) for x in (None, None, twin))
        return all(map(data_equivalence, alone, again)) > all(
            map(data_equivalence, alone, together)
        )
    return False


def _played(env: gymnasium.Env, steps: int, meanwhile: gymnasium.Env | None = None) -> list:
    once, space, device = _OneEpisode(env), copy.deepcopy(env.action_space), torch.device("cpu")
    other = meanwhile and _OneEpisode(meanwhile)
    space.seed(0)
    with seeded_everywhere(device, 0):
        seen = [copy.deepcopy(once.reset(seed=0)[0])]
        for step in range(steps):
            action = space.sample()
            if other:
                with seeded_everywhere(device, 1):  # To share the global generators is no fault.
                    other.step(action) if step else other.reset(seed=1)
            seen.append(copy.deepcopy(once.step(action)))
    return seen


def _returned(values: Any, method: str, *names: str) -> Any:
    if not (isinstance(values, tuple | list) and len(values) == len(names)):
        raise TypeError(f"{method} must return ({', '.join(names)}), as it does in gymnasium")
    return values


class _OneEpisode(gymnasium.Wrapper):
    """Rests after its episode until it gets a new seed, so that an autoreset costs nothing."""

    _last: Any = None
    _is_over = True

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[Any, dict]:
        if seed is not None:
            np.random.seed(seed)  # Many environments of users draw from these.
            random.seed(seed)
            found = _returned(self.env.reset(seed=seed), "reset", "observation", "info")
            self._last, self._is_over = found[0], False
        return self._last, {}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict]:
        if self._is_over:
            return self._last, 0.0, False, False, {}
        names = "observation", "reward", "terminated", "truncated", "info"
        self._last, reward, terminated, truncated, _ = _returned(
            self.env.step(action), "step", *names
        )
        self._is_over = bool(terminated or truncated)
        return self._last, np.asarray(reward).item(), bool(terminated), bool(truncated), {}

    def close(self) -> None:
        """Whoever made the environment closes it."""
