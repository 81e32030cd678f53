"""The environments, and other libraries' ways to train on them, from the extra `bench`."""

import logging
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium
import torch
from gymnasium.spaces import flatdim
from torch import nn


class Task(NamedTuple):
    """The rivals alone are told the rest. `ars` follows the settings of RL Baselines3 Zoo."""

    steps: int
    hidden: int
    noise: float
    bonus: float
    ars: tuple[float, float, int, int]
    """Its rate, its noise, its pairs, and how many of those it follows."""


TASKS = {
    "Swimmer-v5": Task(10**6, 0, 0.3, 0, (0.02, 0.01, 1, 1)),
    "Hopper-v5": Task(10**6, 0, 0.03, 1, (0.01, 0.025, 8, 4)),
    "HalfCheetah-v5": Task(10**6, 0, 0.05, 0, (0.02, 0.03, 32, 4)),
    "MountainCarContinuous-v0": Task(10**6, 16, 0.2, 0, (0.018, 0.2, 4, 1)),
    "Pendulum-v1": Task(2 * 10**6, 16, 0.2, 0, (0.018, 0.1, 4, 1)),
    "Acrobot-v1": Task(300_000, 16, 0.2, 0, (0.018, 0.2, 4, 1)),
    "InvertedDoublePendulum-v5": Task(300_000, 0, 0.05, 0, (0.02, 0.05, 8, 8)),
}
HELD_OUT = "Acrobot-v1", "InvertedDoublePendulum-v5"

Progress = Iterator[tuple[int, Callable[[Any], Any]]]
"""The steps taken so far, and the policy's action for a raw observation."""


def policy_for(name: str) -> nn.Module:
    env, hidden = gymnasium.make(name), TASKS[name].hidden
    inputs, outputs = flatdim(env.observation_space), flatdim(env.action_space)
    if not hidden:
        return nn.Linear(inputs, outputs)
    return nn.Sequential(nn.Linear(inputs, hidden), nn.Tanh(), nn.Linear(hidden, outputs))


def evotorch(name: str, seed: int) -> Progress:
    """PGPE with ClipUp, as in its guide, with a small population, since episodes are few."""
    from evotorch.algorithms import PGPE
    from evotorch.neuroevolution import GymNE

    logging.getLogger("evotorch").setLevel(logging.ERROR)
    task, policy, space = TASKS[name], policy_for(name), gymnasium.make(name).action_space
    problem = GymNE(name, policy, observation_normalization=True, decrease_rewards_by=task.bonus)
    problem.manual_seed(seed)
    radius = task.noise * problem.solution_length**0.5
    start = nn.utils.parameters_to_vector(policy.parameters()).detach() * bool(task.hidden)
    searcher = PGPE(
        problem, popsize=16, center_init=start, radius_init=radius, optimizer="clipup",
        center_learning_rate=radius / 10, optimizer_config={"max_speed": radius / 5},
        stdev_learning_rate=0.1,
    )  # fmt: skip

    @torch.no_grad()
    def act(observation: Any) -> Any:
        if not made:
            made.append(problem.to_policy(searcher.status["center"]))
        output = made[0](torch.as_tensor(observation).float())
        return output.numpy() if space.shape else int(output.argmax())

    while True:
        searcher.step()
        made: list[nn.Module] = []
        yield int(searcher.status["total_interaction_count"]), act


def stable_baselines(is_ars: bool, name: str, seed: int) -> Progress:
    """PPO has its own network and its defaults, with observations and rewards normalised."""
    from sb3_contrib import ARS
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.logger import Logger
    from stable_baselines3.common.vec_env import VecNormalize

    task, (rate, noise, pairs, best) = TASKS[name], TASKS[name].ars
    env = VecNormalize(make_vec_env(name, seed=seed), norm_reward=not is_ars)
    if is_ars:
        shape = {"net_arch": [task.hidden], "activation_fn": nn.Tanh} if task.hidden else {}
        model = ARS(
            "MlpPolicy" if task.hidden else "LinearPolicy", env, pairs, best, rate, noise,
            zero_policy=not task.hidden, alive_bonus_offset=-task.bonus, policy_kwargs=shape,
            seed=seed,
        )  # fmt: skip
    else:
        model = PPO("MlpPolicy", env, seed=seed)
    model.set_logger(Logger(None, []))
    while True:
        model.learn(2048, reset_num_timesteps=False)
        yield (
            model.num_timesteps,
            lambda x: model.predict(env.normalize_obs(x), None, None, True)[0],
        )
