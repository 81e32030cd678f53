"""gymnasium as people use it."""

import multiprocessing
import types

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import nn

import psotrain


class Side(gymnasium.Env):
    """Five steps, each with a reward of one for naming the sign of the observation."""

    observation_space, action_space = spaces.Box(-1, 1, (1,)), spaces.Discrete(2, dtype=np.int32)

    def __init__(self, sign=1, world=None):
        self.sign, self.world = sign, world or types.SimpleNamespace()

    def seen(self):
        self.world.x = self.np_random.uniform(-1, 1, 1).astype(np.float32)
        return self.world.x

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.seen(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        reward = float(np.all(action == (self.sign * self.world.x[0] > 0)))
        self.steps += 1
        return self.seen(), reward + 10 * (self.sign < 0) * -1, False, self.steps >= 5, {}


def train(env, outputs=2, **options):
    torch.manual_seed(0)
    return psotrain.fit_policy(
        nn.Linear(1, outputs), env, **{"max_steps": 2500, "seed": 0} | options
    )


def played(result, env):
    total = 0
    for seed in range(20):
        observation = env.reset(seed=seed)[0]
        for _ in range(5):
            observation, reward, *_ = env.step(result.act(observation))
            total += reward / 20
    return total


def test_copies_that_share_a_simulator_take_turns():
    world = types.SimpleNamespace()
    found = train(lambda: Side(world=world))
    assert "share one simulator" in str(found.plan)
    assert min(found.mean_return, played(found, Side())) > 4.5


def test_a_running_normalisation_of_the_rewards_is_held_still():
    found = train(env := gymnasium.wrappers.NormalizeReward(Side()))
    assert min(found.mean_return, played(found, Side())) > 4.5 and env.update_running_mean


@pytest.mark.parametrize("space", [spaces.MultiDiscrete([2, 2]), spaces.MultiBinary(2)])
def test_several_discrete_actions(space):
    env = Side()
    env.action_space = space
    assert played(train(env, spaces.flatdim(space), max_steps=6000), env) > 4


def test_a_resumed_run_follows_a_changed_reward_and_a_higher_target(tmp_path):
    first = train(Side, checkpoint=tmp_path / "run.pt", target=1)
    second = train(Side, checkpoint=tmp_path / "run.pt", target=6)
    assert second.steps > first.steps
    third = train(lambda: Side(-1), checkpoint=tmp_path / "run.pt", max_steps=9000)
    assert "another loss" in str(third.plan) and third.mean_return > -45.6


def test_workers_close_what_they_opened_and_need_no_registry(tmp_path):
    class Logged(Side):
        def __init__(self):
            super().__init__()
            self.log("o")

        def log(self, letter):
            with (tmp_path / "log").open("a") as file:
                file.write(letter)

        def close(self):
            self.log("c")

    train(Logged, workers=2, max_steps=600)
    log = (tmp_path / "log").read_text()
    assert log.count("o") == log.count("c") > 2
    with multiprocessing.get_context("fork").Pool(1, torch.set_num_threads, (1,)) as pool:
        gymnasium.register("Side-v0", Side)
        assert train("Side-v0", workers=pool.map).mean_return > 4.5


def test_an_old_reset_is_named():
    class Old(Side):
        def reset(self, **options):
            return super().reset(**options)[0]

    with pytest.raises(TypeError, match=r"reset must return \(observation, info\)"):
        train(Old())
