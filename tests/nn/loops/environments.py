"""Small environments as users write them, each with a known best return."""

import os

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, Dict, Discrete


class Reach(gymnasium.Env):
    """A place in millimetres, far from zero, says what to do. Idling gets -3.3, the best 0."""

    observation_space = Box(4000, 6000, (2,), np.float64)
    action_space = Box(-2, 2, (1,), np.float32)
    length, fault, after, calls = 10, None, 0, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.observe(), {}

    def observe(self):
        self.goal = self.np_random.uniform(-1, 1)
        return np.array([5000 + 1000 * self.goal, self.np_random.uniform(4000, 6000)])

    def reward(self, action):
        return -((action[0] - self.goal) ** 2)

    def step(self, action):
        assert self.action_space.contains(action) and self.steps < self.length
        reward, self.steps, self.calls = self.reward(action), self.steps + 1, self.calls + 1
        observation, fault = self.observe(), self.fault if self.calls > self.after else None
        if fault == "raises":
            raise OSError("the licence has run out")
        if fault == "dies":
            os._exit(1)
        observation = observation * np.nan if fault == "observation" else observation
        return (
            observation,
            np.nan if fault == "reward" else reward,
            False,
            self.steps == self.length,
            {},
        )


def changed(**attributes):
    env = Reach()
    vars(env).update(attributes)
    return env


class Choose(Reach):
    """A discrete observation names the right discrete action. Neither starts at zero."""

    observation_space, action_space = Discrete(3, start=5), Discrete(3, start=-1)

    def observe(self):
        self.goal = np.random.randint(3)
        return 5 + self.goal

    def reward(self, action):
        return -float(action != 1 - self.goal)


class Named(Reach):
    observation_space = Dict(place=Reach.observation_space, light=Discrete(2))

    def observe(self):
        return {"place": super().observe(), "light": int(self.np_random.integers(2))}


class Costly(Reach):
    """Acting costs, and pays only if it is bold and right nine times. Idling gets 0."""

    def reward(self, action):
        self.hits = (self.hits if self.steps else 0) + (action[0] * np.sign(self.goal) > 1)
        return 20.0 * (self.steps == 9 and self.hits >= 9) - 0.1 * action[0] ** 2


class Alive(Reach):
    """Standing still earns 20. The right way earns up to 60, and the wrong way ends it all."""

    length = 20

    def step(self, action):
        speed = float(action[0] * np.sign(self.goal))
        observation, _, _, is_over, info = super().step(action)
        return observation, 1 + speed, speed < -0.5, is_over, info


class Recall(Reach):
    """The goal shows only at the first step. Without a memory the best return is -3."""

    observation_space = Box(-1, 1, (1,), np.float64)

    def observe(self):
        if self.steps:
            return np.zeros(1)
        self.goal = self.np_random.uniform(-1, 1)
        return np.array([self.goal])


class OnTensors(gymnasium.vector.VectorEnv):
    """A simulator in torch. The best action is the observation."""

    num_envs, metadata = 16, {}
    single_observation_space = single_action_space = Box(-1, 1, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        self.generator, self.steps = torch.Generator().manual_seed(seed), 0
        return self.observe(), {}

    def observe(self):
        self.goal = 2 * torch.rand(16, 1, generator=self.generator) - 1
        return self.goal

    def step(self, actions):
        rewards, self.steps = -actions.sub(self.goal).square()[:, 0], self.steps + 1
        ends = torch.full((16,), self.steps == 10)
        return self.observe(), rewards, torch.zeros_like(ends), ends, {}
